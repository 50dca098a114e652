"""The multivariate normal likelihood of incomplete rows.

Variable 0 is the constant 1, so that one matrix of second moments holds the means and the covariances, and one
matrix of cross-products holds a pattern's count, sums and products.
"""
