"""Form analysis: from the user's UFL to scalar graphs, and from those to polynomial terms."""
