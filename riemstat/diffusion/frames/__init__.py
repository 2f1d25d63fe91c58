"""Moving frames for geometries that bring none of their own."""
