"""Finding the least squares estimate with SciPy, and proving that it is one."""

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.compiling.cache import compiled
from riemstat.errors import ConvergenceError, InputError
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import example_points
from riemstat.manifolds.mean_value import second_fundamental_form
from riemstat.manifolds.mean_value.curve_fit_adapter import describe
from riemstat.regression.kinks import minimum_at_kink
from riemstat.regression.linearization import Linearization

_OFFSET = 1e-6  # the distance left to the minimum, in standard errors
_ROUNDING = 1e-13
_EVALUATIONS = 3000
_ROUGH = 1e-3  # a fall of the sum of squares that a rough descent forgoes, where σ = 1
_LEVEL = 1e-9  # a relative rise of the sum of squares that counts for nothing
_MOST_POLISHING_STEPS = 50
_INVOLVED = 1e-3  # a parameter's part in a unit change that leaves the means as they are


@compiled
def _linearize(geometry: CompiledGeometry, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    image = jnp.where(geometry.contains(point), geometry.whitened_embed(point), jnp.nan)
    return image, second_fundamental_form.slopes(geometry, point)


class Problem:
    """A surface's compiled geometry, and whitened observations."""

    def __init__(
        self, geometry: CompiledGeometry, target: np.ndarray, names: tuple[str, ...]
    ) -> None:
        self.geometry, self.target, self.names = geometry, target, names
        self.low, self.high = geometry.parameter("bounds").T
        model = geometry.traced("embed")
        is_exact = model is None or model.structure.has_exact_derivatives
        self.least_independence = 1e-12 if is_exact else 1e-8

    def at(self, point: np.ndarray) -> Linearization:
        """Linearize the model. Its residuals are NaN wherever a solver must not step."""
        image, slopes = _linearize(self.geometry, point)
        residuals = image - self.target if np.isfinite(slopes).all() else image * np.nan
        return Linearization(np.array(point), residuals, slopes.T)

    def solve(self, start: np.ndarray) -> tuple[Linearization, bool]:
        """Return a strict local minimum and whether it is at a kink, or say why there is none."""
        first = self.at(start)
        # Each scaling of the trust region solves problems on which the others stall.
        scalings: list[np.ndarray | str | float] = [
            np.where(start == 0, 1.0, np.abs(start)),
            "jac",
            1.0,
        ]
        best = first
        with np.errstate(all="ignore"):
            for scaling in scalings:
                ended = self._polish(self._run_scipy(first, scaling, np.full(len(start), True)))
                if ended.cost <= best.cost * (1 + _LEVEL) + self._rounding**2:
                    best = ended
                    if self._is_stationary(best) and not self._confounded(best):
                        return best, False
            if not self._confounded(best) and (lowest := self._past_kinks(best)):
                return lowest, not self._is_stationary(lowest)
            raise self._failure(first, best)

    def roughly_with_held(self, at: int, guess: np.ndarray) -> Linearization:
        """Descend in all the parameters but one, until the gains are small."""
        free = np.arange(len(guess)) != at
        state = self.at(np.clip(guess, self.low, self.high))
        with np.errstate(all="ignore"):
            if not np.isfinite(state.cost):
                return state
            return self._run_scipy(state, "jac", free, max(_ROUGH / max(state.cost, 1.0), 1e-15))

    def pressed(self, state: Linearization) -> np.ndarray:
        """Tell which parameters would leave their bounds if they could."""
        gradient = state.residuals @ state.jacobian
        return ((state.point <= self.low) & (gradient > 0)) | (
            (state.point >= self.high) & (gradient < 0)
        )

    @property
    def _rounding(self) -> float:
        return _ROUNDING * float(np.linalg.norm(self.target))

    def _run_scipy(
        self,
        first: Linearization,
        scaling: np.ndarray | str | float,
        free: np.ndarray,
        tolerance: float = 1e-15,
    ) -> Linearization:
        from scipy.optimize import least_squares

        latest, unit = first, np.sqrt(first.cost) or 1.0

        def visit(values: np.ndarray) -> Linearization:
            nonlocal latest
            point = first.point.copy()
            point[free] = values
            if not np.array_equal(point, latest.point):
                latest = self.at(point)
            return latest

        if first.cost == 0 or not (first.residuals @ first.jacobian)[free].any():
            return first
        result = least_squares(
            lambda values: visit(values).residuals / unit,
            first.point[free],
            lambda values: visit(values).jacobian[:, free] / unit,
            bounds=(self.low[free], self.high[free]),
            x_scale=scaling,
            ftol=tolerance,
            xtol=1e-15,
            gtol=None,
            max_nfev=_EVALUATIONS,
        )
        return visit(result.x)

    def _gauss_newton(self, state: Linearization) -> tuple[np.ndarray, float]:
        """Return the step, and the length of the part of the residuals that it removes."""
        free = ~self.pressed(state) & (state.lengths > 0)
        columns, step = state.unit_columns[:, free], np.zeros(len(free))
        solution = np.linalg.lstsq(columns, -state.residuals, rcond=1e-14)[0]
        step[free] = solution / state.lengths[free]
        return step, float(np.linalg.norm(columns @ solution))

    def _polish(self, state: Linearization) -> Linearization:
        """Gain the digits that a test on the sum of squares cannot see, and land on near bounds."""
        for bound in (self.low, self.high):
            near = np.abs(state.point - bound) * state.lengths < _OFFSET * np.sqrt(state.cost)
            landed = self.at(np.where(near, bound, state.point)) if near.any() else state
            if landed.cost <= state.cost * (1 + _LEVEL):
                state = landed
        step, left = self._gauss_newton(state)
        for _ in range(_MOST_POLISHING_STEPS):
            trial = self.at(np.clip(state.point + step, self.low, self.high))
            if not np.sqrt(trial.cost) <= np.sqrt(state.cost) * (1 + 1e-12) + self._rounding:
                break
            step, remaining = self._gauss_newton(trial)
            if not remaining < left:
                break
            state, left = trial, remaining
        return state

    def _past_kinks(self, state: Linearization) -> Linearization | None:
        """Go on from where the smooth method stalled, and again whenever that meets a bound."""
        for _ in range(len(self.names)):
            held = self.pressed(state)
            state, is_minimum = self._along_kinks(state, ~held)
            state = state if is_minimum else self._polish(state)
            if np.array_equal(self.pressed(state), held):
                return state if is_minimum and not self._confounded(state) else None
        return None

    def _along_kinks(self, state: Linearization, free: np.ndarray) -> tuple[Linearization, bool]:
        def whole(values: np.ndarray) -> np.ndarray:
            point = state.point.copy()
            point[free] = np.clip(values, self.low[free], self.high[free])
            return point

        def restricted(values: np.ndarray) -> Linearization:
            point, residuals, jacobian = self.at(whole(values))
            return Linearization(point[free], residuals, jacobian[:, free])

        found, is_minimum = minimum_at_kink(restricted, restricted(state.point[free]))
        return self.at(whole(found.point)), is_minimum

    def _is_stationary(self, state: Linearization) -> bool:
        """Bates and Watts' relative offset criterion, which has no units."""
        allowed = _OFFSET * np.sqrt(state.cost) + self._rounding
        return bool(self._gauss_newton(state)[1] <= allowed)

    def _confounded(self, state: Linearization) -> list[str]:
        """Name the parameters in a change that leaves the means as they are."""
        _, values, rows = np.linalg.svd(state.unit_columns, full_matrices=False)
        shares = np.linalg.norm(rows[values <= self.least_independence], axis=0)
        return [name for name, share in zip(self.names, shares) if share > _INVOLVED]

    def _failure(self, first: Linearization, last: Linearization) -> Exception:
        where, names = describe(self.names, last.point), self._confounded(last)
        if not names:
            return ConvergenceError(
                f"Least squares did not converge; it stopped at {where}. The minimum may lie at "
                "infinity, or where the model jumps. Try another `start`, or `bounds`."
            )
        cause = (
            f"the parameters {', '.join(names)} cannot be told apart"
            if len(names) > 1
            else f"the parameter {names[0]} has no effect on the means"
        )
        moved = example_points.jitter(first.point, np.random.default_rng(0), 0.1)
        beside = self.at(np.clip(moved, self.low, self.high))
        if self._confounded(beside if np.isfinite(beside.cost) else first):
            return InputError(
                f"At `start`, around it and at the end of the search, {cause}. Fix or drop one "
                "parameter or, if the model is only flat there, try another `start`."
            )
        return ConvergenceError(
            f"Least squares ran to {where}, where {cause}. The data may call for a simpler "
            "model; if not, try another `start`, or `bounds`."
        )
