"""Mixtures of normal laws on tangent planes, and bridge sampling with them."""
