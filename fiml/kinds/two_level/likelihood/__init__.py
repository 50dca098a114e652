"""Two levels: `density` is the likelihood in JAX, and the rest gives the same derivatives faster, in closed form."""
