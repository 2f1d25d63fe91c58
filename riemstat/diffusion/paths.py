"""`Paths`: sample paths at common times."""

import functools
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from riemstat._validation import as_count, as_float_array, as_level
from riemstat.diffusion.alignment import aligned, are_in_orbits, centres_of
from riemstat.errors import InputError
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.orbits import average_of
from riemstat.geometry.points import require_manifold
from riemstat.plotting import angles, bands, covariances, globe
from riemstat.plotting.quantities import Entries, Quantities
from riemstat.results.scene import holds_landmarks

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """Bridges, forecasts or any other paths, at common times.

    Parameters
    ----------
    times : array_like or pandas.DatetimeIndex, shape (times,)
    points : array_like, shape (paths, times, *shape)
    outside : array_like of bool, shape (paths, times), optional
        The points that have left the manifold, as they can under the Euclidean metric.
    acceptance_rate : float, optional
        For bridges, the share of guided proposals that were accepted.
    names : sequence of str, optional
        The names of a vector's entries, or of a covariance matrix's variables.
    manifold : Manifold, optional
        Needed where a point has many coordinates, as angles and shapes do. Bands, tables and plots
        are then of `aligned_points`.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> points = np.arange(5.0)[:, None, None] * np.ones((5, 2, 1))
    >>> lower, upper = rs.Paths([0, 1], points).band(0.5)
    >>> lower.ravel(), upper.ravel()
    (array([1., 1.]), array([3., 3.]))
    """

    times: Any
    points: np.ndarray
    _: KW_ONLY
    outside: np.ndarray | None = None
    acceptance_rate: float | None = None
    names: Sequence[str] | None = None
    manifold: Manifold | None = None
    _observed: tuple[Any, np.ndarray] | None = field(default=None)
    _time_label: str = "time"

    _shows_paths = True  # if not, the points at one time have nothing to do with those at the next

    def __post_init__(self) -> None:
        points = as_float_array(self.points, "points")
        if points.ndim < 3 or points.shape[1:2] != np.shape(self.times) or not points.size:
            raise InputError(
                f"`points` must have shape (paths, {np.size(self.times)}, *shape), with one point "
                f"for each time, but has shape {points.shape}. For one path, pass points[None]."
            )
        if self.manifold is not None:
            require_manifold(self.manifold)
            if points.shape[2:] != self.manifold.shape:
                raise InputError(
                    f"`points` has points of shape {points.shape[2:]}, but those of "
                    f"{self.manifold!r} have shape {self.manifold.shape}."
                )
        object.__setattr__(self, "points", points)
        if not hasattr(self.times, "tz"):
            object.__setattr__(self, "times", np.asarray(self.times))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.points, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        paths, times, *shape = self.points.shape
        parts = [f"{paths:,} path{'s' * (paths != 1)} at {times:,} times", f"shape={tuple(shape)}"]
        if self.acceptance_rate is not None:
            parts.append(f"acceptance_rate={self.acceptance_rate:.3f}")
        if self.outside is not None and np.any(self.outside):
            parts.append(f"{np.any(self.outside, axis=1).sum():,} leave the manifold")
        return f"Paths({', '.join(parts)})"

    @functools.cached_property
    def aligned_points(self) -> np.ndarray:
        """`points`, each in the coordinates that are nearest to the paths' middle at its time.

        So angles may pass the end of their range, and shapes are rotated onto one another. On a
        manifold without periods or a quotient these are `points`.
        """
        return self._beside_centres(self.points)

    @functools.cached_property
    def _has_orbits(self) -> bool:
        rows = self.points.reshape(-1, *self.points.shape[2:])
        return self.manifold is not None and are_in_orbits(self.manifold, rows)

    @functools.cached_property
    def _centres(self) -> np.ndarray:
        assert self.manifold is not None
        return centres_of(self.manifold, self.points)

    def _beside_centres(self, points: np.ndarray) -> np.ndarray:
        if self.manifold is None or not self._has_orbits:
            return points
        return aligned(self.manifold, points, self._centres)

    def _shown(self) -> tuple[Quantities, tuple[Any, np.ndarray] | None]:
        """Return what plots show of the paths, and the observations."""
        if self.manifold is None or not self._has_orbits:
            return Quantities(self.points, self.names), self._observed
        geometry, observed = compile_geometry(self.manifold), self._observed
        middle = average_of(geometry, self._centres[:, None])[0]
        if observed is not None and are_in_orbits(self.manifold, observed[1]):
            observed = observed[0], aligned(self.manifold, observed[1], middle)
        mean_shape = middle if holds_landmarks(geometry) else None
        return Quantities(self.aligned_points, self.names, geometry.periods, mean_shape), observed

    def band(self, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and the upper end of each entry's central interval at each time.

        Each has shape (times, *shape). They are taken entry by entry, so they need not be points.
        A path that is NaN at some time, being past an edge, does not count there. An angle's
        interval runs upward from `lower`, and may pass the end of its range.
        """
        lower, _, upper = covariances.quantiles(self.aligned_points, _levels(level))
        return lower, upper

    def table(self, level: float = 0.9, *, entries: Entries | None = None) -> "pd.DataFrame":
        """Tabulate the median and the band of each quantity, with a row for each time.

        Parameters
        ----------
        level : float
            The probability that the band holds.
        entries : str, int, tuple of int, or a list of these, optional
            The quantities, as for `plot`. By default all: a point's entries, then the determinant
            and the correlations of covariances, or the angles of unit vectors and rotations.

        Returns
        -------
        pandas.DataFrame
            Columns are pairs of a quantity's label and "lower", "median" or "upper".
        """
        import pandas as pd

        levels, found = _levels(level), Quantities(self.aligned_points, self.names)
        columns = {
            (label, end): row
            for label in (found.labels if entries is None else found.choose(entries))
            for end, row in zip(
                ("lower", "median", "upper"), covariances.quantiles(found.values(label), levels)
            )
        }
        return pd.DataFrame(columns, index=pd.Index(self.times, name=self._time_label))

    def plot(
        self, level: float = 0.9, *, paths: int = 5, entries: Entries | None = None
    ) -> "Figure":
        """Plot quantities over time, each with its median, its band, and the first few paths.

        Where a path is outside the manifold, the background is red.

        Parameters
        ----------
        level : float
            The probability that the band holds.
        paths : int
            How many paths to draw.
        entries : str, int, tuple of int, or a list of these, optional
            The quantities to show: labels as in `table`, such as "var(a)", "corr(a, b)",
            "determinant", "x[0]" or "yaw", or indices into a point, such as 2 or (0, 1). The
            default depends on the points:

            - unit 3-vectors: "latitude" and "longitude", beside the globe of `plot_globe`;
            - unit 2-vectors and 2 x 2 rotations: "angle";
            - 3 x 3 rotations: "yaw", "pitch" and "roll";
            - shapes: the four entries that vary most, beside the aligned landmarks;
            - others: the entries, and for covariances the determinant and the correlations, up to
              16 in all.

        Returns
        -------
        matplotlib.figure.Figure

        Notes
        -----
        A coordinate that has a period keeps its own unit. Other angles are in degrees.
        "angle" and "longitude" run anticlockwise from the x axis, and the
        z axis is north. A rotation is Rz(yaw) Ry(pitch) Rx(roll), as in SciPy's
        ``Rotation.as_euler("ZYX")``. Near a pitch of ±90° the yaw and the roll are ill-determined,
        as the longitude is near a pole.

        Angles that go all the way round are unwrapped about the paths' circular mean, which is
        kept continuous in time. So they may pass ±180°, and a band does not break there.
        """
        quantities, observed = self._shown()
        return bands.plot_bands(
            self.times,
            quantities,
            entries=entries,
            levels=_levels(level),
            shown=as_count(paths, "paths", 0) * self._shows_paths,
            outside=self.outside,
            observed=observed,
            time_label=self._time_label,
        )

    def plot_globe(self, *, paths: int = 5, ax: "Axes | None" = None) -> "Figure":
        """Plot paths of unit 3-vectors on a globe, with their mean direction and any observations.

        The globe is seen from above the paths' middle with north, the z axis, upwards, and close
        up if they cover little of it. What lies on the far side is faint and dotted.

        Parameters
        ----------
        paths : int
            How many paths to draw. The mean direction is that of all.
        ax : matplotlib.axes.Axes, optional
            Plain axes to draw in, not three-dimensional ones.

        Returns
        -------
        matplotlib.figure.Figure
        """
        shape = self.points.shape[2:]
        if shape != (3,) or not angles.angle_names(self.points):
            fault = f"have shape {shape}" if shape != (3,) else "do not all have length 1"
            raise InputError(
                f"Only unit 3-vectors can be drawn on the globe, and these points {fault}. "
                "Use `plot`."
            )
        (quantities, observed), shown = self._shown(), as_count(paths, "paths", 0)
        return globe.plot_globe(
            quantities.points, shown * self._shows_paths, observed and observed[1], ax
        )

    def plot_cone(self, *, paths: int = 5, ax: "Axes | None" = None) -> "Figure":
        """Plot the first few `paths` of 2 x 2 matrices, in the cone of positive definite ones."""
        if self.points.shape[2:] != (2, 2):
            raise InputError(
                f"Only 2 x 2 matrices can be drawn in their cone, and these points have shape "
                f"{self.points.shape[2:]}. Use `plot`."
            )
        return covariances.plot_cone(self.points[: as_count(paths, "paths")], self.names, ax)


def _levels(level: float) -> np.ndarray:
    value = as_level(level)
    return np.array([1 - value, 1, 1 + value]) / 2
