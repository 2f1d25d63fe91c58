"""From the recorded operations of a function to JAX, with its loops rolled up."""
