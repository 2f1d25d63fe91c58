"""The result of `scale`."""

from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from riemstat._validation import as_choice
from riemstat.errors import InputError
from riemstat.results.scene import find_coordinates
from riemstat.summaries.cloud.nodes import Coordinates
from riemstat.summaries.cloud.offsets import GeodesicOffsets
from riemstat.summaries.cloud.point_cloud import PointCloud
from riemstat.summaries.regions.chart_rectangle import ChartRectangle, chart_rectangle
from riemstat.summaries.regions.highest_density import DensityRegion, density_region, mode_of
from riemstat.summaries.regions.rectangle import Rectangle, fit_rectangle, plot_scale

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ESTIMATORS = ("ec", "ic", "me", "mr")


@dataclass(frozen=True, eq=False, repr=False)
class Scale:
    """A sample's centre and its four variance matrices, over the flattened coordinates.

    Attributes
    ----------
    extrinsic_mean, intrinsic_mean : ndarray, shape (*shape)
        The average of the coordinates, and the point of least mean squared geodesic distance.
    ec, ic : ndarray, shape (size, size)
        The mean outer product of deviations from the extrinsic, and from the intrinsic, mean.
    me : ndarray, shape (size, size)
        As `ic`, with each deviation counting all that its coordinate rises and falls along the
        geodesic. Gallant advises it for standard deviations, and `ic` for correlations.
    mr : ndarray, shape (size, size)
        The same for tangent vectors at the intrinsic mean, each as long as its geodesic.
    variance : float
        The mean squared geodesic distance from the intrinsic mean.
    labels : list of str
        The coordinates' names.
    dim : int
        The surface's dimension, and the rank of `mr`.
    geodesics : {"exact", "graph"}
        Which were used.
    cloud : PointCloud or None
        The graph, if one was used.
    searches : int
        The shortest-path searches spent on the graph's intrinsic mean.
    gap : float
        No point of the graph has a `variance` smaller than the best one found by more than this
        share. It is 0 if the search finished.

    Examples
    --------
    >>> import riemstat as rs
    >>> s = rs.scale([[0, 0], [1, 0], [1, 0], [3, 0]], names=["a", "b"])
    >>> s.table(correlations=False).round(2)
       extrinsic_mean  intrinsic_mean    ec    ic    me    mr
    a            1.25             1.0  1.09  1.12  1.12  1.12
    b            0.00             0.0  0.00  0.00  0.00  0.00
    """

    extrinsic_mean: np.ndarray
    intrinsic_mean: np.ndarray
    ec: np.ndarray
    ic: np.ndarray
    me: np.ndarray
    mr: np.ndarray
    variance: float
    labels: list[str]
    dim: int
    geodesics: str
    cloud: PointCloud | None
    searches: int
    gap: float
    _offsets: GeodesicOffsets

    def __repr__(self) -> str:
        head = f"Scale({len(self._offsets.nodes.node_of_row):,} rows, dim={self.dim}, "
        head += f"geodesics={self.geodesics!r}"
        if self.cloud is not None:
            head += "" if self.cloud.delta is None else f", delta={self.cloud.delta:.4g}"
            head += f", searches={self.searches}, gap={self.gap:.2g}"
        table = self.table(correlations=False).to_string(max_rows=30, float_format="{:.5g}".format)
        return f"{head}), means and standard deviations:\n{table}"

    def sd(self, estimator: str = "me") -> np.ndarray:
        """Return the standard deviations under "ec", "ic", "me" or "mr", with a point's shape."""
        return np.sqrt(np.diag(self._matrix(estimator))).reshape(self.intrinsic_mean.shape)

    def correlation(self, estimator: str = "ic") -> np.ndarray:
        """Return the correlations, of shape (size, size); 0 with a coordinate that is constant."""
        sd = self.sd(estimator).ravel()
        sd = np.where((sd == 0) | self._offsets.nodes.constant, np.inf, sd)
        correlation = np.clip(self._matrix(estimator) / sd / sd[:, None], -1, 1)
        np.fill_diagonal(correlation, 1.0)
        return correlation

    def table(
        self, coordinates: Coordinates = None, *, correlations: bool = True
    ) -> "pd.DataFrame":
        """Tabulate both means, and the standard deviations and correlations under each estimator.

        Parameters
        ----------
        coordinates : sequence of str or int, optional
            The coordinates to show. By default all.
        correlations : bool
            Whether to add a row ``corr(a, b)`` for each pair. Its two means are blank.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas as pd

        chosen = self._find(coordinates)
        pairs = np.array(list(combinations(chosen, 2)) if correlations else [], int).reshape(-1, 2)
        blank = np.full(len(pairs), np.nan)
        columns = {
            name: np.append(getattr(self, name).ravel()[chosen], blank)
            for name in ("extrinsic_mean", "intrinsic_mean")
        }
        for name in ESTIMATORS:
            paired = self.correlation(name)[tuple(pairs.T)] if len(pairs) else blank
            columns[name] = np.append(self.sd(name).ravel()[chosen], paired)
        index = [self.labels[at] for at in chosen]
        index += [f"corr({self.labels[a]}, {self.labels[b]})" for a, b in pairs]
        return pd.DataFrame(columns, index=index)

    def regressions(self, of: str = "sd") -> "pd.DataFrame":
        """Regress each estimator's entries on another's, to see how far they differ.

        Parameters
        ----------
        of : {"sd", "covariance"}
            The standard deviations, or the entries above the diagonal.

        Returns
        -------
        pandas.DataFrame
            ``intercept``, ``slope`` and ``r_squared``, indexed by (independent, dependent).
        """
        import pandas as pd

        above = np.triu_indices(len(self.labels), 1)
        of_sd = as_choice(of, "of", ("sd", "covariance")) == "sd"
        entries = {e: self.sd(e).ravel() if of_sd else self._matrix(e)[above] for e in ESTIMATORS}
        rows = {}
        for independent, dependent in combinations(ESTIMATORS, 2):
            x, y = entries[independent], entries[dependent]
            if len(x) < 2 or np.ptp(x) == 0 or np.ptp(y) == 0:
                raise InputError(f"A regression needs two different values of the {of}.")
            (xx, xy), (_, yy) = np.cov(x, y)
            rows[independent, dependent] = y.mean() - xy / xx * x.mean(), xy / xx, xy / xx * xy / yy
        index = pd.MultiIndex.from_tuples(rows, names=["independent", "dependent"])
        return pd.DataFrame(rows.values(), index, ["intercept", "slope", "r_squared"])

    @property
    def mode(self) -> np.ndarray:
        """The point with the largest log density."""
        return self._offsets.nodes.shaped(mode_of(self._offsets.nodes))

    @property
    def skewness(self) -> np.ndarray:
        """Each coordinate's Fisher-Pearson skewness, with a point's shape; 0 if it is constant."""
        nodes = self._offsets.nodes
        scores = (nodes.points - nodes.mean) / np.where(
            nodes.constant, np.inf, self.sd("ec").ravel()
        )
        return nodes.shaped(nodes.weights @ scores**3)

    def rectangle(
        self, level: float = 0.95, *, estimator: str = "me", coordinates: Coordinates = None
    ) -> Rectangle:
        """Find intervals, intrinsic mean ± τ sd, that together hold `level` of the sample.

        τ is the `level` quantile of maxⱼ abs(xⱼ − mⱼ) / sdⱼ over the sample, for the mean m; see
        Gallant, "Variance-covariance from a Metropolis chain on a curved, singular manifold".

        Parameters
        ----------
        level : float
        estimator : {"me", "ec", "ic", "mr"}
            Whose standard deviations set the sides.
        coordinates : sequence of str or int, optional
            The coordinates to bound. By default all.

        Returns
        -------
        Rectangle
        """
        sd = self.sd(estimator).ravel()
        return fit_rectangle(self._offsets, sd, self._find(coordinates), level, estimator)

    def chart_rectangle(self, level: float = 0.95, *, degree: int | None = None) -> ChartRectangle:
        """Find a rectangle in the tangent plane that holds `level` of the sample.

        With z = Log_m(x) along its principal axes, the rectangle is abs(zⱼ) ≤ τ sdⱼ, for the least
        τ that is enough. A polynomial regression of x on z carries it to the surface.

        Parameters
        ----------
        level : float
        degree : int, optional
            Of the polynomial that maps it to the surface. By default the highest, up to 5, that
            the sample supports.

        Returns
        -------
        ChartRectangle
        """
        return chart_rectangle(self._offsets, level, degree)

    def highest_density(self, level: float = 0.95, *, center: str = "mean") -> DensityRegion:
        """Find the region of highest density, and compare its area with the `ic` ellipsoid's.

        The region is where the density p is at least its 1 − `level` quantile over the sample. A
        set's area is in proportion to Σ 1 / p(x) over the points in it. See (21) to (23) in
        Gallant, "Variance-covariance from a Metropolis chain on a curved, singular manifold".

        Parameters
        ----------
        level : float
        center : {"mean", "mode"}
            Where the ellipsoid is centred: at the intrinsic mean or at the mode.

        Returns
        -------
        DensityRegion
        """
        return density_region(self._offsets, level, center)

    def plot(
        self,
        coordinates: Coordinates = None,
        *,
        level: float | None = 0.95,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Plot the sample, both means, some geodesics and the rectangle of `level` (None for none).

        `coordinates` chooses up to three, by name or index, and `ax` gives axes to draw on.
        """
        return plot_scale(
            self._offsets, None if level is None else self.rectangle(level), coordinates, ax
        )

    def _matrix(self, estimator: str) -> np.ndarray:
        return getattr(self, as_choice(estimator, "estimator", ESTIMATORS))

    def _find(self, coordinates: Coordinates) -> list[int]:
        if coordinates is None:
            return list(range(len(self.labels)))
        return find_coordinates(coordinates, self.labels)
