"""Fitting a tangent mixture to draws. In NumPy. A poor fit costs precision, and biases nothing."""

import numpy as np

from riemstat.geometry.periods import gathered
from riemstat.sampling.chain import TunedChain
from riemstat.sampling.mixtures.tangent_mixture import MOST_CHARTS, Chart, TangentMixture
from riemstat.sampling.target import KernelState, Whitening, apply_to_rows

_MOST_FITTED = 4000
_MOST_HELD_OUT = 256
_DRAWS_PER_PARAMETER = 3
_WIDENING = 1.4  # of a cluster's covariance, so that neighbouring charts overlap
_GOOD_ENOUGH = 0.85


def fit_mixture(
    chain: TunedChain, positions: np.ndarray, whitening: Whitening, rng: np.random.Generator
) -> tuple[TangentMixture, float]:
    """Return the best of several mixtures, and its squared Bhattacharyya overlap with the target.

    The overlap is (∫ √(p g))² for the normalized densities p and g, and is 1 if they are equal.
    `positions` has shape (chains, draws, size).
    """
    cut = positions.shape[1] * 4 // 5
    fitted = _some(positions[:, :cut], _MOST_FITTED, rng)
    held_out = _some(positions[:, cut:], _MOST_HELD_OUT, rng)
    dim = chain.prepared.dim
    most = len(fitted) / (_DRAWS_PER_PARAMETER * (dim + 1) * (dim + 2) / 2)
    most = max(1, most, min(len(positions), len(fitted) / (4 * dim)))  # each may have a mode
    tried: list[tuple[TangentMixture, float]] = []
    for count in 2 ** np.arange(int(np.log2(min(most, MOST_CHARTS))) + 1):
        mixture = _with_charts(chain, fitted, whitening, count, rng)
        # The unknown integral cancels between these two means.
        halves = -mixture.judge(chain.prepared, held_out, rng) / 2
        others = mixture.propose(chain.prepared, len(held_out), rng)[1] / 2
        log_overlap = np.logaddexp.reduce(halves) + np.logaddexp.reduce(others)
        tried.append((mixture, float(np.exp(log_overlap) / len(held_out) ** 2)))
        if tried[-1][1] > _GOOD_ENOUGH:
            break
    return max(tried, key=lambda pair: pair[1])


def _some(positions: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    return rng.permutation(positions.reshape(-1, positions.shape[2]))[:most]


def _with_charts(
    chain: TunedChain,
    positions: np.ndarray,
    whitening: Whitening,
    count: int,
    rng: np.random.Generator,
) -> TangentMixture:
    periods = chain.prepared.coordinates.periods
    positions = gathered(positions, periods)
    rows, nearest = _cluster(apply_to_rows(whitening.inverse, positions - positions[0]), count, rng)
    anchors = chain.states_at(positions[rows], whitening)
    charts = []
    for at in np.unique(nearest):
        offsets = apply_to_rows(whitening.inverse, positions[nearest == at] - anchors[at].position)
        widening = _WIDENING ** (min(1.0, 3 / chain.prepared.dim) * (count > 1))
        charts.append(_fit_chart(anchors[at], offsets, len(offsets) / len(positions), widening))
    return TangentMixture(tuple(charts), whitening, periods)


def _cluster(
    points: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Run k-means++. Return the row nearest to each centre, and each row's cluster."""

    def squared_distances(centre: np.ndarray) -> np.ndarray:
        return np.sum((points - centre) ** 2, axis=1)

    table = [squared_distances(points[0])]
    while len(table) < count and (gaps := np.min(table, axis=0)).any():
        table.append(squared_distances(points[rng.choice(len(points), p=gaps / gaps.sum())]))
    for _ in range(5):
        nearest = np.argmin(table, axis=0)
        table = [squared_distances(points[nearest == at].mean(axis=0)) for at in np.unique(nearest)]
    return np.argmin(table, axis=1), np.argmin(table, axis=0)


def _fit_chart(anchor: KernelState, offsets: np.ndarray, share: float, widening: float) -> Chart:
    codim, size = anchor.normals.shape
    frame = np.linalg.svd(anchor.normals)[2][codim:] if codim else np.eye(size)
    planar = offsets @ frame.T
    mean = planar.mean(axis=0)
    covariance = widening * (planar - mean).T @ (planar - mean) / len(planar)
    spread = np.trace(covariance) / len(frame) or 1.0
    shrinkage = min(1.0, (len(frame) + 1) / len(planar))  # few draws cannot fix a whole matrix
    covariance += shrinkage * (np.diag(np.diag(covariance)) - covariance)
    root = np.linalg.cholesky(covariance + (shrinkage**4 + 1e-12) * spread * np.eye(len(frame)))
    thickness = np.sqrt(np.sum((offsets @ anchor.normals.T) ** 2) / len(planar) + 1e-6 * spread)
    return Chart(anchor, frame, mean, root, np.linalg.inv(root), share, thickness)
