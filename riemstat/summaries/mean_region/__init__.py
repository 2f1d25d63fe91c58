"""The confidence region of a Fréchet mean."""
