"""`States`: the hidden path's law at each time."""

import functools
from dataclasses import dataclass

import numpy as np

from riemstat._validation import as_choice, as_count, require_memory
from riemstat.diffusion.data.series import Series
from riemstat.diffusion.filtering.quadrature import spread_normals
from riemstat.diffusion.noise.base import Values, as_columns
from riemstat.diffusion.paths import Paths
from riemstat.diffusion.state_space.filter import Filter
from riemstat.diffusion.state_space.laws import Laws
from riemstat.diffusion.state_space.smoother import smooth
from riemstat.geometry.manifold import Manifold

_PATHS, _NUMBERS = 1000, 2e7  # by default, at most


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class States(Paths):
    """The law of the hidden point at each time, with `.band()`, `.table()` and `.plot()`.

    `points` are spread over each time's law, for the bands. They are not paths.

    Attributes
    ----------
    center : ndarray, shape (N, *shape)
        The estimate of the hidden point: its law's Fréchet mean.
    variance : ndarray, shape (N, dim)
        Its variance along each of `dim` orthonormal directions, factor by factor.
    moving_mean : States or None
        The same for the moving mean, if the model has one.

    Examples
    --------
    >>> import riemstat as rs
    >>> line = rs.Euclidean(1)
    >>> model = rs.OrnsteinUhlenbeck(line, theta=1, mean=0, sigma2=2, noise="normal", tau2=1)
    >>> states = model.states([3.0], [0])
    >>> states.center, states.variance
    (array([[1.5]]), array([[0.5]]))
    """

    center: np.ndarray
    variance: np.ndarray
    moving_mean: "States | None" = None
    _laws: Laws
    manifold: Manifold

    _shows_paths = False

    def __repr__(self) -> str:
        return f"States(at {len(self.center):,} times, shape={self.center.shape[1:]})"

    @functools.cached_property
    def _centres(self) -> np.ndarray:
        return self.center

    def mean(self) -> np.ndarray:
        """Return the expected hidden points, or `center` where an average is no point."""
        return self._laws.means(self.manifold)


def states_of(
    filter: Filter, values: Values, series: Series, kind: str, paths: int | None
) -> States:
    """Filter or smooth a series."""
    kind, (frame, noise, is_moving) = (
        as_choice(kind, "kind", ("smoothed", "filtered")),
        filter.space,
    )
    manifold, (observed, timeline, names) = noise.manifold, series
    numbers = len(observed) * frame.geometry.size
    default = 2 * int(np.clip(_NUMBERS // numbers, 50, _PATHS) // 2)
    paths = default if paths is None else as_count(paths, "paths", 2)
    require_memory(32.0 * paths * numbers, f"{paths:,} points at each time", "Lower `paths`.")
    steps = filter.steps(values)
    x, m, (xx, _, mm), *_ = steps.state
    filtered = (Laws.of(frame, at, block) for at, block in ((x, xx), (m, mm)))
    of_x, of_m = smooth(frame, steps) if kind == "smoothed" else filtered
    normals, times = spread_normals(manifold.dim, paths), timeline.labels(timeline.values.copy())
    observed = as_columns(observed)
    is_alike = observed.shape[1:] == manifold.shape

    def states(laws: Laws, moving_mean: States | None) -> States:
        points = np.concatenate([laws.around(rows, normals)[1] for rows in laws.batches(paths)])
        return States(
            times,
            points.swapaxes(0, 1),
            names=names if is_alike or noise.is_of_returns else None,
            _observed=(times, observed) if is_alike else None,
            _time_label=timeline.axis_label,
            center=laws.centres(),
            variance=laws.variances,
            moving_mean=moving_mean,
            _laws=laws,
            manifold=manifold,
        )

    return states(of_x, states(of_m, None) if is_moving else None)
