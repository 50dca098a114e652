"""Judging a fitted model: tests of fit, indices, residuals and comparisons."""
