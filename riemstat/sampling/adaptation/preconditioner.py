"""Learning the linear map S under which a chain's draws have unit spread. In NumPy."""

import numpy as np

from riemstat._numerics.sparse import LARGEST_DENSE
from riemstat.sampling.target import Whitening

_NEARLY_ROUND = 3.0  # the ratio of standard deviations below which S is left a multiple of I
_STILL_FITS = 10.0  # the ratio of whitened standard deviations up to which S is refined
_ENOUGH_MOVES = 24  # to learn correlations from, in any dimension
_PINNED = 1e-9  # a coordinate that moves less than this share of a step is held by a constraint
_LEAST_VARIANCE = 1e-14  # of standardized coordinates, where eigenvalues turn to rounding
_LEAST_MOVES = 4  # to learn anything from
_LARGEST_SPREAD = 1e150  # whose square is still finite
_ROUNDING = 4e-16  # of a coordinate's size
_PINNED_SCALE = 1e-6  # the least scale of a pinned coordinate, as a share of its size
_NEGLIGIBLE = 1e-12  # as a share of the longest row of a Jacobian, or of a whole projection
_LINEAR = 1e-9  # a constraint is linear if its slope varies by less than this share
_MOST_STRETCH = 10.0  # along a curved normal, unless S is narrower there than a tenth


def identity(size: int) -> Whitening:
    """Return the map that changes nothing, in the form that `learn` gives for this size."""
    unit = np.eye(size) if size <= LARGEST_DENSE else np.ones(size)
    return Whitening(unit, unit)


def from_scale(scale: np.ndarray) -> Whitening:
    """Return the map for a known square root of the covariance, in the same form."""
    if len(scale) <= LARGEST_DENSE:
        return Whitening(scale, np.linalg.inv(scale))
    spread = np.linalg.norm(scale, axis=1)
    return Whitening(spread, 1 / spread)


def learn(
    positions: np.ndarray, jacobians: np.ndarray, dim: int, previous: Whitening, step: float
) -> Whitening | None:
    """Return S from one window of draws, or None if they are too poor to learn from.

    S = D V Λ^½, where D holds the coordinates' standard deviations, and V Λ V' is the covariance of
    the draws once divided by those. On a level set S is then widened along the mean normals.

    `jacobians` are the constraint's, at some of the positions. `previous` and `step` made them.
    """
    centred = positions - positions[0]
    centred -= centred.mean(axis=0)
    is_dense = previous.scale.ndim == 2
    steps = step * (np.linalg.norm(previous.scale, axis=1) if is_dense else previous.scale)
    spread = centred.std(axis=0)
    moves = np.any(np.diff(positions, axis=0) != 0, axis=1).sum()
    if moves < _LEAST_MOVES or not np.all(np.isfinite(spread) & (spread < _LARGEST_SPREAD)):
        return None
    is_free = spread > _PINNED * steps + _ROUNDING * np.abs(positions[0])
    codim = len(spread) - dim
    if is_dense and codim:
        is_free &= _can_move(jacobians @ previous.scale, codim, previous.scale)
    if not is_free.any():
        return None
    # Any scale is right for a pinned coordinate; this one keeps its rounding out of the others.
    pinned_scale = np.maximum(spread[is_free].min(), _PINNED_SCALE * abs(positions[0]))
    spread = np.where(is_free, spread, pinned_scale)
    if not is_dense:
        return Whitening(spread, 1 / spread)
    covariance = np.eye(len(spread))
    if moves > min(2 * dim + 4, _ENOUGH_MOVES):
        covariance = _standard_covariance(centred * is_free, spread, previous)
        covariance = covariance * np.outer(is_free, is_free) + np.diag(~is_free)
        if codim and is_free.all():  # any other S bends the manifold, and costs more a step
            variances = np.linalg.eigvalsh(_held_out_covariance(centred))
            if variances[-1] < _NEARLY_ROUND**2 * variances[0]:
                radius = np.sqrt(variances.mean())
                return Whitening(radius * np.eye(len(spread)), np.eye(len(spread)) / radius)
    if codim:
        covariance += _always_normal(jacobians * spread, codim)
    variances, axes = np.linalg.eigh(covariance)
    roots = np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
    scale, inverse = axes * roots, (axes / roots).T
    if codim:
        normals, factors = _stretch(jacobians * spread @ scale, codim, scale)
        scale = scale + scale @ normals.T * (factors - 1) @ normals
        inverse = inverse + normals.T * (1 / factors - 1) @ normals @ inverse
    return Whitening(spread[:, None] * scale, inverse / spread)


def _standard_covariance(centred: np.ndarray, spread: np.ndarray, last: Whitening) -> np.ndarray:
    """In the last S's coordinates, if those still fit, what the draws cannot tell apart stays."""
    whitened = _held_out_covariance(centred @ last.inverse.T)
    variances = np.linalg.eigvalsh(whitened)
    if variances[-1] > _STILL_FITS**2 * variances[0]:
        return _held_out_covariance(centred / spread)
    to_standard = last.scale / spread[:, None]
    return to_standard @ whitened @ to_standard.T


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


def _balanced(jacobians: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(np.mean(np.sum(jacobians**2, axis=2), axis=0))
    return jacobians / np.maximum(lengths, _NEGLIGIBLE * lengths.max())[:, None]


def _normals(jacobians: np.ndarray, codim: int) -> np.ndarray:
    return np.linalg.svd(_balanced(jacobians), full_matrices=False)[2][:, :codim]


def _can_move(jacobians: np.ndarray, codim: int, scale: np.ndarray) -> np.ndarray:
    """Tell which coordinates change along some tangent."""
    normals = _normals(jacobians, codim)
    rates = np.linalg.norm(scale - scale @ normals.mT @ normals, axis=2).max(axis=0)
    return rates > _PINNED * np.linalg.norm(scale, axis=1)


def _always_normal(jacobians: np.ndarray, codim: int) -> np.ndarray:
    """Return the projection on directions that linear constraints, plain or hidden, fix."""
    normals = _normals(jacobians, codim)
    shares, axes = np.linalg.eigh(np.mean(normals.mT @ normals, axis=0))
    fixed = axes[:, shares > 1 - _NEGLIGIBLE]
    return fixed @ fixed.T


def _stretch(jacobians: np.ndarray, codim: int, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean normals in whitened coordinates, and how far to widen S along each.

    The draws vary little along a normal, and whitening that would magnify the curvature. The more
    the constraint's slope along it differs among the draws, the less S is widened: for draws all
    around a sphere, not at all.
    """
    jacobians = _balanced(jacobians)
    _, slopes, normals = np.linalg.svd(jacobians.mean(axis=0), full_matrices=False)
    slopes, normals = slopes[:codim], normals[:codim]
    variation = np.sqrt((jacobians @ normals.T).var(axis=0).sum(axis=0))
    is_linear = variation < _LINEAR * slopes
    most = np.maximum(
        np.where(is_linear, 1, _MOST_STRETCH), 1 / np.linalg.norm(scale @ normals.T, axis=0)
    )
    return normals, np.clip(0.5 * slopes / (variation + 1e-300), 1.0, most)
