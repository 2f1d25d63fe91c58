"""`Forecast`: paths onward from one time."""

from dataclasses import dataclass

import numpy as np

from riemstat.diffusion.paths import Paths
from riemstat.diffusion.state_space.predictive import mean_of
from riemstat.geometry.manifold import Manifold


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast(Paths):
    """The result of `OUFit.forecast`: `Paths` of what will be observed.

    With `noise="returns"`, `points` holds the returns' covariances per unit of time.

    Attributes
    ----------
    states : ndarray, shape (paths, H, *manifold.shape)
        The hidden points. Without noise they are `points`.
    returns : ndarray of shape (paths, H, n), or None
        With `noise="returns"`, a return for each horizon, over the time since the one before.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> line = rs.Euclidean(1)
    >>> model = rs.OrnsteinUhlenbeck(line, theta=0.7, mean=0, sigma2=0.1)
    >>> fit = rs.fit_ou(line, model.simulate(0, range(900), rng=0)[0], method="mode")
    >>> fit.forecast([1], start=[2.0], rng=0).mean().round()
    array([[1.]])
    """

    states: np.ndarray
    returns: np.ndarray | None = None
    _manifold: Manifold
    _has_state_as_mean: bool = False

    def mean(self) -> np.ndarray:
        """Return the expected observation at each horizon, with shape (H, *shape).

        That is the average of the paths. Where it is no point, as on a sphere, it is their Fréchet
        mean. For matrices the average is larger than the median, and is the better forecast.
        """
        draws = self.states if self._has_state_as_mean else self.points
        means = [mean_of(self._manifold, each) for each in draws.swapaxes(0, 1)]
        return self._beside_centres(np.array(means))
