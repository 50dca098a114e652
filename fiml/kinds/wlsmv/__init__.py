"""Models with ordinal variables, fitted by diagonally weighted least squares."""
