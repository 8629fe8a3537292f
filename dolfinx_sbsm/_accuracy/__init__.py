"""Held-out full solutions, the error of u or of an output, and the hunt for bad samples."""
