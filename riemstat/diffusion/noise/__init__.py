"""Laws of an observation given the hidden point."""
