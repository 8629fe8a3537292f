"""Errors, MPI helpers and limits, which every layer may use."""
