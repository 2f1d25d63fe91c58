"""What compiled code runs in place of the functions of NumPy and SciPy."""
