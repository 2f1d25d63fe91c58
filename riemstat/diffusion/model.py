"""`OrnsteinUhlenbeck`: the diffusion with given parameters."""

import dataclasses
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from riemstat._validation import (
    Seed,
    as_choice,
    as_count,
    as_float_array,
    as_generator,
    as_positive,
    first_true,
    require_few_steps,
    require_memory,
)
from riemstat.diffusion import transition
from riemstat.diffusion.bridges import true_bridges
from riemstat.diffusion.data.series import Series, as_series
from riemstat.diffusion.data.times import as_timeline
from riemstat.diffusion.frames.choice import choose_frame_with_loops, most_variance
from riemstat.diffusion.noise.base import Values
from riemstat.diffusion.noise.kinds import NoiseLike, as_noise
from riemstat.diffusion.paths import Paths
from riemstat.diffusion.schemes.cut_locus import warn_of_second_geodesic
from riemstat.diffusion.schemes.guided import Interval
from riemstat.diffusion.schemes.integrator import Integrator
from riemstat.diffusion.schemes.scheme import SCHEMES, Process
from riemstat.diffusion.simulation import flag_outside, free_paths
from riemstat.diffusion.state_space.diagnostics import warn_if_approximate
from riemstat.diffusion.state_space.filter import Filter
from riemstat.diffusion.state_space.parameters import NUMBERS, Number, check_numbers, on_frame
from riemstat.diffusion.state_space.space import StateSpace
from riemstat.diffusion.state_space.states import States, states_of
from riemstat.errors import ConvergenceWarning, InputError, _warn
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.metric import Metric
from riemstat.geometry.points import as_points, require_manifold

_TOLERANCE = 0.01  # of a log density


@dataclass(frozen=True, eq=False, repr=False)
class OrnsteinUhlenbeck:
    """The diffusion dX = θ Log_X(M) dt + σ dB, with B the manifold's Brownian motion.

    With a moving mean, M is itself a slower diffusion, dM = θ₂ Log_M(M₀) dt + σ₂ dB₂. Rates and
    variances may differ among the factors of a `Product`, or between the volume and the shape of a
    covariance matrix. With `noise`, X is hidden.

    The plain model has one rate, one variance, a fixed mean and no noise. Its methods take
    `scheme`: "symmetric", which is of second order and exact in flat space; "euler", the
    first-order scheme of Bui, Pokern and Dellaportas; or "auto", which is "symmetric" unless the
    geometry is curved and can be differentiated only by finite differences.

    For θ > 0 the stationary density against volume is proportional to exp(−θ dist²(x, M) / σ²).
    The model is that of Bui, Pokern and Dellaportas, "Inference for partially observed Riemannian
    Ornstein-Uhlenbeck diffusions of covariance matrices".

    Parameters
    ----------
    manifold : Manifold
    theta : float, or one for each factor
        The rate of return to the mean, per unit of time. Zero gives Brownian motion.
    mean : array_like, shape `manifold.shape`
        The point M, or M₀ if M moves. Brownian motion needs none.
    sigma2 : float, or one for each factor
        σ², the variance gained along each direction in a unit of time.
    mean_theta, mean_sigma2 : float, or one for each factor, optional
        θ₂, which is under θ, and σ₂².
    noise : {None, "normal", "wishart", "returns"} or ObservationModel
        The law of an observation given X, as in `fit_ou`.
    tau2 : float, or one for each factor, optional
        The variance of normal noise along each direction. With Wishart noise, that of a further
        noise along the volume, log det X / √n.
    nu : float, optional
        The Wishart's degrees of freedom.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> model = rs.OrnsteinUhlenbeck(rs.SPD(2), theta=0.5, mean=[[1, 0.9], [0.9, 1]], sigma2=1)
    >>> round(model.log_transition(np.eye(2), [[1.3, 0.5], [0.5, 0.9]], 0.2, rng=0), 2)
    -1.16
    """

    manifold: Manifold
    _: KW_ONLY
    theta: Any
    mean: Any = None
    sigma2: Any
    mean_theta: Any = None
    mean_sigma2: Any = None
    noise: NoiseLike = None
    tau2: Any = None
    nu: Any = None

    def __post_init__(self) -> None:
        require_manifold(self.manifold)
        numbers = {name: getattr(self, name) for name in NUMBERS}
        for name, value in check_numbers(numbers, as_noise(self.noise, self.manifold)).items():
            object.__setattr__(self, name, value)
        if self.mean is None and np.any(self.theta):
            raise InputError("`mean` is needed, unless `theta` is 0 for Brownian motion.")
        if self.mean is not None:
            object.__setattr__(self, "mean", as_point(self.manifold, self.mean, "mean"))

    def __repr__(self) -> str:
        def text(value: Number | None) -> str:
            digits: Any = {"float": "{:.4g}".format}
            if value is None:
                return "None"
            return " ".join(
                np.array2string(
                    np.array(value), formatter=digits, separator=", ", threshold=16
                ).split()
            )

        numbers = {"theta": self.theta, "mean": self.mean} | _numbers_of(self)
        parts = [f"{name}={text(value)}" for name, value in numbers.items()]
        parts += [f"noise={self.noise!r}"] * (self.noise is not None)
        return f"OrnsteinUhlenbeck({self.manifold!r}, {', '.join(parts)})"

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
        return_states: bool = False,
    ) -> Any:
        """Draw the observations of paths that are at `start` at `times[0]`.

        With ξ standard normal, a step h of Euler's scheme is x ← Exp_x(θh Log_x M + σ √h ξ). The
        symmetric scheme follows the drift exactly for h/2, adds noise that is corrected for Ricci
        curvature, and follows the drift for h/2 again.

        Parameters
        ----------
        start : array_like, shape (..., *manifold.shape)
            One point, or a batch. `paths` paths leave each. A moving mean starts at `mean`.
        times : array_like, shape (times,)
            Increasing numbers, or dates, which are counted in `time_unit`.
        paths : int
        steps : int or "auto"
            Inner steps between two times. "auto" sets them from θ and the curvature.
        scheme : {"auto", "symmetric", "euler"}
        time_unit : str
        rng : int or numpy.random.Generator, optional
        return_states : bool
            Also return the hidden points.

        Returns
        -------
        ndarray, shape (..., paths, times, *manifold.shape), or a pair of arrays
            `rs.Paths(times, result, manifold=manifold)` plots it. A warning tells of points outside
            the manifold. A return is over the time since the row before; the first is as long as
            the second.
        """
        (starts, leading), paths = self._batch(start, "start"), as_count(paths, "paths")
        gaps, total = np.diff(as_timeline(times, "times", time_unit).values), len(starts) * paths
        require_room_for_paths(total, len(gaps) + 1, starts[0].size)
        count, generator = as_steps(steps), as_generator(rng)
        if is_plain(self):
            integrator = integrator_for(self, starts, gaps.sum(), scheme, False)
            processes = self._processes(integrator, starts[0], total)
            found = (free_paths(integrator, processes, starts, gaps, count, generator),) * 2
        else:
            if as_choice(scheme, "scheme", SCHEMES) == "euler":
                raise InputError(
                    "scheme='euler' is only for the plain model, which has one `theta`, one "
                    "`sigma2`, a fixed mean and no noise. Leave `scheme` out."
                )
            require_few_steps(count or 1, len(gaps) * total, "`steps` or `paths`")
            space, values = state_space_of(self, gaps.sum(), starts[0])
            x, m = (
                np.repeat(space.frame.lift(starts), paths, 0),
                np.repeat(values["mean"], total, 0),
            )
            found = space.paths(values, x, m, np.append(0.0, gaps), generator, count)
        flag_outside(self.manifold, found[1])
        observations, states = (part.reshape(*leading, paths, *part.shape[1:]) for part in found)
        return (observations, states) if return_states else observations

    def log_likelihood(
        self, observations: Any, times: Any = None, *, time_unit: str = "D"
    ) -> float:
        """Return Σ log p(y_t | earlier rows) by the filter, which starts from the stationary law.

        Without noise the first row is given. Densities of points are against volume, and those of
        Wishart matrices against their entries on and above the diagonal. The arguments are as in
        `fit_ou`. The filter is exact in flat space with normal noise or none.
        """
        series = as_series(as_noise(self.noise, self.manifold), observations, times, time_unit, 1)
        filter, values = filter_of(self, series)
        terms = filter.terms(values)
        warn_if_approximate(filter, values)
        return float(terms.sum())

    def states(
        self,
        observations: Any,
        times: Any = None,
        *,
        kind: str = "smoothed",
        paths: int | None = None,
        time_unit: str = "D",
    ) -> States:
        """Return the hidden path's law at each time, as `OUFit.states` does."""
        series = as_series(as_noise(self.noise, self.manifold), observations, times, time_unit, 1)
        filter, values = filter_of(self, series)
        warn_if_approximate(filter, values)
        return states_of(filter, values, series, kind, paths)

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
        ends = np.stack(
            [as_point(self.manifold, start, "start"), as_point(self.manifold, end, "end")]
        )
        duration = as_positive(duration, "duration")
        steps, paths = as_count(steps, "steps"), as_count(paths, "paths")
        require_room_for_paths(max(paths, 256), steps + 1, ends[0].size)
        integrator, intervals = self._across(
            ends[:1], ends[1:], np.array([duration]), scheme, time_change
        )
        processes = self._processes(integrator, ends[0], paths)
        drawn = true_bridges(integrator, processes, intervals, steps, as_generator(rng))
        points = np.empty((paths, steps + 1, *self.manifold.shape))
        points[:, 1:] = drawn.points[0]
        points[:, 0], points[:, -1] = ends
        return Paths(
            duration * (1 - integrator.scheme.time_left(np.linspace(1, 0, steps + 1))),
            points,
            outside=flag_outside(self.manifold, points),
            acceptance_rate=drawn.acceptance_sum / drawn.proposals,
            manifold=self.manifold,
        )

    def log_transition(
        self,
        start: ArrayLike,
        end: ArrayLike,
        duration: ArrayLike,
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
        start, end : array_like, shape (..., *manifold.shape)
        duration : float or array_like, shape (...)
            The three broadcast against each other.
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
        float or ndarray of shape (...), or a pair of those
        """
        starts, ends, durations, leading = self._transitions(start, end, duration)
        count, generator = as_steps(steps), as_generator(rng)
        if paths is not None and count is None:
            raise InputError("`paths` needs a number of `steps`: with 'auto' both are chosen.")
        paths = None if paths is None else as_count(paths, "paths", 2)
        require_few_steps(count or 1, len(durations) * (paths or 1), "`steps` or `paths`")
        integrator, intervals = self._across(starts, ends, durations, scheme, time_change)
        process = process_of(self, integrator, starts[0])
        if count is None:
            values, errors = transition.log_densities(
                integrator, process, intervals, _TOLERANCE, generator, is_each_alone=True
            )
        else:
            counts, wanted = np.full(len(durations), count), _TOLERANCE / 5
            values, errors = transition.at_steps(
                integrator, process, intervals, counts, wanted, generator, True, paths
            )
        worst = np.argmax(errors)
        if errors[worst] > _TOLERANCE and not return_error:
            where = f" at index {first_true(errors.reshape(leading) == errors[worst])}"
            _warn(
                f"The log density {values[worst]:.4g}{where if leading else ''} has an error of "
                f"about {errors[worst]:.2g}. For less, pass numbers of `steps` and `paths`; "
                "return_error=True gives the error.",
                ConvergenceWarning,
            )
        found = tuple(a.reshape(leading) if leading else float(a[0]) for a in (values, errors))
        return found if return_error else found[0]

    def _batch(self, points: ArrayLike, name: str) -> tuple[np.ndarray, tuple[int, ...]]:
        """Return checked points as rows, and the shape of the batch."""
        array, shape = as_float_array(points, name), self.manifold.shape
        if array.ndim <= len(shape):
            return as_point(self.manifold, array, name)[None], ()
        return as_points(self.manifold, array, name), array.shape[: -len(shape)]

    def _transitions(
        self, start: ArrayLike, end: ArrayLike, duration: ArrayLike
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[int, ...]]:
        """Return the three as rows, and the shape to which they broadcast."""
        (starts, of_starts), (ends, of_ends) = self._batch(start, "start"), self._batch(end, "end")
        durations = as_float_array(duration, "duration")
        if not durations.size:
            raise InputError("`duration` holds no number.")
        for extreme in (durations.min(), durations.max()):
            as_positive(float(extreme), "duration")
        shapes = of_starts, of_ends, durations.shape
        try:
            leading = np.broadcast_shapes(*shapes)
        except ValueError:
            raise InputError(
                "`start`, `end` and `duration` must broadcast against each other, but are batches "
                "of shapes {}, {} and {}.".format(*shapes)
            ) from None
        at = [np.broadcast_to(np.arange(math.prod(s)).reshape(s), leading).ravel() for s in shapes]
        return starts[at[0]], ends[at[1]], durations.ravel()[at[2]], leading

    def _across(
        self,
        starts: np.ndarray,
        ends: np.ndarray,
        durations: np.ndarray,
        scheme: str,
        time_change: bool,
    ) -> tuple[Integrator, Interval]:
        """Prepare for bridges from each start to its end."""
        if not _has_one_rate(self):
            raise InputError(
                "Bridges and transition densities need one `theta`, one `sigma2` and a fixed mean. "
                "For this model use `states` and `log_likelihood`."
            )
        points = np.stack([starts, ends], axis=1).reshape(-1, *self.manifold.shape)
        # A bridge strays most halfway, with a quarter of a free path's variance.
        integrator = integrator_for(self, points, durations.max() / 4, scheme, time_change)
        warn_of_second_geodesic(integrator, starts, ends, self.sigma2 * durations, _TOLERANCE / 2)
        return integrator, integrator.intervals(starts, ends, durations)

    def _processes(self, integrator: Integrator, any_point: np.ndarray, count: int) -> Process:
        one = process_of(self, integrator, any_point)
        return Process(*[np.broadcast_to(part, (count, *np.shape(part))) for part in one])


def _numbers_of(model: OrnsteinUhlenbeck) -> dict[str, Number]:
    return {name: value for name in NUMBERS if (value := getattr(model, name)) is not None}


def _has_one_rate(model: OrnsteinUhlenbeck) -> bool:
    return model.mean_theta is None and not (np.ndim(model.theta) or np.ndim(model.sigma2))


def is_plain(model: OrnsteinUhlenbeck) -> bool:
    """Tell whether a model has one rate, one variance, a fixed mean and no noise."""
    return _has_one_rate(model) and model.noise is None


def integrator_for(
    model: OrnsteinUhlenbeck, points: np.ndarray, duration: float, scheme: str, time_change: bool
) -> Integrator:
    """Return the one for paths that go between successive points, or leave one for `duration`."""
    geometry = compile_geometry(model.manifold, points[0])
    variance = most_variance(model.theta, model.sigma2, duration)
    choice = choose_frame_with_loops(
        geometry, points, model.mean if model.theta else None, variance
    )
    return Integrator(model.manifold, choice, scheme, time_change)


def state_space_of(
    model: OrnsteinUhlenbeck, duration: float, any_point: np.ndarray | None = None
) -> tuple[StateSpace, Values]:
    """Return the model on a frame. For Brownian motion any point stands for the mean."""
    mean = np.asarray(any_point if model.mean is None else model.mean)
    return on_frame(as_noise(model.noise, model.manifold), _numbers_of(model), mean, duration)


def filter_of(
    model: OrnsteinUhlenbeck, series: Series, duration: float | None = None
) -> tuple[Filter, Values]:
    """Return a series' filter and the model's values. `duration` is for the choice of frame."""
    if not np.all(_numbers_of(model).get("mean_theta", model.theta)):
        raise InputError("The filter starts from the stationary law, so no rate may be zero.")
    times = series.timeline.values
    space, values = state_space_of(model, duration or np.ptp(times))
    return Filter(space, series.points, times, model.mean), values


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


def require_room_for_paths(paths: int, times: int, size: int) -> None:
    """Refuse paths that cannot fit in memory."""
    require_memory(
        40.0 * paths * times * size,
        f"{paths:,} paths of {times:,} points",
        "Lower `paths`, or ask for fewer points on each.",
    )
