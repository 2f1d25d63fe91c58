"""Learning the linear map S under which a chain's draws have unit spread. In NumPy."""

import numpy as np

from riemstat.sampling.target import Whitening

_LARGEST_DENSE = 150  # coordinates; beyond this S is diagonal
_PINNED = 1e-9  # a coordinate that moves less than this share of a step is held by a constraint
_LEAST_VARIANCE = 1e-14  # of standardized coordinates, where eigenvalues turn to rounding


def identity(size: int) -> Whitening:
    """Return the map that changes nothing, in the form that `learn` gives for this size."""
    unit = np.eye(size) if size <= _LARGEST_DENSE else np.ones(size)
    return Whitening(unit, unit)


def learn(
    positions: np.ndarray, jacobians: np.ndarray, dim: int, previous: Whitening, step: float
) -> Whitening | None:
    """Return S from one window of draws, or None if they are too poor to learn from.

    `jacobians` are the constraint's, at some of the positions. `previous` and `step` made them.
    """
    centred = positions - positions[0]
    centred -= centred.mean(axis=0)
    is_dense = previous.scale.ndim == 2
    strides = step * (np.linalg.norm(previous.scale, axis=1) if is_dense else previous.scale)
    spread = centred.std(axis=0)
    moves = np.any(np.diff(positions, axis=0) != 0, axis=1).sum()
    if moves < 4 or not np.all(np.isfinite(spread) & (spread < 1e150)):
        return None
    is_free = spread > _PINNED * strides + 4e-16 * np.abs(positions[0])
    spread = np.where(is_free, spread, strides)
    if not is_dense:
        return Whitening(spread, 1 / spread)
    standard = centred * is_free / spread
    covariance = np.eye(len(spread))
    if moves > 2 * dim + 4:
        covariance = _held_out_covariance(standard) + np.diag(~is_free)
    if dim < len(spread):
        covariance += _normal_padding(standard, jacobians * spread, len(spread) - dim)
    variances, axes = np.linalg.eigh(covariance)
    roots = np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
    return Whitening(spread[:, None] * (axes * roots @ axes.T), axes / roots @ axes.T / spread)


def _held_out_covariance(centred: np.ndarray) -> np.ndarray:
    """Take the axes from one half of the draws, and the variances along them from the other.

    Unlike shrinkage towards the identity this keeps a very thin direction thin (Lam,
    "Nonparametric eigenvalue-regularized precision or covariance matrix estimator").
    """
    halves = np.array_split(centred, 2)
    total = np.zeros((centred.shape[1],) * 2)
    for one, other in (halves, halves[::-1]):
        axes = np.linalg.eigh(one.T @ one)[1]
        total += axes * np.mean((other @ axes) ** 2, axis=0) @ axes.T
    return total / 2


def _normal_padding(centred: np.ndarray, jacobians: np.ndarray, codim: int) -> np.ndarray:
    """Return variance to add along the normals, where the draws have little or none.

    Whitening that little would magnify the manifold's curvature. The more the constraint's slope
    along a direction varies among the draws, the less is added: all around a sphere, nothing.
    """
    lengths = np.sqrt(np.mean(np.sum(jacobians**2, axis=2), axis=0))
    jacobians = jacobians / np.maximum(lengths, 1e-12 * lengths.max())[:, None]
    _, slopes, normals = np.linalg.svd(jacobians.mean(axis=0), full_matrices=False)
    slopes, normals = slopes[:codim], normals[:codim]
    variation = np.sqrt((jacobians @ normals.T).var(axis=0).sum(axis=0))
    thickness = (centred @ normals.T).std(axis=0) + 1e-9
    reach = 0.5 * thickness * slopes / (variation + 1e-10 * slopes + 1e-300)
    return normals.T * np.minimum(reach, np.maximum(1.0, 10 * thickness)) ** 2 @ normals
