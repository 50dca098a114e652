"""Limits and p-values for any estimand, one method to a file."""
