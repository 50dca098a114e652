"""Factored models: a density for each variable given its predictors, with any family and exact products."""
