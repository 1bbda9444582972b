"""Functions of time alone, by NumPy and SciPy."""
