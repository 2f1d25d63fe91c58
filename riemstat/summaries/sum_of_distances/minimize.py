"""The lowest minimum of a sum of distances, or an error or a warning that says what is amiss."""

from typing import NamedTuple

import numpy as np

from riemstat._validation import as_count
from riemstat.errors import ConvergenceError, ConvergenceWarning, NonUniqueWarning, _warn
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import as_written, compile_geometry, verify_geometry
from riemstat.geometry.manifold import Manifold
from riemstat.optimization.lbfgs import is_at_rounding
from riemstat.optimization.objective import is_no_higher
from riemstat.summaries.sum_of_distances.objective import TIED, Center, SumOfDistances
from riemstat.summaries.sum_of_distances.search import TOLERANCE, local_minima
from riemstat.summaries.sum_of_distances.small_mean import small_mean

_MOST_ITERATIONS = 1000


class Minimum(NamedTuple):
    """Where `minimize` ended. Repeated rows may have been merged into one point."""

    center: Center
    converged: bool
    weights: np.ndarray  # of the points; they sum to one
    point_of_row: np.ndarray


def minimize(
    formula: type[SumOfDistances],
    manifold: Manifold,
    rows: np.ndarray,
    weights: np.ndarray,
    max_iterations: int | None = None,
    *,
    needs_logs: bool = True,
    warns: bool = True,
) -> Minimum:
    """Minimize an objective on checked points with positive weights. `warns` is for ties."""
    name, iterations = formula.name, _MOST_ITERATIONS
    if max_iterations is not None:
        iterations = as_count(max_iterations, "max_iterations")
    geometry = compile_geometry(manifold)
    points, weights, point_of_row = _merge_repeats(geometry, rows, weights)
    objective = formula(
        geometry, points, weights / weights.sum(), as_written(manifold, "rough_mean")
    )

    quick = None if needs_logs else small_mean(objective, TOLERANCE, iterations)
    minima = local_minima(objective, iterations) if quick is None else [quick]
    if not minima:
        raise ConvergenceError(
            f"No Fréchet {name} was found, since some of the points could not be joined by a "
            f"geodesic of {manifold!r}. They may lie in separate pieces of it."
        )
    middle = objective.middle_of_tie(minima[0])
    best = middle or minima[0]
    verify_geometry(geometry, best.point)
    converged = best.gradient_norm <= TOLERANCE or is_at_rounding(objective, best)
    if not converged:
        problem = (
            f"The Fréchet {name} did not converge: its gradient norm is {best.gradient_norm:.2g}."
        )
        if max_iterations is None:
            raise ConvergenceError(
                f"{problem} It may lie outside the support of {manifold!r}; or `exp` and `log` "
                "may be inexact, which `check_manifold` would show."
            )
        _warn(f"{problem} Raise `max_iterations`.", ConvergenceWarning)
    elif warns and (middle or (len(minima) > 1 and is_no_higher(minima[1], best, within=TIED))):
        which = "the middle of a stretch of geodesic" if middle else "one of several points"
        _warn(
            f"The Fréchet {name} is not unique: this is {which}, all equally good.",
            NonUniqueWarning,
        )
    return Minimum(best, bool(converged), objective.weights, point_of_row)


def _merge_repeats(
    geometry: CompiledGeometry, rows: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return points, weights and each row's point, so that no derived `log` is paid for twice."""
    if geometry.has_closed_form("log"):
        return rows, weights, np.arange(len(rows))
    points, point_of_row = np.unique(rows + 0.0, axis=0, return_inverse=True)  # -0.0 becomes 0.0
    return points, np.bincount(point_of_row.ravel(), weights), point_of_row.ravel()
