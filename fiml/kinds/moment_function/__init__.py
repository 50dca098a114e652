"""Normal models whose means and covariances are given by a JAX function."""
