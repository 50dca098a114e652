"""How a fit's results move if missing values are not missing at random, but lie higher or lower by a shift."""
