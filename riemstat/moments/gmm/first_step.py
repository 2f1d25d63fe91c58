"""From a guess to a consistent estimate, and to the moments that GMM can use."""

import dataclasses
import functools
import itertools

import numpy as np

from riemstat._validation import first_true
from riemstat.errors import InputError
from riemstat.moments.conditions import CompiledConditions, Conditions
from riemstat.moments.gmm.criterion import Criterion, Linearization, reweight, unidentified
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
        root = in_standard_errors(values) if moments.has_jumps else root
        found = Criterion(moments, root).minimize(theta)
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
