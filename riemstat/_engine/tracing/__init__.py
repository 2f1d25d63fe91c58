"""Turning users' NumPy functions into functions that compiled code can call."""
