"""From a guess to GMM's estimates."""

import dataclasses
import functools
import itertools

import numpy as np
from numpy.typing import ArrayLike

from riemstat._validation import as_choice, as_count, as_float_array, first_true
from riemstat.errors import ConvergenceError, ConvergenceWarning, InputError, _warn
from riemstat.moments.conditions import CompiledConditions, Conditions
from riemstat.moments.gmm.criterion import Criterion, Linearization, reweight, unidentified
from riemstat.moments.gmm.result import GMMResult, JTest
from riemstat.moments.gmm.weights import plug_in_bandwidth
from riemstat.moments.sample_moments import SampleMoments, in_standard_errors, root_mean_square
from riemstat.moments.snp.data import independent

_DEPENDENT = 1e-9  # the share of a moment's size that the others leave unexplained
_RESTARTS = 8


@dataclasses.dataclass(frozen=True, eq=False)
class FirstStep:
    """A consistent estimate that needs no weighting matrix, and what it shows of the moments."""

    conditions: Conditions
    moments: SampleMoments  # the independent ones
    theta: np.ndarray
    steps: np.ndarray  # for each parameter, about a standard error if the others are held
    redundant: list[int]
    has_ties: bool  # many rows jump at once, and no normal approximation holds

    @classmethod
    def of(
        cls, conditions: Conditions, compiled: CompiledConditions, start: np.ndarray
    ) -> "FirstStep":
        """Minimize, and find the moments that jump, or follow from the others."""
        moments = SampleMoments(compiled)
        _require_finite(conditions, moments.values(start), start)

        with np.errstate(all="ignore"):
            theta = _search(moments, start)
            steps = moments.axis_steps(theta)
            has_ties = moments.has_jumps and _largest_jump(moments, theta) > 1
        # At a solution a moment of theta alone is zero, and would pass for redundant.
        values = moments.values(theta + 0.1 * steps * np.sin(1 + np.arange(len(theta))))
        values = values if np.isfinite(values).all() else moments.values(theta)
        if len(values) >= moments.count:
            raise InputError(
                f"`data` has too few rows: {moments.count}, for {len(values)} moments."
            )
        is_new = independent(values, _DEPENDENT)
        moments.kept = np.flatnonzero(is_new)
        is_random = independent(np.vstack([np.ones(moments.count), values[is_new]]), _DEPENDENT)
        if not is_new.any() or not is_random.all():
            raise InputError(
                f"Moment {moments.kept[is_random[1:].argmin()] if is_new.any() else 0} (counted "
                "from 0), alone or less a combination of the earlier ones, is the same in every "
                f"row at theta={conditions.describe(theta)}. If it restricts theta without the "
                "data, solve it for one parameter and drop it. If not, try another guess."
            )
        return cls(conditions, moments, theta, steps, np.flatnonzero(~is_new).tolist(), has_ties)

    @functools.cached_property
    def iterated(self) -> tuple[Linearization, bool]:
        """The efficient estimate for uncorrelated moments, and whether its weights settled."""
        found, is_settled = reweight(Criterion(self.moments, None).at(self.theta), 0)
        if not found.is_stationary:
            self._require_variance(found)
        return found, is_settled

    def _require_variance(self, found: Linearization) -> None:
        """Refuse an estimate that makes some combination of the moments zero in every row."""
        beside = self.moments.values(found.theta + 1e-4 * np.abs(found.theta))
        if not np.isfinite(beside).all():
            return
        axes, sizes, _ = np.linalg.svd((root := in_standard_errors(beside)) @ found.values, False)
        if sizes[-1] < 1e-6 * self.moments.count:
            at = np.argmax(np.abs(axes[:, -1] @ root) * root_mean_square(beside))
            raise InputError(
                f"At theta={self.conditions.describe(found.theta)}, moment "
                f"{np.asarray(self.moments.kept)[at]} (counted from 0), alone or with others, is "
                "zero in every row, so it has no standard error. A dummy does that if its group "
                "has one member, or one outcome: drop those rows and the dummy."
            )

    def unidentified(self, at: Linearization) -> list[str]:
        """Name the parameters that the moments cannot tell from earlier ones."""
        sizes = root_mean_square(at.values)[:, None]
        return unidentified(np.nan_to_num(at.jacobian / sizes), self.conditions.labels)


def _search(moments: SampleMoments, start: np.ndarray) -> np.ndarray:
    """Descend from the guess; and from points around it, if that leads to no minimum."""
    first = _descend(moments, start)
    if _largest_jump(moments, first.theta):
        moments.basis = np.diag(moments.axis_steps(first.theta))
        return _descend(moments, first.theta).theta
    factors = np.exp(0.5 * np.random.default_rng(0).standard_normal((_RESTARTS, len(start))))
    starts = (x for x in start * factors if start.any() and moments.is_allowed(x))
    others = (_descend(moments, x) for x in starts if np.isfinite(moments.values(x)).all())
    return next((x for x in itertools.chain([first], others) if x.is_stationary), first).theta


def _descend(moments: SampleMoments, theta: np.ndarray) -> Linearization:
    """Weigh the moments by their sizes, so that no unit matters. Those at a poor guess are poor."""
    for _ in range(2):
        values = moments.values(theta)
        root = np.diag(np.sqrt(moments.count) / root_mean_square(values))
        found = Criterion(
            moments, in_standard_errors(values) if moments.has_jumps else root
        ).minimize(theta)
        theta = found.theta
    return found


def _largest_jump(moments: SampleMoments, theta: np.ndarray) -> float:
    return max(moments.jump_near(theta, step) for step in np.diag(moments.axis_steps(theta)))


def _require_finite(conditions: Conditions, values: np.ndarray, theta: np.ndarray) -> None:
    if not (is_finite := np.isfinite(values.T)).all():
        row, moment = first_true(~is_finite)
        raise InputError(
            f"Moment {moment} (counted from 0) is {values[moment, row]} in row "
            f"{conditions.first + row} of `data`, at theta={conditions.describe(theta)}. Check "
            "that row, and the guess in `theta`."
        )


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
    kept, count = first.moments.kept, len(first.iterated[0].values) + len(first.redundant)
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
