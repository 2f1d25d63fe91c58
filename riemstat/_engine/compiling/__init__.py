"""Building executables, keeping them, and calling them on NumPy arrays."""
