"""Pázman's level of regularity, and the bounds that it puts on the error of his density."""

import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from riemstat._validation import as_count, require_memory
from riemstat.errors import InputError
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.parametric import as_bounds
from riemstat.manifolds.mean_value import second_fundamental_form
from riemstat.manifolds.mean_value.curve_fit_adapter import describe, ordered_bounds
from riemstat.manifolds.mean_value.surface import MeanValueSurface
from riemstat.regression import assumption_checks, box_search
from riemstat.regression.density import Chord, chords
from riemstat.regression.inputs import Parameters, require_surface

_OVERLAP = 1e-3  # the share by which a touching ball must be smaller than the radius of curvature


@dataclass(frozen=True, eq=False)
class Regularity:
    """How curved a mean-value surface gets within a box of parameters, as found by a search.

    Attributes
    ----------
    bounds : ndarray, shape (m, 2)
    radius : float
        Pázman's r: the least radius of curvature, in standard deviations; 0 if rank is lost.
    point : ndarray, shape (m,)
        Where it is taken.
    p0 : float
        The probability that the noise is longer than r. The level of regularity is 1 − p0.
    rank_loss : ndarray of shape (m,), or None
        A point at which the parameters cannot be told apart.
    overlap : ndarray of shape (2, m), or None
        Two points at which the surface comes back nearer to itself than its curvature allows.
    reach : float
        The distance from the surface within which the estimate is unique: r, unless it overlaps.
    bound : float
        2 p0: the most by which the density can misstate the probability of a set of `accessible`
        estimates. If the surface overlaps, `reach` takes the place of r in it.
    overall_bound : float
        3 p0, likewise: the same for any set, with the density taken as 0 where not accessible.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> arc = rs.MeanValueSurface(lambda t: 4 * np.array([np.cos(t[0]), np.sin(t[0])]), dim=1)
    >>> round(rs.regularity(arc, [(-2, 2)]).p0, 6)  # exp(-4² / 2)
    0.000335
    """

    bounds: np.ndarray
    radius: float
    point: np.ndarray
    p0: float
    rank_loss: np.ndarray | None
    overlap: np.ndarray | None
    reach: float
    bound: float
    overall_bound: float
    _surface: MeanValueSurface = field(repr=False)

    def __repr__(self) -> str:
        names = self._surface.names
        lines = [f"Regularity(radius={self.radius:.6g}, p0={self.p0:.4g})"]
        if self.rank_loss is not None:
            lines.append(f"Rank is lost at {describe(names, self.rank_loss)}.")
        elif np.isfinite(self.radius):
            lines.append(f"The surface is most curved at {describe(names, self.point)}.")
        if self.overlap is not None:
            first, second = (describe(names, point) for point in self.overlap)
            lines.append(
                f"It comes back near itself, at ({first}) and ({second}), so the estimate is "
                f"unique only within {self.reach:.4g} of it."
            )
        lines.append(
            f"The density's error is at most {self.bound:.3g} on accessible sets, and "
            f"{self.overall_bound:.3g} on any."
            if self.bound < 1
            else "This gives no bound on the density's error."
        )
        return "\n".join(lines)

    def accessible(self, estimate: Parameters, truth: Parameters) -> np.ndarray:
        """Tell whether noise shorter than `reach` can lead from `truth` to `estimate`.

        This is Pázman's region (17), within `bounds`. Shapes: (..., m) twice, giving booleans.
        """

        def is_near(chord: Chord) -> np.ndarray:
            return np.maximum(chord.tangent_squared, chord.normal_squared) < self.reach**2

        return chords(self._surface, estimate, truth, is_near, False)


def regularity(surface: MeanValueSurface, bounds: Any = None, *, points: int = 1024) -> Regularity:
    """Search a box of parameters for the least radius of curvature, lost rank and overlap.

    The radius r is the least, over the box and over directions d, of d′ M d / ‖(I − P) H[d, d]‖,
    for the information M, the projector P on the tangent plane and the second derivatives H of
    the means. Then p0 = Pr(χ²(N) > r²) (Pázman, "Probability distribution of the multivariate
    nonlinear least squares estimates").

    The search tries spread-out points and refines the best, so its minimum is not certified.

    Parameters
    ----------
    surface : MeanValueSurface
        Its covariance is the noise's: after a fit, pass ``fit.surface``.
    bounds : sequence of (low, high), or dict by name, optional
        A finite box, edges included; by default the surface's bounds. The truth should lie well
        inside it.
    points : int
        How many points to try.

    Returns
    -------
    Regularity

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> arc = rs.MeanValueSurface(lambda t: 4 * np.array([np.cos(t[0]), np.sin(t[0])]), dim=1)
    >>> round(rs.regularity(arc, [(-2, 2)]).radius, 9)
    4.0
    """
    from scipy.special import chdtrc

    require_surface(surface)
    box, count = _as_box(surface, bounds), as_count(points, "points", 8)
    require_memory(48.0 * count * surface.dim**4, f"{count:,} points", "Lower `points`.")
    inner = box_search.spread_points(box, count)
    surface = copy.copy(surface)
    surface.bounds, surface.covariance = box, np.array(surface.covariance)
    geometry = compile_geometry(surface, inner[0])
    trials = np.concatenate([inner, box_search.corners(box)])
    bend = second_fundamental_form.bends(geometry, trials)
    _require_defined(surface, inner, bend)

    def radii(rows: np.ndarray) -> np.ndarray:
        found = second_fundamental_form.bends(geometry, rows)
        return np.where(found.is_inside, second_fundamental_form.radii(found), np.inf)

    rank_loss = assumption_checks.find_rank_loss(geometry, box, trials, bend)
    point, radius = box_search.minimize(radii, trials, box) if rank_loss is None else (rank_loss, 0)
    overlap, reach = None, radius
    if radius == 0:
        rank_loss = point
    else:
        pair, touching = assumption_checks.find_overlap(geometry, box, inner)
        if touching < radius * (1 - _OVERLAP):
            overlap, reach = pair, touching
    (observations,) = geometry.ambient_shape
    p0, beyond = map(float, chdtrc(observations, np.square([radius, reach])))
    return Regularity(
        box,
        float(radius),
        point,
        p0,
        rank_loss,
        overlap,
        float(reach),
        2 * beyond,
        3 * beyond,
        surface,
    )


def _as_box(surface: MeanValueSurface, bounds: Any) -> np.ndarray:
    own = as_bounds(surface.bounds, surface.dim)
    box = as_bounds(ordered_bounds(bounds, surface.names), surface.dim)
    box = np.clip(box, own[:, :1], own[:, 1:])
    for name, (low, high) in zip(surface.names, box):
        if not -np.inf < low < high < np.inf:
            raise InputError(
                f"`regularity` needs a finite range within the surface's bounds for each "
                f"parameter, but {name} has ({low:g}, {high:g}). Pass `bounds`."
            )
    return box


def _require_defined(
    surface: MeanValueSurface, inner: np.ndarray, bend: second_fundamental_form.Bend
) -> None:
    is_inside = bend.is_inside[: len(inner)]
    if not is_inside.any():
        raise InputError("No point tried within `bounds` belongs to the surface.")
    is_smooth = np.isfinite(bend.normal).all(axis=(1, 2, 3, 4)) | ~bend.has_full_rank
    for at in np.flatnonzero(is_inside & ~(bend.is_defined & is_smooth)[: len(inner)]):
        raise InputError(
            f"The model or its derivatives are not finite at {describe(surface.names, inner[at])}. "
            "Narrow `bounds` to where the model is defined."
        )
