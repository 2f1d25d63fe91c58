"""The centre and the variance matrices of a sample on a curved surface."""
