"""Pictures of a cloud with its geodesics and regions, in the points' own coordinates."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from riemstat.plotting.space import (
    draw_box,
    draw_curves,
    draw_marker,
    draw_points,
    draw_split,
    make_axes,
)
from riemstat.results.scene import choose_axes, find_coordinates
from riemstat.summaries.cloud.nodes import Nodes
from riemstat.summaries.cloud.shortest_paths import Paths
from riemstat.summaries.regions.highest_density import DensityRegion, mode_of
from riemstat.summaries.scale.offsets import Layout

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from riemstat.summaries.regions.chart_rectangle import ChartRectangle
    from riemstat.summaries.regions.rectangle import Rectangle

_GEODESICS = 12


def plot_paths(paths: Paths, coordinates: Any, ax: Any) -> "Figure":
    nodes = paths.nodes
    shown, ax = _begin(nodes, coordinates, ax)
    rows = nodes.node_of_row
    draw_points(ax, nodes.points[rows][:, shown], paths.lengths[rows], "distance")
    _draw_geodesics(ax, nodes, paths.curve, shown)
    draw_marker(ax, nodes.points[paths.source, shown], "source", "o")
    return _finish(ax)


def plot_scale(layout: Layout, box: "Rectangle | None", coordinates: Any, ax: Any) -> "Figure":
    nodes = layout.nodes
    if box is not None:
        if coordinates is not None:
            coordinates = [nodes.labels[at] for at in find_coordinates(coordinates, nodes.labels)]
        sides = choose_axes(nodes.points[:, box.coordinates], box.labels, coordinates)
        coordinates = [box.coordinates[side] for side in sides]
    shown, ax = _begin(nodes, coordinates, ax)
    draw_points(ax, nodes.points[nodes.node_of_row][:, shown])
    _draw_geodesics(ax, nodes, layout.curve, shown)
    if box is not None:
        draw_box(ax, box.lower[sides], box.upper[sides], f"{100 * box.level:g}% rectangle")
    draw_marker(ax, layout.centre[shown], "intrinsic mean", "o")
    draw_marker(ax, nodes.mean[shown], "extrinsic mean", "X")
    return _finish(ax)


def plot_chart_rectangle(region: "ChartRectangle", coordinates: Any, ax: Any) -> "Figure":
    shown, ax = _begin(region._layout.nodes, coordinates, ax)
    _draw_membership(ax, region._layout.nodes, region.inside, shown)
    dim = len(region.half_widths)
    lines, along = np.meshgrid(np.linspace(-1, 1, 7), np.linspace(-1, 1, 41), indexing="ij")
    grid = np.concatenate([np.stack([along, lines], axis=-1), np.stack([lines, along], axis=-1)])
    images = region.to_manifold(grid @ np.eye(2, dim) * region.half_widths)
    curves = images.reshape(*grid.shape[:2], -1)[..., shown]
    draw_curves(ax, curves, f"{100 * region.level:g}% rectangle on the chart", "C3")
    return _finish(ax)


def plot_density_region(region: "DensityRegion", coordinates: Any, ax: Any) -> "Figure":
    nodes = region._layout.nodes
    shown, ax = _begin(nodes, coordinates, ax)
    _draw_membership(ax, nodes, region.inside, shown)
    draw_marker(ax, region._layout.centre[shown], "intrinsic mean", "o")
    draw_marker(ax, mode_of(nodes)[shown], "mode", "^")
    return _finish(ax)


def _begin(nodes: Nodes, coordinates: Any, ax: Any) -> tuple[list[int], Any]:
    shown = choose_axes(nodes.points, nodes.labels, coordinates)
    return shown, make_axes([nodes.labels[at] for at in shown], ax)


def _finish(ax: Any) -> "Figure":
    for handle in ax.legend(loc="upper left", fontsize="small").legend_handles:
        # The cloud's own dots are too small to show their colour in a legend.
        if hasattr(handle, "set_sizes"):
            handle.set_sizes(np.maximum(handle.get_sizes(), 30))
    return ax.figure


def _draw_membership(ax: Any, nodes: Nodes, inside: np.ndarray, shown: list[int]) -> None:
    draw_split(ax, nodes.points[nodes.node_of_row][:, shown], inside)


def _draw_geodesics(
    ax: Any, nodes: Nodes, curve: Callable[[int], np.ndarray], shown: list[int]
) -> None:
    """To nodes spread over the cloud: each is the farthest from those chosen before it."""
    gaps, curves = np.sum((nodes.points - nodes.mean) ** 2, axis=1), []
    for _ in range(min(_GEODESICS, len(nodes))):
        target = int(np.argmax(gaps))
        curves.append(curve(target)[:, shown])
        gaps = np.minimum(gaps, np.sum((nodes.points - nodes.points[target]) ** 2, axis=1))
    draw_curves(ax, curves, "geodesics", "0.15")
