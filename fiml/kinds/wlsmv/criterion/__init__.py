"""Diagonally weighted least squares on thresholds and polychoric correlations, with pairwise deletion (Muthén 1984).

It is no likelihood, but it has the same interface: minus half the criterion, with each row's influence as its score.
"""
