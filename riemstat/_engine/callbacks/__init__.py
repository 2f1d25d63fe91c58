"""Running, from compiled code, the users' functions that could not be traced."""
