"""Eigenproblems: their statement, full eigensolves, Rayleigh-Ritz on shared modes, and results."""
