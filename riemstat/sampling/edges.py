"""The warnings about chains that meet an edge of the manifold."""

import numpy as np

from riemstat.errors import ConvergenceWarning, PerformanceWarning, _warn
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.points import contains
from riemstat.geometry.sampling_coordinates import ChartCoordinates
from riemstat.results.draws import Draws
from riemstat.results.mixing import measure_mixing
from riemstat.results.variables import as_columns
from riemstat.sampling.target import Target

_TRIED = 2000  # draws
_NUDGE, _UNDERFLOW = 1e-13, 1e-290
_LOST_SHARE = 0.005
_HEMMED_IN = 0.25  # the share of trajectories that end at an edge
_WASTEFUL = 0.05  # effective draws for each trajectory


def warn_of_rounding_at_edge(geometry: CompiledGeometry, points: np.ndarray) -> None:
    """Warn if draws come so near an edge that the mass still nearer is lost to rounding."""
    points = points[:: 1 + len(points) // _TRIED]
    signs = np.random.default_rng(0).choice([-1, 1], points.shape)
    nudges = signs * (_NUDGE * np.abs(points) + _UNDERFLOW)
    is_clear = contains(geometry, points + nudges) & contains(geometry, points - nudges)
    if (share := 1 - is_clear.mean()) > _LOST_SHARE:
        _warn(
            f"{share:.1%} of the draws are within rounding of the manifold's edge. The mass that "
            "lies nearer still has no floating-point value, and is left out. If the law does have "
            "mass there, write its density in a logit or a logarithm, on rs.Euclidean.",
            ConvergenceWarning,
        )


def warn_of_simple_bounds(target: Target, draws: Draws) -> None:
    """Name the type to use, if trajectories are wasted on an edge that it would not have."""
    moves = draws.moves or 0
    if draws.method != "hamiltonian" or draws.failures["support"] <= _HEMMED_IN * moves:
        return
    ess = measure_mixing(as_columns(draws.points)).ess
    if np.any(ess < _WASTEFUL * moves) and (kind := _type_of(target, np.asarray(draws))):
        _warn(
            f"{draws.failures['support'] / moves:.0%} of the trajectories ended at the edge of the "
            f"support, which slows the sampler. Use {kind}, alone or in an rs.Product: there, the "
            "sampler meets no edge.",
            PerformanceWarning,
        )


def _type_of(target: Target, points: np.ndarray) -> str | None:
    if isinstance(target.compiled.coordinates, ChartCoordinates):
        return None
    geometry = target.compiled.geometry
    rows = points.reshape(len(points), -1)
    size, n = rows.shape[1], round(rows.shape[1] ** 0.5)
    if geometry.codim == 1 and np.allclose(rows.sum(axis=1), 1) and rows.min() > 0:
        return f"rs.Simplex({size})"
    if size == n * n and geometry.dim == n * (n - 1) // 2 and np.allclose(rows[:, :: n + 1], 1):
        return f"rs.Correlation({n})"
    if geometry.codim:
        return None
    if size > 1 and np.all(np.diff(rows) > 0) and np.any(rows[:, :-1].max(0) > rows[:, 1:].min(0)):
        return f"rs.Ordered({size})"
    # Only a box holds every mixture of its points' entries.
    mixed = np.random.default_rng(0).permuted(rows, axis=0)[:_TRIED].reshape(-1, *geometry.shape)
    states, _ = target.evaluate(target.positions(mixed), with_gradient=True)
    return None if states.failure.any() else "rs.Positive or rs.Interval"
