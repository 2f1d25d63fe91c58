"""`MeanRegion`: Hotelling's ellipsoid in the tangent space at a Fréchet mean."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from riemstat._validation import as_level
from riemstat.errors import InputError
from riemstat.geometry.compiler import as_written, compile_geometry
from riemstat.geometry.derived.logs import FULL_ACCURACY
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.points import as_flat
from riemstat.plotting.mean_region import plot_mean_region
from riemstat.summaries.mean_region.diagnostics import warn_if_unsound
from riemstat.summaries.mean_region.sandwich import Sandwich, sandwich
from riemstat.summaries.sum_of_distances.objective import SumOfDistances
from riemstat.summaries.tangent.chart import TangentChart
from riemstat.summaries.tangent.principal_axes import require_spread

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_OFF_CENTRE = 1e-2  # the most that the mean may be off, in standard errors


@dataclass(frozen=True, eq=False, repr=False)
class MeanRegion:
    """A confidence region for a population's Fréchet mean. Made by `FrechetResult.region`.

    It is `exp`, at `center`, of the ellipsoid with these `axes` and `radii`.

    Attributes
    ----------
    center : ndarray, shape `manifold.shape`
    level : float
    axes : ndarray, shape (dim, *manifold.shape)
        Orthonormal tangent vectors at `center`.
    radii : ndarray, shape (dim,)
        The distance to the edge along each axis, the longest first.
    standard_errors : ndarray, shape (dim,)
        Of the mean, along each axis.

    Examples
    --------
    >>> import riemstat as rs
    >>> region = rs.frechet_mean(rs.Euclidean(1), [1, 2, 3, 6]).region(0.95)
    >>> region.radii.round(3), region.contains([0, 7])
    (array([3.437]), array([ True, False]))
    """

    center: np.ndarray
    level: float
    axes: np.ndarray
    radii: np.ndarray
    standard_errors: np.ndarray
    _chart: TangentChart
    _law: Sandwich
    _scores: np.ndarray

    def __repr__(self) -> str:
        radii = np.array2string(self.radii, precision=4, threshold=8)
        return f"MeanRegion(level={self.level:g}, on {self._chart.manifold!r}, radii={radii})"

    def pvalue(self, points: ArrayLike) -> np.ndarray:
        """Test whether the population's mean is each of `points`: (..., *shape), giving (...)."""
        from scipy.special import fdtrc

        array = as_flat(self._chart.manifold, points, "points")
        law, dim = self._law, len(self.radii)
        if self.center.shape == (1,) and array.shape[-1:] != (1,):
            array = array[..., None]
        errors = self._chart.coordinates(self._chart.logs(array)[0]) @ law.axes.T / law.errors
        ratio = np.sum(errors**2, axis=1) * (law.freedom - dim + 1) / (law.freedom * dim)
        pvalues = fdtrc(dim, law.freedom - dim + 1, ratio)
        return pvalues.reshape(array.shape[: array.ndim - self.center.ndim])[()]

    def contains(self, points: ArrayLike) -> np.ndarray:
        """Tell whether each of `points` is inside: (..., *shape), giving booleans (...)."""
        return self.pvalue(points) >= 1 - self.level

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the region and the points' logs, projected on the plane of its two longest axes."""
        return plot_mean_region(self._scores, self.radii[:2], self.level, ax)


@dataclass(frozen=True, eq=False)
class Sample:
    """What a mean keeps of its arguments, for its region."""

    formula: type[SumOfDistances]
    manifold: Manifold
    points: np.ndarray
    weights: np.ndarray
    chains: int  # 0 for independent points

    def __reduce__(self) -> tuple[object, tuple[bytes]]:
        """A manifold may hold a lambda, which must not keep a mean from being pickled."""
        import cloudpickle

        return _unpickled, (cloudpickle.dumps(vars(self)),)


def _unpickled(data: bytes) -> Sample:
    import cloudpickle

    return Sample(**cloudpickle.loads(data))


def mean_region(sample: Sample, center: np.ndarray, level: float) -> MeanRegion:
    """Return {p: v' C⁻¹ v ≤ T²}, where v = Log_m(p), and C is the mean's covariance."""
    from scipy.special import fdtri

    level, manifold, dim = as_level(level), sample.manifold, sample.manifold.dim
    require_spread(sample.points, "a region")
    if len(sample.points) <= dim:
        raise InputError(
            f"A region in {dim} dimensions needs at least {dim + 1} points, and there are "
            f"{len(sample.points)}. To compare means, `rs.permutation_test` needs no such number."
        )
    weights, rough_mean = sample.weights / sample.weights.sum(), as_written(manifold, "rough_mean")
    objective = sample.formula(compile_geometry(manifold), sample.points, weights, rough_mean)
    objective.logs.confirm(center, FULL_ACCURACY)
    mean, chart = objective.at(center), TangentChart.at(manifold, center, "frechet_mean")
    if not mean.gradient_norm < _OFF_CENTRE / np.sqrt(len(weights)):
        raise InputError(
            "`point` is not the mean of the points: `frechet_mean` stopped early, or the manifold "
            "has changed since. Call it again."
        )
    scores = chart.coordinates(mean.logs)
    law = sandwich(objective, mean, chart, scores, sample.chains)
    spare = law.freedom - dim + 1
    reach = np.sqrt(fdtri(dim, spare, level) * dim * law.freedom / spare)  # Hotelling's T
    warn_if_unsound(objective, mean, chart, law, reach)
    axes, shown = chart.vectors(law.axes), scores @ law.axes[:2].T
    return MeanRegion(center.copy(), level, axes, reach * law.errors, law.errors, chart, law, shown)
