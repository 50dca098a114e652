"""From a model and data to a fit: reading, the search for the maximum, diagnosis, and the `Fit` itself."""
