"""Scalar expression graphs: their derivatives, bounds and compiled loops. NumPy alone."""
