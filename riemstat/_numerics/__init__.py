"""Small linear algebra, Newton's method, differential equations and random numbers, in JAX."""
