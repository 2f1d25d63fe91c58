"""Trying a geometry against the laws that every geometry obeys."""
