"""Markov kernels: moves that leave a target invariant."""
