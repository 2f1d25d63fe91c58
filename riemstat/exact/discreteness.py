"""Warnings of data with more ties than a continuous law, finely rounded, would leave."""

import numpy as np

from riemstat.errors import InputWarning, _warn

# Shares of all pairs that are tied. Rounding normal data to steps of h ties h / (3.5 σ) of them.
_MOST_TIED_IF_WHOLE = 0.025  # steps of a tenth of σ, from which a test's level suffers
_MOST_TIED = 0.14  # steps of half of σ
_FEWEST_REPEATS = 3  # in a short sample, fewer can be chance
_MOST_FROM_TIES = 0.012  # of Cramér-von Mises's statistic, whose null mean is near 0.06


def warn_if_discrete(sample: np.ndarray) -> None:
    """Warn if a column looks like counts or scores."""
    n = len(sample)
    for column in sample.reshape(n, -1).T:
        counts = np.unique(column, return_counts=True)[1]
        is_whole = np.all(column == np.round(column))
        most_pairs = (_MOST_TIED_IF_WHOLE if is_whole else _MOST_TIED) * n * (n - 1)
        if counts @ (counts - 1) > most_pairs and n - len(counts) >= min(_FEWEST_REPEATS, n / 2):
            _warn(
                f"`x` looks discrete: its {n:,} {'whole numbers' if is_whole else 'values'} hold "
                f"only {len(counts):,} distinct ones, but the replicates will be continuous. This "
                "is no test of a discrete family, such as Poisson's or the binomial. If they are "
                "rounded measurements, spread each uniformly over the interval that rounds to it.",
                InputWarning,
            )
            return


def warn_of_ties(sample: np.ndarray, strata: np.ndarray) -> None:
    """Warn if rounding alone may have made the p-value small. Only ties within a stratum count."""
    counts = np.unique(np.column_stack([sample, strata]), axis=0, return_counts=True)[1]
    if np.sum(counts**3.0 - counts) / (12 * len(sample) ** 2) > _MOST_FROM_TIES:
        _warn(
            f"The {len(sample):,} values hold only {len(np.unique(sample)):,} distinct ones. A "
            "continuous model has no ties, so the small p-value may reflect rounding alone. To "
            "test the shape, first spread each value uniformly over the interval that rounds to "
            "it.",
            InputWarning,
        )
