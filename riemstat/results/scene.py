"""Points on a manifold, brought down to at most three coordinates and drawn."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from riemstat.errors import ConvergenceError, InputError
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.points import embed_rows
from riemstat.plotting.mesh import surface_mesh
from riemstat.plotting.space import draw_mesh, draw_points, make_axes

if TYPE_CHECKING:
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
    """Scatter `points`, of shape (N, *shape), over the surface that they lie on."""
    flat = points.reshape(len(points), -1)
    embedded = embed_rows(manifold, flat)
    if embedded is not flat:
        labels = [f"embedded[{axis}]" for axis in range(embedded.shape[1])]
    shown = choose_axes(embedded, labels, coordinates)
    ax = make_axes([labels[axis] for axis in shown], ax)
    if manifold is not None and manifold.dim == 2 and embedded.shape[1] == len(shown) == 3:
        project = _Projector(manifold, compile_geometry(manifold).ambient_shape)
        draw_mesh(ax, surface_mesh(embedded, project)[:, :, shown])
    draw_points(ax, embedded[:, shown], colour, colour_label)
    return ax.figure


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
