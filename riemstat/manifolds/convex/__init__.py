"""Open convex sets, each with a chart that has no edge: the constrained types of a model."""
