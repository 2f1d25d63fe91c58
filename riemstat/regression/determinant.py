"""The expected determinant of a symmetric matrix with jointly normal entries.

Let X = A + W, where Cov(W_ij, W_kl) = G_ijkl. Expand a minor of X along its first row i, and apply
Stein's lemma, E W_ij f(X) = Σ G_ijkl E ∂f/∂X_kl. With D(I, J) the expected minor,

    D(I, J) = Σ_j ± A_ij D(I − i, J − j) + Σ_k Σ_{j<l} ± (G_ijkl − G_ilkj) D(I − i − k, J − j − l).

When W holds the second fundamental form, G_ijkl − G_ilkj is Riemann's tensor, by Gauss' equation.
"""

import functools
import itertools

import numpy as np


def expected_determinant(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return E det X for means of shape (n, m, m) and covariances of shape (n, m, m, m, m)."""
    count, dim = mean.shape[:2]
    mean, covariance = np.moveaxis(mean, 0, -1), np.moveaxis(covariance, 0, -1)
    minors: dict[tuple[int, ...], np.ndarray] = {(): np.ones((1, count))}

    def expected_minors(rows: tuple[int, ...]) -> np.ndarray:
        """Return D(rows, J) for every set J of as many columns."""
        if rows not in minors:
            i, others = rows[0], rows[1:]
            (j,), signs, left = _removals(dim, len(rows), 1)
            total = np.einsum("p,spn,spn->sn", signs, mean[i, j], expected_minors(others)[left])
            for place, k in enumerate(others):
                (j, l), signs, left = _removals(dim, len(rows), 2)  # noqa: E741
                riemann = covariance[i, :, k] - covariance[i, :, k].swapaxes(0, 1)
                smaller = expected_minors(others[:place] + others[place + 1 :])[left]
                total += np.einsum("p,spn,spn->sn", (-1) ** place * signs, riemann[j, l], smaller)
            minors[rows] = total
        return minors[rows]

    result = expected_minors(tuple(range(dim)))[0]
    minors.clear()  # the recursive closure would keep them until the next collection
    return result


@functools.lru_cache(maxsize=64)
def _removals(dim: int, size: int, taken: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each set of `size` columns and each way to take some out, say which and what is left.

    Return the columns taken, shape (taken, sets, ways); the sign of moving them to the front,
    shape (ways,); and the position of the remaining set among those of its size.
    """
    sets, smaller = _subsets(dim, size), _subsets(dim, size - taken)
    ways = _subsets(size, taken)
    position = np.zeros(2**dim, int)
    position[(2**smaller).sum(axis=1)] = np.arange(len(smaller))
    columns = sets[:, ways]
    left = position[(2**sets).sum(axis=1)[:, None] - (2**columns).sum(axis=2)]
    return np.moveaxis(columns, 2, 0), (-1.0) ** (ways - np.arange(taken)).sum(axis=1), left


def _subsets(count: int, size: int) -> np.ndarray:
    return np.array(list(itertools.combinations(range(count), size)), dtype=int)
