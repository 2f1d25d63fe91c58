"""The exponentially tilted empirical likelihood, and its posterior."""
