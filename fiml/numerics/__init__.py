"""Stacks of matrices, jets, seeded batches, and running JAX. Nothing here knows of models or data."""
