"""From a manifold to its compiled geometry, and from one-point methods to public ones."""
