"""What can be estimated: each estimand is a differentiable function of the parameters."""
