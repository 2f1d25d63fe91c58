"""Comparing averages over chains with exact values."""

import numpy as np


def mean_and_error(values, batches=20):
    """The mean of (chains, draws, ...) values, and its standard error from batch means."""
    values = np.asarray(values, dtype=float)
    chains, draws, *shape = values.shape
    usable = values[:, : draws - draws % batches]
    means = usable.reshape(chains * batches, -1, *shape).mean(axis=1)
    return means.mean(axis=0), means.std(axis=0, ddof=1) / np.sqrt(len(means))


def assert_mean(values, expected, *, error_under):
    """The mean is within 4 standard errors, and those are small enough to show a bias."""
    mean, error = mean_and_error(values)
    assert np.all(error < error_under), f"the standard error {error} is too large to tell"
    assert np.all(np.abs(mean - expected) < 4 * error), f"{mean} ± {error}, not {expected}"
