"""Credibility regions around the intrinsic mean."""
