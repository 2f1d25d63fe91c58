"""GMM's estimate under each weighting, and Hansen's test."""

import numpy as np
from numpy.typing import ArrayLike

from riemstat._validation import as_choice, as_count, as_float_array
from riemstat.errors import ConvergenceError, ConvergenceWarning, InputError, _warn
from riemstat.moments.gmm.criterion import Criterion, Linearization, reweight, unidentified
from riemstat.moments.gmm.first_step import FirstStep
from riemstat.moments.gmm.result import GMMResult, JTest
from riemstat.moments.gmm.weights import plug_in_bandwidth


def estimate(
    first: FirstStep,
    weighting: str | ArrayLike,
    errors: str,
    bandwidth: int | None,
    steps: int | None,
) -> GMMResult:
    """Check the arguments of `MomentModel.gmm`, and carry it out."""
    moments, conditions = first.moments, first.conditions
    name = "given"
    if isinstance(weighting, str):
        name = as_choice(weighting, "weighting", ("two-step", "identity", "continuous"))
    steps = None if steps is None else as_count(steps, "steps")
    if steps and name == "continuous":
        raise InputError("weighting='continuous' takes no `steps`.")
    bandwidth = _read_bandwidth(first, errors, bandwidth)
    if first.has_ties:
        raise InputError(
            "Many rows' moments jump at one value of theta, as at a quantile of tied data. GMM's "
            "standard errors do not hold there. Use the posterior, or spread the ties."
        )
    found, is_settled = first.iterated
    if loose := first.unidentified(found):
        raise InputError(
            f"The moments do not identify {', '.join(loose)} apart from the other parameters, at "
            f"theta={conditions.describe(found.theta)}. Add a moment, or try another guess."
        )
    is_efficient = steps != 1 and bool(steps or name in ("two-step", "continuous"))
    if steps or not is_efficient:
        root = _root_of(first, weighting)
        found, is_settled = Criterion(moments, root, bandwidth).minimize(first.theta), True
    if is_efficient and (steps or bandwidth):
        found, is_settled = reweight(found, bandwidth, steps and steps - 1)
    if name == "continuous":
        found, is_settled = Criterion(moments, None, bandwidth).minimize(found.theta), True
    _require_minimum(first, found, is_settled)
    return GMMResult(
        found.theta,
        found.covariance,
        *hansen_j(found, is_efficient),
        moments.count,
        name,
        bandwidth,
        conditions.layout,
    )


def hansen_j(found: Linearization, is_efficient: bool) -> JTest:
    """Return n ḡ'Wḡ; or under other weights the part of n ḡ'S⁻¹ḡ that no change of θ removes.

    Either is asymptotically χ², on as many degrees of freedom as there are moments to spare.
    """
    residuals, size = found.residuals, len(found.theta)
    if not is_efficient or len(residuals) == size:
        basis = np.linalg.qr(found.efficient_root @ found.jacobian, mode="complete")[0]
        residuals = found.efficient_root @ found.values.mean(axis=1) @ basis[:, size:]
    return JTest(float(residuals @ residuals), len(found.values) - size)


def _read_bandwidth(first: FirstStep, errors: str, bandwidth: int | None) -> int:
    if as_choice(errors, "errors", ("robust", "hac")) == "robust":
        if bandwidth is not None:
            raise InputError("`bandwidth` is for errors='hac'. Pass that too.")
        return 0
    if bandwidth is None:
        return plug_in_bandwidth(first.iterated[0].values)
    if (bandwidth := as_count(bandwidth, "bandwidth", 0)) >= first.moments.count:
        raise InputError(f"`bandwidth` must be under the {first.moments.count} observations.")
    return bandwidth


def _root_of(first: FirstStep, given: str | ArrayLike) -> np.ndarray:
    """Return A for a weighting matrix on all the moments. A name stands for the identity."""
    kept, count = first.moments.kept, first.moments.conditions.size
    matrix = np.eye(count) if isinstance(given, str) else as_float_array(given, "weighting")
    if matrix.shape != (count, count) or not np.isfinite(matrix).all():
        raise InputError(
            f"A matrix for `weighting` must be finite and have shape {(count, count)}, one row for "
            f"each moment; it has shape {matrix.shape}."
        )
    matrix = matrix[kept][:, kept]
    sizes = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
    matrix = matrix / sizes / sizes[:, None]
    values, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    if values[0] < -1e-10 * values[-1] or not np.allclose(matrix, matrix.T, atol=1e-6):
        raise InputError("A matrix for `weighting` must be symmetric and positive semidefinite.")
    root = np.sqrt(np.where(values > 1e-15 * values[-1], values, 0))[:, None] * axes.T * sizes
    if loose := unidentified(root @ first.iterated[0].jacobian, first.conditions.labels, 1e-14):
        raise InputError(f"The moments that `weighting` weighs do not identify {', '.join(loose)}.")
    return root / np.linalg.norm(root @ np.linalg.inv(first.iterated[0].efficient_root), 2)


def _require_minimum(first: FirstStep, found: Linearization, is_settled: bool) -> None:
    where = f"theta={first.conditions.describe(found.theta)}"
    if not found.is_stationary or not np.isfinite(found.covariance).all():
        raise ConvergenceError(
            f"GMM found no minimum; it stopped at {where}. The minimum may lie at infinity, or "
            "where `moments` is not finite. Try another guess in `theta`."
        )
    if not is_settled:
        _warn(
            "GMM's estimate did not settle as its weights were updated, which suggests that the "
            "conditions cannot all hold. Pass steps=2, or weighting='continuous'.",
            ConvergenceWarning,
        )
    if not first.moments.is_allowed(found.theta):
        _warn(
            f"GMM's criterion has no minimum inside `support`, so the estimate {where} lies "
            "outside it. The posterior keeps to the support.",
            ConvergenceWarning,
        )
