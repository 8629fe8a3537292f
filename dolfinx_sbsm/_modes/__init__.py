"""The projected UFL forms for the modes d_k, and the basis that they make."""
