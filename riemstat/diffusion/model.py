"""`OrnsteinUhlenbeck`: the diffusion with given parameters."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from riemstat._validation import (
    Seed,
    as_count,
    as_float_array,
    as_generator,
    as_positive,
    require_memory,
)
from riemstat.diffusion import transition
from riemstat.diffusion.bridges import true_bridges
from riemstat.diffusion.data.times import as_timeline
from riemstat.diffusion.paths import Paths
from riemstat.diffusion.schemes.cut_locus import warn_of_second_geodesic
from riemstat.diffusion.schemes.integrator import Integrator
from riemstat.diffusion.schemes.scheme import Process
from riemstat.diffusion.simulation import flag_outside, free_paths
from riemstat.errors import ConvergenceWarning, InputError, _warn
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.metric import Metric
from riemstat.geometry.points import as_points, require_manifold

_TOLERANCE = 0.01  # of a log density


@dataclass(frozen=True, eq=False, repr=False)
class OrnsteinUhlenbeck:
    """The diffusion dX = θ Log_X(M) dt + σ dB, with B the manifold's Brownian motion.

    Every method takes `scheme`: "symmetric", which is of second order and exact in flat space;
    "euler", the first-order scheme of Bui, Pokern and Dellaportas; or "auto", which is
    "symmetric" unless the geometry can be differentiated only by finite differences.

    For θ > 0 the stationary density against volume is proportional to exp(−θ dist²(x, M) / σ²).
    The model is that of Bui, Pokern and Dellaportas, "Inference for partially observed Riemannian
    Ornstein-Uhlenbeck diffusions of covariance matrices".

    Parameters
    ----------
    manifold : Manifold
    theta : float
        The rate of return to the mean, per unit of time. Zero gives Brownian motion.
    mean : array_like, shape `manifold.shape`
        The point M. Brownian motion needs none.
    sigma2 : float
        σ², the variance gained along each direction in a unit of time.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> model = rs.OrnsteinUhlenbeck(rs.SPD(2), theta=0.5, mean=[[1, 0.9], [0.9, 1]], sigma2=1)
    >>> round(model.log_transition(np.eye(2), [[1.3, 0.5], [0.5, 0.9]], 0.2, rng=0), 2)
    -1.16
    """

    manifold: Manifold
    _: KW_ONLY
    theta: float
    mean: Any = None
    sigma2: float

    def __post_init__(self) -> None:
        require_manifold(self.manifold)
        theta = as_float_array(self.theta, "theta")
        if theta.ndim or not 0 <= theta < np.inf:
            raise InputError(f"`theta` must be one finite number, 0 or more, not {self.theta!r}.")
        if self.mean is None and theta > 0:
            raise InputError("`mean` is needed, unless `theta` is 0 for Brownian motion.")
        object.__setattr__(self, "theta", float(theta))
        object.__setattr__(self, "sigma2", as_positive(self.sigma2, "sigma2"))
        if self.mean is not None:
            object.__setattr__(self, "mean", as_point(self.manifold, self.mean, "mean"))

    def __repr__(self) -> str:
        mean = self.mean
        if mean is not None:
            digits: Any = {"float": "{:.4g}".format}
            text = np.array2string(mean, formatter=digits, separator=", ", threshold=16)
            mean = " ".join(text.split())
        return (
            f"OrnsteinUhlenbeck({self.manifold!r}, theta={self.theta:.4g}, mean={mean}, "
            f"sigma2={self.sigma2:.4g})"
        )

    def with_metric(self, metric: Metric | str) -> "OrnsteinUhlenbeck":
        """Return the model with the same parameters, on `manifold.with_metric(metric)`."""
        return dataclasses.replace(self, manifold=self.manifold.with_metric(metric))

    def simulate(
        self,
        start: Any,
        times: Any,
        *,
        paths: int = 1,
        steps: int | str = "auto",
        scheme: str = "auto",
        time_unit: str = "D",
        rng: Seed = None,
    ) -> np.ndarray:
        """Draw paths that are at `start` at `times[0]`.

        With ξ standard normal, a step h of Euler's scheme is x ← Exp_x(θh Log_x M + σ √h ξ). The
        symmetric scheme follows the drift exactly for h/2, adds noise that is corrected for Ricci
        curvature, and follows the drift for h/2 again.

        Parameters
        ----------
        start : array_like, shape `manifold.shape`
        times : array_like, shape (times,)
            Increasing numbers, or dates, which are counted in `time_unit`.
        paths : int
        steps : int or "auto"
            Inner steps between two times. "auto" sets them from θ and the curvature.
        scheme : {"auto", "symmetric", "euler"}
        time_unit : str
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        ndarray, shape (paths, times, *manifold.shape)
            `rs.Paths(times, result)` plots it. A warning tells of points outside the manifold.
        """
        start, paths = as_point(self.manifold, start, "start"), as_count(paths, "paths")
        gaps = np.diff(as_timeline(times, "times", time_unit).values)
        require_room(paths, len(gaps) + 1, start.size)
        integrator = Integrator(self.manifold, start, scheme, False)
        processes = self._processes(integrator, start, paths)
        points = free_paths(integrator, processes, start, gaps, as_steps(steps), as_generator(rng))
        flag_outside(integrator, points)
        return points

    def bridge(
        self,
        start: Any,
        end: Any,
        duration: float,
        *,
        steps: int = 50,
        paths: int = 1,
        scheme: str = "auto",
        time_change: bool = False,
        rng: Seed = None,
    ) -> Paths:
        """Draw independent paths from `start` that are at `end` after `duration`.

        These are true bridges. A guided proposal has the weight w, the scheme's density of it over
        the guide's, and a new one replaces it with probability min(1, w' / w). See Schauer, van der
        Meulen and van Zanten, "Guided proposals for simulating multi-dimensional diffusion
        bridges".

        Parameters
        ----------
        start, end : array_like, shape `manifold.shape`
        duration : float
        steps, paths : int
        scheme : {"auto", "symmetric", "euler"}
        time_change : bool
            Move each time s to s (2 - s / duration), so that steps shorten towards the end.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        Paths
            `.points` has shape (paths, steps + 1, *manifold.shape); see also `.times`,
            `.acceptance_rate` and `.outside`.
        """
        ends, duration = self._ends(start, end), as_positive(duration, "duration")
        steps, paths = as_count(steps, "steps"), as_count(paths, "paths")
        require_room(max(paths, 256), steps + 1, ends[0].size)
        integrator = Integrator(self.manifold, ends[0], scheme, time_change)
        warn_of_second_geodesic(
            integrator, ends, np.array([self.sigma2 * duration]), _TOLERANCE / 2
        )
        intervals = integrator.intervals(ends, np.array([duration]))
        processes = self._processes(integrator, ends[0], paths)
        drawn = true_bridges(integrator, processes, intervals, steps, as_generator(rng))
        points = np.empty((paths, steps + 1, *self.manifold.shape))
        points[:, 1:] = drawn.points[0]
        points[:, 0], points[:, -1] = ends
        return Paths(
            duration * (1 - integrator.scheme.time_left(np.linspace(1, 0, steps + 1))),
            points,
            outside=flag_outside(integrator, points),
            acceptance_rate=drawn.acceptance_sum / drawn.proposals,
        )

    def log_transition(
        self,
        start: Any,
        end: Any,
        duration: float,
        *,
        steps: int | str = "auto",
        paths: int | None = None,
        scheme: str = "auto",
        time_change: bool = False,
        rng: Seed = None,
        return_error: bool = False,
    ) -> Any:
        """Estimate the log density of reaching `end` from `start`, against Riemannian volume.

        The density in m steps is the mean of Π p(x_k | x_{k−1}) / Π g(x_k | x_{k−1}) over guided
        bridges, where p is the scheme's density of a step and g the guide's. This is the importance
        sampler of Durham and Gallant, "Numerical techniques for maximum likelihood estimation of
        continuous-time diffusion processes", on a manifold.

        Parameters
        ----------
        start, end : array_like, shape `manifold.shape`
        duration : float
        steps : int or "auto"
            A number gives the scheme's density with that many steps. "auto" doubles them, and
            extrapolates, until the result is within 0.01 of the diffusion's.
        paths : int, optional
            Guided bridges to average, with a number of `steps`. By default, enough for 0.002.
        scheme : {"auto", "symmetric", "euler"}
        time_change : bool
            As in `bridge`.
        rng : int or numpy.random.Generator, optional
        return_error : bool
            Also return the standard error. With "auto" it includes the error of the steps.

        Returns
        -------
        float, or a pair of floats
        """
        ends, duration = self._ends(start, end), as_positive(duration, "duration")
        count, generator = as_steps(steps), as_generator(rng)
        if paths is not None and count is None:
            raise InputError("`paths` needs a number of `steps`: with 'auto' both are chosen.")
        paths = None if paths is None else as_count(paths, "paths", 2)
        integrator = Integrator(self.manifold, ends[0], scheme, time_change)
        warn_of_second_geodesic(
            integrator, ends, np.array([self.sigma2 * duration]), _TOLERANCE / 2
        )
        intervals = integrator.intervals(ends, np.array([duration]))
        process = process_of(self, integrator, ends[0])
        if count is None:
            found = transition.log_densities(integrator, process, intervals, _TOLERANCE, generator)
        else:
            found = transition.at_steps(
                integrator, process, intervals, np.array([count]), _TOLERANCE / 5, generator, paths
            )
        value, error = float(found.value[0]), float(found.error[0])
        if error > _TOLERANCE and not return_error:
            _warn(
                f"The log density {value:.4g} has an error of about {error:.2g}. For less, pass "
                "numbers of `steps` and `paths`; return_error=True gives the error.",
                ConvergenceWarning,
            )
        return (value, error) if return_error else value

    def _ends(self, start: Any, end: Any) -> np.ndarray:
        return np.stack(
            [as_point(self.manifold, start, "start"), as_point(self.manifold, end, "end")]
        )

    def _processes(self, integrator: Integrator, any_point: np.ndarray, count: int) -> Process:
        one = process_of(self, integrator, any_point)
        return Process(*[np.broadcast_to(part, (count, *np.shape(part))) for part in one])


def process_of(model: OrnsteinUhlenbeck, integrator: Integrator, any_point: np.ndarray) -> Process:
    """Return the model's parameters. For Brownian motion any point stands for the mean."""
    mean = any_point if model.mean is None else model.mean
    return Process(model.theta, model.sigma2, integrator.lift(mean[None])[1][0])


def as_point(manifold: Manifold, point: Any, name: str) -> np.ndarray:
    """Return one checked point."""
    array = as_float_array(point, name)
    array = array.reshape(1) if manifold.shape == (1,) and not array.ndim else array
    if array.shape != manifold.shape:
        raise InputError(
            f"`{name}` must be one point, of shape {manifold.shape}, but has shape {array.shape}."
        )
    return as_points(manifold, array, name)[0]


def as_steps(steps: Any) -> int | None:
    """Return a number of steps, or None for "auto"."""
    if isinstance(steps, str):
        if steps != "auto":
            raise InputError(f"`steps` must be 'auto' or a whole number, not {steps!r}.")
        return None
    return as_count(steps, "steps")


def require_room(paths: int, times: int, size: int) -> None:
    """Refuse paths that cannot fit in memory."""
    require_memory(
        40.0 * paths * times * size,
        f"{paths:,} paths of {times:,} points",
        "Lower `paths`, or ask for fewer points on each.",
    )
