"""Fitting an atlas to a chain's draws. In NumPy. A poor fit costs precision, and biases nothing."""

import numpy as np

from riemstat.sampling.atlas import MOST_CHARTS, Atlas, Chart, apply
from riemstat.sampling.target import Site, Whitening
from riemstat.sampling.tuned_chain import TunedChain

_MOST_FITTED = 4000
_MOST_HELD_OUT = 512
_DRAWS_PER_PARAMETER = 8
_REFINEMENTS = 4
_SLACK = 2.0  # a chart's claim reaches this many times as far from its plane as its draws do


def fit_atlas(
    chain: TunedChain, positions: np.ndarray, whitening: Whitening, rng: np.random.Generator
) -> Atlas:
    """Double the number of charts while the overlap with held-out draws grows.

    `positions` has shape (chains, draws, size).
    """
    cut = positions.shape[1] * 4 // 5
    fitted = _some(positions[:, :cut], _MOST_FITTED, rng)
    held_out = _some(positions[:, cut:], _MOST_HELD_OUT, rng)
    dim = chain.prepared.geometry.dim
    most = min(MOST_CHARTS, len(fitted) / (_DRAWS_PER_PARAMETER * (dim + 1) * (dim + 2) / 2))
    most = max(most, min(len(positions), len(fitted) / (4 * dim)))  # each chain may have a mode
    tried: list[tuple[float, Atlas]] = []
    count = 1
    while count == 1 or count <= min(most, MOST_CHARTS):
        atlas = _with_charts(chain, fitted, whitening, count, rng)
        # The mean of ratio^(-1/2) is Bhattacharyya's overlap, up to a factor that all share.
        overlap = np.logaddexp.reduce(-atlas.judge(chain.prepared, held_out, rng) / 2)
        tried.append((overlap, atlas))
        if len(tried) - np.argmax([score for score, _ in tried]) > 3:
            break
        count *= 2
    return max(tried, key=lambda pair: pair[0])[1]


def _some(positions: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    return rng.permutation(positions.reshape(-1, positions.shape[2]))[:most]


def _with_charts(
    chain: TunedChain,
    positions: np.ndarray,
    whitening: Whitening,
    count: int,
    rng: np.random.Generator,
) -> Atlas:
    anchors, nearest = _cluster(apply(whitening.inverse, positions - positions[0]), count, rng)
    stacked = chain.inspect(positions[anchors], whitening)[0]
    sites = [Site(*parts) for parts in zip(*stacked)]
    offsets = [apply(whitening.inverse, positions - site.position) for site in sites]
    claims = 1.0 * (nearest[:, None] == np.arange(len(sites)))
    for _ in range(_REFINEMENTS if count > 1 else 1):
        claims += 1e-12  # so that no chart is left empty
        claims /= claims.sum(axis=1, keepdims=True)
        atlas = Atlas(tuple(map(_fit_chart, sites, offsets, claims.T)), whitening)
        claims = np.exp(atlas.log_parts(positions)[1])
    return atlas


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


def _fit_chart(site: Site, offsets: np.ndarray, claims: np.ndarray) -> Chart:
    codim, size = site.normals.shape
    frame = np.linalg.svd(site.normals)[2][codim:] if codim else np.eye(size)
    weights, planar = claims / claims.sum(), offsets @ frame.T
    mean = weights @ planar
    covariance = (planar - mean).T * weights @ (planar - mean)
    spread = np.trace(covariance) / len(frame) or 1.0
    doubt = min(1.0, (len(frame) + 1) / claims.sum())  # few draws cannot fix a whole matrix
    covariance += doubt * (np.diag(np.diag(covariance)) - covariance)
    root = np.linalg.cholesky(covariance + (doubt**4 + 1e-12) * spread * np.eye(len(frame)))
    height = weights @ np.sum((offsets @ site.normals.T) ** 2, axis=1)
    thickness = _SLACK * np.sqrt(height + 1e-6 * spread)
    return Chart(site, frame, mean, root, np.linalg.inv(root), claims.mean(), thickness)
