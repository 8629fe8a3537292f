"""The sample side: draws the inputs and updates λ. It imports NumPy and SciPy only."""
