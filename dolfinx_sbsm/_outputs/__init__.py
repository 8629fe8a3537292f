"""What an output is, and its value on a full state."""
