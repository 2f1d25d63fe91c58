"""The surface of a nonlinear regression model's means."""
