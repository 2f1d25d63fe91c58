"""Tests of equal means, principal components and geodesic regression."""
