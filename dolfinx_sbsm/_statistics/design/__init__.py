"""The best design under constraints on statistics. It knows no PDE."""
