"""geomstats, both ways."""
