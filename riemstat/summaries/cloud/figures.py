"""A picture of a cloud, in up to three of the points' own coordinates, or as landmarks."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.periods import nearest
from riemstat.plotting import landmarks, space
from riemstat.plotting.periodic import cut_at_seams
from riemstat.results.scene import choose_axes, holds_landmarks, periods_of
from riemstat.summaries.cloud.nodes import Coordinates, Nodes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_GEODESICS = 12
_LEGEND_DOT = 30


def are_landmarks(nodes: Nodes) -> bool:
    """Tell whether a cloud is one of shapes."""
    return nodes.manifold is not None and holds_landmarks(compile_geometry(nodes.manifold))


class CloudFigure:
    """Labelled axes. The methods take whole, flattened points, and draw the `shown` coordinates.

    `shown` has a row for each dot that a point is drawn as: one, or for a shape one a landmark.
    """

    def __init__(self, nodes: Nodes, coordinates: Coordinates, ax: "Axes | None") -> None:
        self.nodes, self._periods = nodes, periods_of(nodes.manifold, len(nodes.labels))
        self._shows_shapes = coordinates is None and are_landmarks(nodes)
        if self._shows_shapes:
            self.shown = np.arange(len(nodes.labels)).reshape(nodes.shape)
            labels = landmarks.axis_labels(nodes.shape[1])
        else:
            self.shown = np.array([choose_axes(nodes.points, nodes.labels, coordinates)])
            labels = [nodes.labels[at] for at in self.shown[0]]
        self.ax = space.make_axes(labels, ax)

    def draw_rows(self, values: np.ndarray | None = None, label: str = "") -> None:
        """Draw the sample, coloured by any `values` at the nodes."""
        colour = (
            None if values is None else np.tile(values[self.nodes.node_of_row], len(self.shown))
        )
        space.draw_points(self.ax, self._rows(), colour, label)

    def draw_membership(self, inside: np.ndarray) -> None:
        """Draw the rows that are `inside` a region in one colour, and the rest in another."""
        space.draw_split(self.ax, self._rows(), np.tile(inside, len(self.shown)))

    def draw_marker(self, point: np.ndarray, label: str, marker: str) -> None:
        places = nearest(point, self.nodes.mean, self._periods)[self.shown]
        if not self._shows_shapes:
            space.draw_marker(self.ax, places[0], label, marker)
        else:
            landmarks.draw_shape(self.ax, places, label, marker)

    def draw_box(self, at: list[int], lower: np.ndarray, upper: np.ndarray, label: str) -> None:
        """Draw the bounds on the coordinates `at`, which must hold all that are shown."""
        for number, row in enumerate(self.shown):
            sides = [at.index(each) for each in row]
            space.draw_box(self.ax, lower[sides], upper[sides], label * (number == 0))

    def draw_curves(self, curves: Iterable[np.ndarray], label: str, colour: str) -> None:
        near = [nearest(curve, self.nodes.mean, self._periods) for curve in curves]
        parts = [cut_at_seams(c[:, row], self._periods[row]) for c in near for row in self.shown]
        space.draw_curves(self.ax, parts, label, colour, 0.4 if self._shows_shapes else 0.9)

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
        """Set the axes, and add the legend."""
        space.tick_angles(self.ax, self._periods[self.shown[0]])
        if self._shows_shapes:
            landmarks.keep_proportions(self.ax)
        corner = "best" if self._shows_shapes and self.ax.name != "3d" else "upper left"
        for handle in self.ax.legend(loc=corner, fontsize="small").legend_handles:
            # The cloud's own dots are too small to show their colour in a legend.
            if hasattr(handle, "set_sizes"):
                handle.set_sizes(np.maximum(handle.get_sizes(), _LEGEND_DOT))
        return self.ax.figure

    def _rows(self) -> np.ndarray:
        rows = self.nodes.points[self.nodes.node_of_row]
        return np.concatenate([rows[:, each] for each in self.shown])
