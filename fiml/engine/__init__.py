"""The likelihood, its derivatives, the E step and the solver: arrays in, frozen records out.

Two conventions hold throughout. Every array leads with a batch axis, so that one fit, a bootstrap and a
simulation run the same code. And variable 0 is the constant 1, so that one matrix of second moments holds
the means and the covariances, and one matrix of cross-products holds a pattern's count, sums and products.
"""
