"""Simultaneous credibility intervals: Gallant's (20)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from riemstat._validation import as_float_array, as_level, require_finite
from riemstat.errors import InputError
from riemstat.results.scene import choose_axes, find_coordinates
from riemstat.summaries.cloud.figures import CloudFigure, are_landmarks
from riemstat.summaries.cloud.nodes import ROUNDING, Coordinates, Nodes
from riemstat.summaries.cloud.offsets import GeodesicOffsets

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLLAPSED = 1e-10  # a standard deviation, over the coordinate's greatest deviation


@dataclass(frozen=True, eq=False, repr=False)
class Rectangle:
    """Intervals that hold at once with probability `level`. Made by `Scale.rectangle`.

    Attributes
    ----------
    center, lower, upper : ndarray, shape (len(labels),)
    tau : float
        Each interval's half-width, in standard deviations.
    level : float
    estimator : str
    labels : list of str
    coordinates : list of int
        Where the bounded coordinates lie in a flattened point.

    Examples
    --------
    >>> import numpy as np
    >>> import riemstat as rs
    >>> points = np.random.default_rng(0).standard_normal((1000, 2))
    >>> box = rs.scale(points).rectangle(0.9)
    >>> float(box.contains(points).mean())
    0.9
    """

    center: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    tau: float
    level: float
    estimator: str
    labels: list[str]
    coordinates: list[int]
    _offsets: GeodesicOffsets

    def __repr__(self) -> str:
        table = self.table().to_string(max_rows=30, float_format="{:.5g}".format)
        options = f"level={self.level:g}, estimator={self.estimator!r}, tau={self.tau:.4g}"
        return f"Rectangle({options})\n{table}"

    def contains(self, points: ArrayLike) -> np.ndarray:
        """Return whether each of the whole `points`, of shape (..., *shape), is inside."""
        array, nodes = as_float_array(points, "points"), self._offsets.nodes
        leading = array.shape[: array.ndim - len(nodes.shape)]
        if array.shape[len(leading) :] != nodes.shape:
            raise InputError(f"`points` must end in the shape {nodes.shape}, not {array.shape}.")
        require_finite(array, "points", len(nodes.shape))
        flat = array.reshape(*leading, len(nodes.labels))
        values = nodes.aligned(flat, self._offsets.centre)[..., self.coordinates]
        return np.all((self.lower <= values) & (values <= self.upper), axis=-1)

    def table(self) -> "pd.DataFrame":
        """Return `lower`, `center` and `upper` as a DataFrame."""
        import pandas as pd

        columns = {"lower": self.lower, "center": self.center, "upper": self.upper}
        return pd.DataFrame(columns, index=self.labels)

    def plot(self, coordinates: Coordinates = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the rectangle over the sample, in up to three of its `coordinates`."""
        return plot_scale(self._offsets, self, coordinates, ax)


def smallest_cover(nodes: Nodes, scores: np.ndarray, level: float) -> float:
    """The smallest bound on the nodes' `scores` that takes in `level` of the rows."""
    order = np.argsort(scores)
    rows = np.cumsum(nodes.counts[order])
    return float(scores[order[np.searchsorted(rows, level * rows[-1] * (1 - 1e-14))]])


def fit_rectangle(
    offsets: GeodesicOffsets, sd: np.ndarray, chosen: list[int], level: float, estimator: str
) -> Rectangle:
    nodes, level = offsets.nodes, as_level(level)
    centre, sd, constant = offsets.centre[chosen], sd[chosen], nodes.constant[chosen]
    labels = [nodes.labels[at] for at in chosen]
    gaps = np.abs(nodes.points[:, chosen] - centre)
    if (collapsed := ~constant & (sd <= _COLLAPSED * gaps.max(axis=0))).any():
        raise InputError(
            f"Under estimator={estimator!r}, {labels[np.argmax(collapsed)]} has no spread although "
            f"it varies: it is normal to the surface at the mean. Use estimator='me', or leave "
            f"it out of `coordinates`."
        )
    tau = smallest_cover(nodes, (gaps / np.where(constant, np.inf, sd)).max(axis=1), level)
    # The last term keeps the row that defines τ inside, whichever way the sums round.
    half = np.where(constant, gaps.max(axis=0), tau * sd)
    half += np.where(constant, ROUNDING, 4 * np.finfo(float).eps) * (np.abs(centre) + half)
    return Rectangle(
        centre, centre - half, centre + half, tau, level, estimator, labels, chosen, offsets
    )


def plot_scale(
    offsets: GeodesicOffsets, box: Rectangle | None, coordinates: Coordinates, ax: "Axes | None"
) -> "Figure":
    """Draw the sample, both means, some geodesics and any rectangle."""
    nodes = offsets.nodes
    shows_shapes = coordinates is None and are_landmarks(nodes)
    if box is not None and not (shows_shapes and len(box.coordinates) == len(nodes.labels)):
        if coordinates is not None:
            coordinates = [nodes.labels[at] for at in find_coordinates(coordinates, nodes.labels)]
        sides = choose_axes(nodes.points[:, box.coordinates], box.labels, coordinates)
        coordinates = [box.coordinates[side] for side in sides]
    figure = CloudFigure(nodes, coordinates, ax)
    figure.draw_rows()
    figure.draw_geodesics(offsets.curve)
    if box is not None:
        figure.draw_box(box.coordinates, box.lower, box.upper, f"{100 * box.level:g}% rectangle")
    figure.draw_marker(offsets.centre, "intrinsic mean", "o")
    figure.draw_marker(nodes.mean, "extrinsic mean", "X")
    return figure.finish()
