"""The alternating loop, and the measurement of its error."""
