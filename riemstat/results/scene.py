"""Points on a manifold, brought down to at most three coordinates and drawn."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from riemstat.errors import ConvergenceError, InputError
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.orbits import average_of
from riemstat.geometry.points import embed_rows
from riemstat.plotting import landmarks
from riemstat.plotting.mesh import surface_mesh
from riemstat.plotting.periodic import draw_rose
from riemstat.plotting.space import draw_mesh, draw_points, make_axes, tick_angles

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_FAILED_CALLS = 300


def plot_scene(
    points: np.ndarray,
    manifold: Manifold | None,
    labels: Sequence[str],
    *,
    coordinates: Sequence[int | str] | None = None,
    colour: np.ndarray | None = None,
    colour_label: str = "",
    ax: Any = None,
) -> "Figure":
    """Scatter aligned `points`, of shape (N, *shape), over the surface that they lie on."""
    if coordinates is None and manifold is not None and holds_landmarks(compile_geometry(manifold)):
        return _plot_landmarks(points, manifold, ax)
    flat = points.reshape(len(points), -1)
    embedded, periods = embed_rows(manifold, flat), periods_of(manifold, flat.shape[1])
    if embedded is not flat:
        periods = periods_of(None, embedded.shape[1])
        labels = [f"embedded[{axis}]" for axis in range(embedded.shape[1])]
    shown = choose_axes(embedded, labels, coordinates)
    has_angle = np.isfinite(periods[shown]).any()
    if has_angle and len(shown) == 1 and (ax is None or ax.name == "polar"):
        ax = _polar_axes() if ax is None else ax
        draw_rose(ax, flat[:, shown[0]], periods[shown[0]], labels[shown[0]])
        return ax.figure
    ax = make_axes([labels[axis] for axis in shown], ax)
    is_in_space = embedded.shape[1] == len(shown) == 3 and not has_angle
    if manifold is not None and manifold.dim == 2 and is_in_space:
        project = _Projector(manifold, compile_geometry(manifold).ambient_shape)
        draw_mesh(ax, surface_mesh(embedded, project)[:, :, shown])
    draw_points(ax, embedded[:, shown], colour, colour_label)
    tick_angles(ax, periods[shown])
    return ax.figure


def has_picture(manifold: Manifold | None, size: int) -> bool:
    """Tell whether a scene shows all of a point that has this many entries, and is no mere line."""
    if size == 1:
        return bool(np.isfinite(periods_of(manifold, size)[0]))
    return size <= 3 or (manifold is not None and holds_landmarks(compile_geometry(manifold)))


def holds_landmarks(geometry: CompiledGeometry) -> bool:
    """Tell whether points are shapes: orbits of some landmarks in the plane or in space."""
    return geometry.is_quotient and geometry.shape[1:] in ((2,), (3,))


def periods_of(manifold: Manifold | None, size: int) -> np.ndarray:
    """Return a period or infinity for each entry of a flat point."""
    periods = () if manifold is None else compile_geometry(manifold).flat_periods
    return np.array(periods) if periods else np.full(size, np.inf)


def _plot_landmarks(points: np.ndarray, manifold: Manifold, ax: "Axes | None") -> "Figure":
    axes = make_axes(landmarks.axis_labels(points.shape[2]), ax)
    landmarks.draw_clouds(axes, points)
    mean = average_of(compile_geometry(manifold), points[:, None])[0]
    landmarks.draw_shape(axes, mean, "mean shape")
    landmarks.keep_proportions(axes)
    axes.legend(loc="upper left" if axes.name == "3d" else "best", fontsize="small")
    return axes.figure


def _polar_axes() -> "Axes":
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(5.5, 5.5), layout="constrained").add_subplot(projection="polar")


def find_coordinates(coordinates: Any, labels: Sequence[str]) -> list[int]:
    """Positions of `coordinates`, each a label or an index."""
    many = np.ndim(coordinates) > 0
    found = []
    for entry in coordinates if many else [coordinates]:
        is_index = isinstance(entry, int | np.integer) and not isinstance(entry, bool)
        if isinstance(entry, str) and entry in labels:
            found.append(labels.index(entry))
        elif is_index and -len(labels) <= entry < len(labels):
            found.append(int(entry) % len(labels))
        else:
            raise InputError(
                f"coordinates has {entry!r}, which is neither an index below {len(labels)} nor "
                f"one of {', '.join(map(repr, labels[:20]))}."
            )
    if not found or len(set(found)) < len(found):
        raise InputError(f"coordinates must name one or more, once each; got {coordinates!r}.")
    return found


def choose_axes(values: np.ndarray, labels: Sequence[str], coordinates: Any) -> list[int]:
    """The columns to plot: those asked for, or the three distinct ones that vary most."""
    if coordinates is not None:
        shown = find_coordinates(coordinates, labels)
        if len(shown) > 3:
            raise InputError(f"coordinates has {len(shown)} entries; a plot shows at most three.")
        return shown
    if values.shape[1] <= 3:
        return list(range(values.shape[1]))
    shown = []
    for axis in np.argsort(-values.std(axis=0), kind="stable"):
        # A symmetric matrix holds each entry twice.
        if not any(np.allclose(values[:, axis], values[:, other], 1e-12, 0) for other in shown):
            shown.append(int(axis))
        if len(shown) == 3:
            break
    return sorted(shown)


class _Projector:
    """Nearest points in ambient space, with NaN where there is none: a picture may have holes."""

    def __init__(self, manifold: Manifold, ambient_shape: tuple[int, ...]) -> None:
        self.manifold, self.ambient_shape, self.failed_calls = manifold, ambient_shape, 0

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        if self.failed_calls < _MAX_FAILED_CALLS:
            try:
                nearest = self.manifold.projection(vectors.reshape(-1, *self.ambient_shape))
                return embed_rows(self.manifold, nearest.reshape(len(vectors), -1))
            except (InputError, ConvergenceError, NotImplementedError):
                self.failed_calls += 1
            if len(vectors) > 1:
                return np.concatenate([self(half) for half in np.array_split(vectors, 2)])
        return np.full(vectors.shape, np.nan)
