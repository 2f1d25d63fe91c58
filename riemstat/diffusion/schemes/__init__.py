"""The diffusion cut into steps: the compiled kernels, and running them from NumPy."""
