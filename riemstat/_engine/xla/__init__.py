"""All that is tied to a release of JAX or to its runtime."""
