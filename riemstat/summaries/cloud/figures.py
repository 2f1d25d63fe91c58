"""A picture of a cloud, in up to three of the points' own coordinates."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from riemstat.plotting import space
from riemstat.results.scene import choose_axes
from riemstat.summaries.cloud.nodes import Coordinates, Nodes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_GEODESICS = 12
_LEGEND_DOT = 30


class CloudFigure:
    """Labelled axes. The methods take whole, flattened points, and draw the `shown` coordinates."""

    def __init__(self, nodes: Nodes, coordinates: Coordinates, ax: "Axes | None") -> None:
        self.nodes = nodes
        self.shown = choose_axes(nodes.points, nodes.labels, coordinates)
        self.ax = space.make_axes([nodes.labels[at] for at in self.shown], ax)

    def draw_rows(self, values: np.ndarray | None = None, label: str = "") -> None:
        """Draw the sample, coloured by any `values` at the nodes."""
        colour = None if values is None else values[self.nodes.node_of_row]
        space.draw_points(self.ax, self._rows(), colour, label)

    def draw_membership(self, inside: np.ndarray) -> None:
        """Draw the rows that are `inside` a region in one colour, and the rest in another."""
        space.draw_split(self.ax, self._rows(), inside)

    def draw_marker(self, point: np.ndarray, label: str, marker: str) -> None:
        space.draw_marker(self.ax, point[self.shown], label, marker)

    def draw_curves(self, curves: Iterable[np.ndarray], label: str, colour: str) -> None:
        space.draw_curves(self.ax, [curve[:, self.shown] for curve in curves], label, colour)

    def draw_geodesics(self, curve_to: Callable[[int], np.ndarray]) -> None:
        """To nodes spread over the cloud: each is the farthest from those chosen before it."""
        points = self.nodes.points
        gaps, curves = np.sum((points - self.nodes.mean) ** 2, axis=1), []
        for _ in range(min(_GEODESICS, len(points))):
            target = int(np.argmax(gaps))
            curves.append(curve_to(target))
            gaps = np.minimum(gaps, np.sum((points - points[target]) ** 2, axis=1))
        self.draw_curves(curves, "geodesics", "0.15")

    def finish(self) -> "Figure":
        """Add the legend."""
        for handle in self.ax.legend(loc="upper left", fontsize="small").legend_handles:
            # The cloud's own dots are too small to show their colour in a legend.
            if hasattr(handle, "set_sizes"):
                handle.set_sizes(np.maximum(handle.get_sizes(), _LEGEND_DOT))
        return self.ax.figure

    def _rows(self) -> np.ndarray:
        return self.nodes.points[self.nodes.node_of_row][:, self.shown]
