"""u ≈ Σ λ_k(t, θ) d_k(x): the reduced model that takes the full model's steps, in NumPy alone."""
