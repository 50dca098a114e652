"""The likelihood of a complete row's density, with whatever each row lacks summed or integrated out.

JAX evaluates and differentiates the density at lists of points, and knows nothing of rows, patterns or rules. NumPy
places the points and adds them up. So each density is compiled once, for any data.
"""
