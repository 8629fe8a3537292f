"""The frozen problem, discretised: assembled by DOLFINx, and solved in full by PETSc.

A space-time vector has shape (rows, local dofs, columns), ghosts included and up to date. A
stationary problem has one row.
"""
