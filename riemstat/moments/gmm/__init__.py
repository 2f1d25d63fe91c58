"""The generalized method of moments, and the checks of a posterior that rest on it."""
