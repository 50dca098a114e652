"""Tests of fit and predictions for two-level models."""
