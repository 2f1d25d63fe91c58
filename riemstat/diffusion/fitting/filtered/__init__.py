"""Fits whose likelihood is a filter's."""
