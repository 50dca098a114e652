"""Likelihoods, their derivatives and the solver: arrays in, frozen records out.

Every array leads with a batch axis, so that one fit, a bootstrap and a simulation run the same code.
"""
