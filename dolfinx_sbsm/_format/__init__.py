"""How records are stored in files and pickles, and how those of older formats are read."""
