"""Estimators, moments and rare-event sampling. NumPy and SciPy alone."""
