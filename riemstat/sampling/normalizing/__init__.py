"""The integral of a density, by bridge sampling."""
