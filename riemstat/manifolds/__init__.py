"""The concrete spaces, one to a file."""
