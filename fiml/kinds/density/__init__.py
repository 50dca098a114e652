"""Models that are given as one row's log-density in JAX."""
