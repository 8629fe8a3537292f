"""A posterior, in coordinates z whose prior is standard normal. It knows no PDE."""
