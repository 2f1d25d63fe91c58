"""A rectangle in the tangent plane, carried to the surface by polynomial regression."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from riemstat._validation import as_count, as_float_array, as_level, require_finite, require_memory
from riemstat.errors import InputError
from riemstat.summaries.cloud.figures import CloudFigure
from riemstat.summaries.cloud.nodes import Coordinates, row_dots
from riemstat.summaries.cloud.offsets import GeodesicOffsets
from riemstat.summaries.regions.rectangle import smallest_cover

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_DEFAULT_TERMS = 250
_UNUSED = 1e-13  # an axis's standard deviation, over the largest


@dataclass(frozen=True, eq=False, repr=False)
class ChartRectangle:
    """A credibility rectangle on the tangent chart. Made by `Scale.chart_rectangle`.

    The chart's origin is the intrinsic mean, and its axes are the sample's principal axes there.

    Attributes
    ----------
    half_widths : ndarray, shape (dim,)
        `tau` standard deviations along each axis.
    basis : ndarray, shape (dim, *shape)
        The axes, as orthonormal tangent vectors.
    chart : ndarray, shape (N, dim)
        Each row's place on the chart.
    inside : ndarray of bool, shape (N,)
    tau, level : float
    degree : int
        Of the polynomial from the chart to the surface.
    residual : float
        That polynomial's root mean square error on the rows inside, as a share of their spread.

    Examples
    --------
    >>> import numpy as np
    >>> import riemstat as rs
    >>> angles = np.linspace(-1, 1, 201)
    >>> arc = rs.scale(np.column_stack([np.cos(angles), np.sin(angles)])).chart_rectangle(0.9)
    >>> arc.half_widths.round(2), arc.to_manifold(arc.half_widths).round(2)
    (array([0.9]), array([0.62, 0.78]))
    """

    half_widths: np.ndarray
    basis: np.ndarray
    chart: np.ndarray
    inside: np.ndarray
    tau: float
    level: float
    degree: int
    residual: float
    _coefficients: np.ndarray
    _scales: np.ndarray
    _offsets: GeodesicOffsets

    def __repr__(self) -> str:
        widths = np.array2string(self.half_widths, precision=4, separator=", ")
        return (
            f"ChartRectangle(level={self.level:g}, tau={self.tau:.4g}, half_widths={widths}, "
            f"degree={self.degree}, residual={self.residual:.2g})"
        )

    def to_manifold(self, chart: ArrayLike) -> np.ndarray:
        """Map places on the chart, of shape (..., dim), to points, of shape (..., *shape).

        These are the polynomial's values: near the surface inside the rectangle, within about
        `residual`, and not to be trusted outside it.
        """
        chart, dim = as_float_array(chart, "chart"), len(self.basis)
        if chart.shape[-1:] != (dim,):
            raise InputError(f"`chart` must have shape (..., {dim}), not {chart.shape}.")
        require_finite(chart, "chart", 1)
        deviations = _monomials(chart / self._scales, self.degree) @ self._coefficients
        return self._offsets.nodes.shaped(self._offsets.centre + deviations)

    def plot(self, coordinates: Coordinates = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the sample and the image of the rectangle's slice along its two longest axes."""
        figure = CloudFigure(self._offsets.nodes, coordinates, ax)
        figure.draw_membership(self.inside)
        lines, along = np.meshgrid(np.linspace(-1, 1, 7), np.linspace(-1, 1, 41), indexing="ij")
        grid = np.concatenate([np.stack([along, lines], -1), np.stack([lines, along], -1)])
        images = self.to_manifold(grid @ np.eye(2, len(self.basis)) * self.half_widths)
        label = f"{100 * self.level:g}% rectangle on the chart"
        figure.draw_curves(images.reshape(*grid.shape[:2], -1), label, "C3")
        return figure.finish()


def chart_rectangle(offsets: GeodesicOffsets, level: float, degree: int | None) -> ChartRectangle:
    nodes, level = offsets.nodes, as_level(level)
    roots = np.sqrt(nodes.weights)[:, None]
    _, sd, axes = np.linalg.svd(roots * offsets.chart, full_matrices=False)
    basis = axes @ offsets.frame
    signs = np.sign(basis[np.arange(len(basis)), np.abs(basis).argmax(axis=1)])[:, None]
    chart = offsets.chart @ (signs * axes).T
    # Along an axis that the sample does not use there is only rounding, which must not count.
    units = np.where(sd > _UNUSED * sd[0], sd, np.inf)
    scores = np.abs(chart / units).max(axis=1)
    tau = smallest_cover(nodes, scores, level)
    inside = scores <= tau

    degree = _choose_degree(degree, len(basis), int(inside.sum()))
    terms = roots[inside] * _monomials(chart[inside] / units, degree)
    deviations = roots[inside] * (nodes.points[inside] - offsets.centre)
    coefficients = np.linalg.lstsq(terms, deviations)[0]
    errors = deviations - terms @ coefficients
    spread = max(row_dots(deviations, deviations).sum(), np.finfo(float).tiny)
    return ChartRectangle(
        half_widths=tau * sd,
        basis=nodes.shaped(signs * basis),
        chart=chart[nodes.node_of_row],
        inside=inside[nodes.node_of_row],
        tau=tau,
        level=level,
        degree=degree,
        residual=float(np.sqrt(row_dots(errors, errors).sum() / spread)),
        _coefficients=coefficients,
        _scales=units,
        _offsets=offsets,
    )


def _choose_degree(degree: int | None, dim: int, count: int) -> int:
    if degree is None:
        most = min(count / 10, _MAX_DEFAULT_TERMS)
        degree = next((power for power in (5, 4, 3, 2) if comb(dim + power, dim) <= most), 1)
    degree = as_count(degree, "degree")
    terms = comb(dim + degree, dim)
    if terms > count:
        raise InputError(
            f"A polynomial of `degree` {degree} in {dim} dimensions has {terms:,} terms, but the "
            f"rectangle holds {count:,} distinct points. Lower `degree`, or add points."
        )
    require_memory(24.0 * terms * count, f"A regression on {terms:,} terms", "Lower `degree`.")
    return degree


def _monomials(chart: np.ndarray, degree: int) -> np.ndarray:
    factors = np.concatenate([np.ones_like(chart[..., :1]), chart], axis=-1)
    choices = combinations_with_replacement(range(factors.shape[-1]), degree)
    return np.stack([factors[..., list(choice)].prod(axis=-1) for choice in choices], axis=-1)
