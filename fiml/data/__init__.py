"""Reading data, and reducing rows to one summary for each missingness pattern. Knows nothing of models."""
