"""The mode and the region of highest density: Gallant's (21) to (23)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from riemstat._validation import as_choice, as_level
from riemstat.errors import ConvergenceWarning, InputError, _warn
from riemstat.summaries.cloud.figures import CloudFigure
from riemstat.summaries.cloud.nodes import Coordinates, Nodes, row_dots
from riemstat.summaries.cloud.offsets import GeodesicOffsets
from riemstat.summaries.regions.rectangle import smallest_cover

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MIN_EFFECTIVE_ROWS = 20
_MOST_EXCESS = 0.01  # of the region's share over `level`, beyond one node's weight
_SOLVER_ERROR = 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class DensityRegion:
    """The part of the surface where the density is highest. Made by `Scale.highest_density`.

    Attributes
    ----------
    threshold : float
        The region is where the log density is at least this.
    inside : ndarray of bool, shape (N,)
    inside_ellipsoid : ndarray of bool, shape (N,)
        The rows within the ellipsoid of V_IC that holds the same share.
    area_ratio : float
        The surface's area within the ellipsoid, over the region's area: at least 1, and near 1
        if the ellipsoid is a good summary.
    level : float

    Examples
    --------
    >>> import numpy as np
    >>> import riemstat as rs
    >>> points = np.random.default_rng(0).standard_normal((2000, 2))
    >>> s = rs.scale(points, log_density=-np.sum(points**2, axis=1) / 2)
    >>> round(s.highest_density(0.9).area_ratio, 1)
    1.0
    """

    threshold: float
    inside: np.ndarray
    inside_ellipsoid: np.ndarray
    area_ratio: float
    level: float
    _offsets: GeodesicOffsets

    def __repr__(self) -> str:
        return (
            f"DensityRegion(level={self.level:g}, threshold={self.threshold:.6g}, "
            f"area_ratio={self.area_ratio:.3g})"
        )

    def plot(self, coordinates: Coordinates = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the rows inside and outside the region, in up to three `coordinates`."""
        figure = CloudFigure(self._offsets.nodes, coordinates, ax)
        figure.draw_membership(self.inside)
        figure.draw_marker(self._offsets.centre, "intrinsic mean", "o")
        figure.draw_marker(mode_of(self._offsets.nodes), "mode", "^")
        return figure.finish()


def mode_of(nodes: Nodes) -> np.ndarray:
    return nodes.points[np.argmax(_log_density(nodes))].copy()


def density_region(offsets: GeodesicOffsets, level: float, center: str) -> DensityRegion:
    nodes, level = offsets.nodes, as_level(level)
    log_density = _log_density(nodes)
    at_mean = as_choice(center, "center", ("mean", "mode")) == "mean"
    threshold = -smallest_cover(nodes, -log_density, level)
    inside = log_density >= threshold
    if (share := nodes.weights @ inside) > level + nodes.weights.max() + _MOST_EXCESS:
        raise InputError(
            f"The log density is flat at the edge of the region, so none holds {level:g} of the "
            f"sample; the nearest holds {share:.3g}. Use `rectangle` instead."
        )
    radii = _squared_radii(offsets, offsets.centre if at_mean else mode_of(nodes))
    in_ellipsoid = radii <= smallest_cover(nodes, radii, level)

    # Each row stands for an area of 1 / density. The constant cancels in the ratio.
    lowest = log_density[inside | in_ellipsoid].min()
    areas = nodes.counts * np.exp(np.minimum(lowest - log_density, 0))
    effective = areas[in_ellipsoid].sum() ** 2 / np.sum(areas[in_ellipsoid] ** 2)
    if effective < _MIN_EFFECTIVE_ROWS:
        _warn(
            f"The ellipsoid's area rests on about {effective:.0f} points of low density, so "
            f"`area_ratio` is rough, and more likely too small than too large. Add points.",
            ConvergenceWarning,
        )
    ratio = float(areas[in_ellipsoid].sum() / areas[inside].sum())
    rows = nodes.node_of_row
    return DensityRegion(threshold, inside[rows], in_ellipsoid[rows], ratio, level, offsets)


def _squared_radii(offsets: GeodesicOffsets, centre: np.ndarray) -> np.ndarray:
    """The quadratic form of V_IC's inverse, within the span of the sample."""
    nodes, varying = offsets.nodes, ~offsets.nodes.constant
    weighted = np.sqrt(nodes.weights)[:, None] * (nodes.points - offsets.centre)[:, varying]
    units = np.linalg.norm(weighted, axis=0)
    _, values, axes = np.linalg.svd(weighted / units, full_matrices=False)
    # A linear constraint leaves a direction with nothing in it but the solver's error.
    kept = values > _SOLVER_ERROR * values[0]
    whitened = ((nodes.points - centre)[:, varying] / units) @ axes[kept].T / values[kept]
    return row_dots(whitened, whitened)


def _log_density(nodes: Nodes) -> np.ndarray:
    if nodes.log_density is None:
        raise InputError("This needs the rows' log density. Pass `log_density` to `scale`.")
    if not (finite := np.isfinite(nodes.log_density)).all():
        row = nodes.first_row[~finite].min()
        raise InputError(f"row {row} of `log_density` is not finite. Drop that row.")
    return nodes.log_density
