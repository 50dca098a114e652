"""Ordinal variables, as normal responses cut at thresholds, with or without continuous ones beside them.

A row's likelihood is the normal density of its continuous values, times the probability, given those, of the box that
its categories mark. `density.py` defines it in JAX, and `posterior.py` has its derivatives by Louis's formula.
"""
