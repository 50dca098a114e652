"""Tests of fit, and results for each row, where variables are ordinal."""
