"""Random inputs: UFL coefficients that stand for Σ ξ_j φ_j."""
