"""The function that `Solution.surrogate` gives. Nothing here may import MPI or DOLFINx."""
