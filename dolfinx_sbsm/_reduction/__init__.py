"""The bridge from modes to the sample side: forms projected onto small dense arrays."""
