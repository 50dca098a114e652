"""Models of rows within clusters, written in `level:` blocks."""
