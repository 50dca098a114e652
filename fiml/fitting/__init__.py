"""From a model and data to the record of a fit: reading, the search for the maximum, diagnosis and comparison."""
