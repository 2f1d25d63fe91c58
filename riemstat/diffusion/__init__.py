"""Ornstein-Uhlenbeck diffusions: simulation, bridges, fitting and checking."""
