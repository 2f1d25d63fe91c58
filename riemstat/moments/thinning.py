"""A quadrature over time: a few observations, weighted, that give the average over all of them.

Near the posterior the conditional moments vary over time in few ways. A pivoted QR factorization
of their values at trial points picks times that span those ways, and least squares weights them.
The likelihood is never thinned.
"""

from collections.abc import Callable

import numpy as np

from riemstat.moments.quadrature import Quadrature

_LEAST_WORK = 20_000  # evaluations of the moments in one q; below this, thinning gains little
_SIZES = (16, 32, 64, 96, 128, 192, 256)
_MOST_CANDIDATES = 4000
FITTED, HELD_OUT = 192, 48


def is_worthwhile(quadrature: Quadrature, count: int) -> bool:
    """Tell whether q is costly enough, with so many nodes an axis."""
    return bool(len(quadrature.weights) * count**quadrature.width >= _LEAST_WORK)


def thin_times(
    quadrature: Quadrature,
    count: int,
    points: np.ndarray,
    units: np.ndarray,
    passes: Callable[[np.ndarray], bool],
) -> np.ndarray | None:
    """Return weights over time, mostly zero, whose errors at held-out points all pass; or None."""
    from scipy.linalg import qr

    times = len(quadrature.weights)
    candidates = np.random.default_rng(0).permutation(times)[:_MOST_CANDIDATES]
    tables, averages = [], []
    for point in points:
        table = quadrature.over_time(point, count) / units[:, None]
        tables.append(table[:, candidates])
        averages.append(table @ quadrature.problem.times.weights)
    if len(points) <= 2 * HELD_OUT or not np.isfinite(averages).all():
        return None
    fitted, wanted = np.concatenate(tables[HELD_OUT:]), np.concatenate(averages[HELD_OUT:])
    order = qr(fitted, mode="r", pivoting=True)[1]
    for size in (size for size in _SIZES if 3 * size <= times):
        chosen = order[:size]
        shares = np.linalg.lstsq(fitted[:, chosen], wanted, 1e-13)[0]
        errors = np.array(tables[:HELD_OUT])[..., chosen] @ shares - averages[:HELD_OUT]
        if all(map(passes, errors * units)):
            weights = np.zeros(times)
            weights[candidates[chosen]] = shares
            return weights
    return None
