"""`Paths`: sample paths at common times."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from riemstat._validation import as_count, as_float_array, as_level
from riemstat.errors import InputError
from riemstat.plotting import covariances

if TYPE_CHECKING:
    import pandas as pd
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

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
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

    def table(self, level: float = 0.9) -> "pd.DataFrame":
        """Tabulate the median and the band of what `plot` shows, with a row for each time.

        Columns are pairs of a quantity and "lower", "median" or "upper".
        """
        import pandas as pd

        columns = {
            (label, end): row
            for label, values in covariances.quantities(self.points, self.names).items()
            for end, row in zip(
                ("lower", "median", "upper"), covariances.quantiles(values, _levels(level))
            )
        }
        return pd.DataFrame(columns, index=pd.Index(self.times, name=self._time_label))

    def plot(self, level: float = 0.9, *, paths: int = 5) -> "Figure":
        """Plot each entry over time, with its median, its band, and the first few `paths`.

        For covariance matrices the determinant and the correlations are shown too. Where a path
        is outside the manifold, the background is red.
        """
        return covariances.plot_bands(
            self.times,
            self.points,
            levels=_levels(level),
            shown=as_count(paths, "paths", 0),
            names=self.names,
            outside=self.outside,
            observed=self._observed,
            time_label=self._time_label,
        )

    def plot_cone(self, *, paths: int = 5, ax: Any = None) -> "Figure":
        """Plot the first few `paths` of 2 x 2 matrices, in the cone of positive definite ones."""
        if self.points.shape[2:] != (2, 2):
            raise InputError(
                f"Only 2 x 2 matrices can be drawn in their cone, and these points have shape "
                f"{self.points.shape[2:]}. Use `plot`."
            )
        return covariances.plot_cone(self.points[: as_count(paths, "paths")], self.names, ax)


def _levels(level: Any) -> np.ndarray:
    value = as_level(level)
    return np.array([1 - value, 1, 1 + value]) / 2
