"""Clusters of points that are too tight to show the surface, as repeats up to noise are.

Let C(r) be the number of points within r of a point. On a surface of dimension d it grows as rᵈ
(Grassberger and Procaccia, "Measuring the strangeness of strange attractors"). Nothing connected
has d < 1, so a radius at which C grows more slowly lies between the size of clusters and their
spacing.
"""

import numpy as np

_PROBES = 128
_STEPS = 4  # radii to a doubling
_OCTAVES = 64
_LEVEL = 0.6  # the growth of log₂ C over a doubling, where the probe itself is counted
_BELOW_A_CURVE = 0.7  # the same for the number of pairs, which is 1 on a curve
_FEWEST_CLUSTERS = 30  # fewer are separate pieces
_FEWEST_PAIRS = 100


def cluster_radius(points: np.ndarray, gaps: np.ndarray) -> float:
    """Return a radius that holds a cluster, or 0 if there are none.

    `gaps` are the distances from each point to its nearest others.
    """
    if len(points) < 2 * _FEWEST_CLUSTERS:
        return 0.0
    radius = _widest_level_radius(points)
    return radius if _has_excess_of_pairs(gaps, radius) else 0.0


def without_clusters(points: np.ndarray) -> np.ndarray:
    """Return the indices of one point from each cluster, for a few thousand points at most."""
    from scipy.spatial import KDTree

    if len(points) >= 2 * _FEWEST_CLUSTERS and (radius := _widest_level_radius(points)):
        gaps = KDTree(points).query(points, 9, distance_upper_bound=2 * radius)[0][:, 1:]
        if _has_excess_of_pairs(gaps, radius):
            return np.unique(leaders_at(points, radius))
    return np.arange(len(points))


def leaders_at(points: np.ndarray, radius: float) -> np.ndarray:
    """Return for each point the one that stands for it, by Hartigan's leader algorithm.

    A point lies within `radius` of its leader, and leaders lie further apart than that.
    """
    from scipy.spatial import KDTree

    leaders, is_free = np.arange(len(points)), np.ones(len(points), bool)
    tree = KDTree(points, balanced_tree=False)
    # In the order of a coordinate, each leader would be the outermost point of its cluster.
    for at in np.random.default_rng(0).permutation(len(points)).tolist():
        if is_free[at]:
            members = np.array(tree.query_ball_point(points[at], radius))
            members = members[is_free[members]]
            leaders[members], is_free[members] = at, False
    return leaders


def _widest_level_radius(points: np.ndarray) -> float:
    """Return the largest radius at which the cloud still looks like scattered points."""
    from scipy.spatial.distance import cdist

    extent, bins = np.linalg.norm(np.ptp(points, axis=0)), _STEPS * _OCTAVES
    radii = extent * 2.0 ** (np.arange(1 - bins, 1) / _STEPS)
    probes = points[:: max(1, len(points) // _PROBES)]
    counts = np.array(
        [np.searchsorted(np.sort(cdist([x], points)[0]), radii, "right") for x in probes]
    )
    log_counts, shares = np.log2(counts), counts[:, :-_STEPS] / len(points)
    weights = 1 / np.maximum(shares * _FEWEST_CLUSTERS, 1)  # so that no one cluster decides
    mean = lambda values: np.average(values, axis=0, weights=weights)
    growth = mean(log_counts[:, _STEPS:] - log_counts[:, :-_STEPS])
    is_level = (growth < _LEVEL) & (mean(np.log2(shares * _FEWEST_CLUSTERS)) < 0)
    return float(radii[:-_STEPS][is_level].max(initial=0.0))


def _has_excess_of_pairs(gaps: np.ndarray, radius: float) -> bool:
    """Tell whether more points are close, at this radius or below, than chance would make so."""
    close = np.sort(gaps[gaps <= 2 * radius])
    pairs = np.searchsorted(close, 2 * radius * 0.5 ** np.arange(_OCTAVES), "right")
    return bool(np.any((pairs[1:] >= _FEWEST_PAIRS) & (pairs[:-1] < 2**_BELOW_A_CURVE * pairs[1:])))
