"""The peak of the posterior, with the mean integrated out, and its shape there."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from riemstat.diffusion.fitting.filtered.posterior import FilterPosterior, Marginal
from riemstat.diffusion.fitting.posterior import DEFAULT_SD
from riemstat.diffusion.state_space.filter import require_finite_terms
from riemstat.errors import InputError

_STARTS, _MOST_ROUNDS, _STEPS_IN_A_ROUND = 16, 40, 10
_SMALL = 1e-4  # a difference, before any scale is known
_LENGTHS = np.array([0, 0.03, 0.2, 0.5, 1, 1.6, 2.5, 5])  # of a step
# In standard deviations of the posterior.
_DIFFERENCE, _FLAT, _LONGEST_STEP, _FAR = 0.01, 0.05, 0.5, 5.0
# Second differences. Long ones would leave a bent ridge of the likelihood, and short ones would
# take a kink of a prior for a sharp peak.
_OF_LIKELIHOOD, _OF_PRIOR = 0.1, 0.4
_BENT = 2.0  # a ridge is bent if those correct one axis by this factor more than another


class Peak(NamedTuple):
    """`scale` is a root of the covariance of the normal law that has the peak's curvature."""

    position: np.ndarray
    scale: np.ndarray
    is_reached: bool


def find_peak(posterior: FilterPosterior) -> Peak:
    """Climb to the peak, and leave the posterior's anchor at the mean's.

    Gradients are differences, which the filter's lanes take at once. Far from the peak, steps are
    those of Berndt, Hall, Hall and Hausman, "Estimation and inference in nonlinear structural
    models". Their curvature is wrong if the model is, so BFGS takes over near it.
    """
    position, is_reached = _start(posterior), False
    size, of_prior = len(position), np.diag(_prior_variances(posterior, position) ** -1)
    for _ in range(_MOST_ROUNDS):
        near = posterior.marginal(position + _SMALL * _stencil(size))
        with np.errstate(invalid="ignore"):
            rises = near.log_density[1:] - near.log_density[0], near.terms[1:] - near.terms[0]
        gradient, slopes = (np.nan_to_num(rise / _SMALL, posinf=0, neginf=0) for rise in rises)
        slopes -= slopes.mean(axis=1, keepdims=True)
        precision = slopes @ slopes.T + of_prior
        scale = np.linalg.inv(np.linalg.cholesky(precision)).T
        was_anchored = _move_anchor(posterior, near)
        if np.linalg.norm(gradient @ scale) > _FAR:
            step = scale @ (gradient @ scale)
            tried = position + _LENGTHS[:, None] * step / max(1.0, np.abs(step).max() / 2)
            if best := np.argmax(posterior.marginal(tried).log_density):
                position = tried[best]
                continue
        position, has_stopped, is_reached = _polish(posterior, position, scale)
        if has_stopped and was_anchored:
            break
        is_reached = False
    corrected, slope, found = _shape(posterior, position, scale)
    # On a bent ridge the curvature changes fast across it, so even a small slope must be climbed.
    is_bent = np.linalg.cond(np.linalg.solve(scale, corrected)) > _BENT
    if is_bent and np.linalg.norm(slope) < _LONGEST_STEP:
        corrected, _, _ = _shape(posterior, position + corrected @ slope, corrected)
    _move_anchor(posterior, found)
    return Peak(position, corrected, bool(is_reached))


def _stencil(size: int) -> np.ndarray:
    return np.concatenate([np.zeros((1, size)), np.eye(size)])


def _polish(
    posterior: FilterPosterior, position: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, bool, bool]:
    """Take some steps of BFGS. Tell whether more would gain nothing, and if the slope is gone."""
    from scipy.optimize import minimize

    def objective(white: np.ndarray) -> tuple[float, np.ndarray]:
        tried = white + _DIFFERENCE * _stencil(len(white))
        logs = posterior.marginal(position + tried @ scale.T).log_density
        if logs[0] == -np.inf:
            return 1e100, 0 * white
        return -logs[0], np.where(np.isfinite(logs[1:]), logs[0] - logs[1:], 0.0) / _DIFFERENCE

    options = {"gtol": _FLAT, "maxiter": _STEPS_IN_A_ROUND}
    found = minimize(objective, 0 * position, jac=True, method="BFGS", options=options)
    has_stopped = found.success or np.abs(found.x).max() < 0.1
    return position + scale @ found.x, bool(has_stopped), bool(np.abs(found.jac).max() < 1)


def _start(posterior: FilterPosterior) -> np.ndarray:
    """Return the best of some typical positions, and look further if none will do."""
    rng, typical = np.random.default_rng(0), posterior.typical()
    for width in (1.0, 3.0, 10.0):
        tried = typical + width * rng.standard_normal(
            (4000 if posterior.priors else _STARTS, len(typical))
        )
        tried[0] = typical
        priors = posterior.decode(tried)[1]
        # The user's priors may be far narrower than the defaults.
        tried = tried[priors > priors.max() - 3 * len(typical) - 10][:_STARTS]
        if len(tried):
            found = posterior.marginal(tried)
            if np.isfinite(found.log_density).any():
                return tried[np.argmax(found.log_density)]
    if len(tried):
        require_finite_terms(found.terms[0])
    raise InputError(
        "`priors` rule out every value that was tried. Check that they are in the units of the "
        "data and of the times, and that they let mean_theta be under theta."
    )


def _prior_variances(posterior: FilterPosterior, position: np.ndarray) -> np.ndarray:
    """Return the prior's variance along each axis through a position, up to the default's."""
    half = np.geomspace(1e-6, 3 * DEFAULT_SD, 40)
    offsets, variances = np.concatenate([-half[::-1], half]), []
    for axis in np.eye(len(position)):
        logs = posterior.decode(position + offsets[:, None] * axis)[1]
        weights = np.exp(logs - logs.max()) * np.gradient(offsets)
        variances.append(np.cov(offsets, aweights=weights, ddof=0))
    return np.clip(variances, 1e-12, DEFAULT_SD**2)


def _move_anchor(posterior: FilterPosterior, found: Marginal) -> bool:
    """Move it to the mean's peak for the first position, and tell whether it was near."""
    old = posterior.anchor.coordinates
    posterior.anchor = posterior.mean_prior.peak(old, found.score[0], found.information[0])
    return np.abs(np.linalg.solve(found.scale[0], posterior.anchor.coordinates - old)).max() < 1


def _shape(
    posterior: FilterPosterior, position: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Marginal]:
    """Correct a scale by central second differences along its axes, and along sums of two.

    Also return the slope along the new axes, and the marginals, of which the position's is first.
    """
    axes, size = scale.T, len(position)
    pairs = np.reshape(list(combinations(range(size), 2)), (-1, 2)).T
    half = np.concatenate([axes, axes[pairs[0]] + axes[pairs[1]]])
    offsets = np.concatenate([0 * axes[:1], half, -half])
    near, far = position + _OF_LIKELIHOOD * offsets, position + _OF_PRIOR * offsets
    found, priors = posterior.marginal(near), posterior.decode(far)[1]
    if not np.isfinite(found.log_density + priors).all():  # against an edge of the prior
        return scale, np.zeros(size), found
    likelihoods = found.log_density - posterior.decode(near)[1]
    logs = likelihoods / _OF_LIKELIHOOD**2 + priors / _OF_PRIOR**2
    alone, both = np.split((logs[0] - logs[1:]).reshape(2, -1).sum(axis=0), [size])
    curvature = np.diag(alone)
    curvature[*pairs] = curvature[*pairs[::-1]] = (both - alone[pairs].sum(axis=0)) / 2
    values, vectors = np.linalg.eigh(curvature)
    correction = vectors / np.sqrt(np.maximum(np.abs(values), 0.1))
    up, down = found.log_density[1:].reshape(2, -1)[:, :size]
    return scale @ correction, (up - down) / (2 * _OF_LIKELIHOOD) @ correction, found
