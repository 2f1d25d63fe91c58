"""`Paths`: sample paths at common times."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from riemstat._validation import as_count, as_float_array, as_level
from riemstat.errors import InputError
from riemstat.plotting import angles, bands, covariances, globe
from riemstat.plotting.quantities import Entries, Quantities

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

    def band(self, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and the upper end of each entry's central interval at each time.

        Each has shape (times, *shape). They are taken entry by entry, so they need not be points.
        A path that is NaN at some time, being past an edge, does not count there.
        """
        lower, _, upper = covariances.quantiles(self.points, _levels(level))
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

        levels, found = _levels(level), Quantities(self.points, self.names)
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
            - others: the entries, and for covariances the determinant and the correlations, up to
              16 in all.

        Returns
        -------
        matplotlib.figure.Figure

        Notes
        -----
        Angles are in degrees. "angle" and "longitude" run anticlockwise from the x axis, and the
        z axis is north. A rotation is Rz(yaw) Ry(pitch) Rx(roll), as in SciPy's
        ``Rotation.as_euler("ZYX")``. Near a pitch of ±90° the yaw and the roll are ill-determined,
        as the longitude is near a pole.

        Angles that go all the way round are unwrapped about the paths' circular mean, which is
        kept continuous in time. So they may pass ±180°, and a band does not break there.
        """
        return bands.plot_bands(
            self.times,
            Quantities(self.points, self.names),
            entries=entries,
            levels=_levels(level),
            shown=as_count(paths, "paths", 0) * self._shows_paths,
            outside=self.outside,
            observed=self._observed,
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
        observed = None if self._observed is None else self._observed[1]
        return globe.plot_globe(
            self.points, as_count(paths, "paths", 0) * self._shows_paths, observed, ax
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
