"""`MomentModel`: Bayes subject to moment conditions."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.running.chains import require_room
from riemstat._engine.running.checkpoint import as_saved
from riemstat._engine.running.jobs import ExecutorLike
from riemstat._engine.tracing.jax_calls import call_jax
from riemstat._engine.tracing.traced_array import holds_traced
from riemstat._validation import (
    Seed,
    as_choice,
    as_count,
    as_float_array,
    as_generator,
    as_positive,
    require_finite,
)
from riemstat.errors import InputError, InputWarning, _warn
from riemstat.geometry.level_set import LevelSet
from riemstat.moments.chains import start_on_model
from riemstat.moments.diagnostics import model_warnings, warn_of_runaway
from riemstat.moments.evidence import MarginalLikelihood
from riemstat.moments.laplace import LaplaceApproximation, find_laplace
from riemstat.moments.level_set import MomentSet
from riemstat.moments.priors import read_density_prior
from riemstat.moments.problem import Problem, Specification
from riemstat.moments.quadrature import require_grid
from riemstat.moments.snp.data import read_series
from riemstat.moments.snp.density import ConditionalDensity, fit_density
from riemstat.moments.snp.fit import DensityFit
from riemstat.moments.snp.forms import read_parameters, split
from riemstat.moments.snp.snp import SNP
from riemstat.results.draws import Draws
from riemstat.results.names import check_names
from riemstat.sampling.normalizing.integration import (
    Integration,
    NormalizingConstant,
    require_room_to_integrate,
)
from riemstat.sampling.run import MODES, draw
from riemstat.sampling.stages import RunOptions

Path = str | os.PathLike[str] | None


class _Setup(NamedTuple):
    spec: Specification
    fit: DensityFit
    problem: Problem
    laplace: LaplaceApproximation
    manifold: MomentSet


class MomentModel:
    """A likelihood whose parameters are tied to those of interest by moment conditions.

    The density has parameters rho. The conditions are that the moments, integrated under the
    density and averaged over time, are zero. The posterior of (rho, theta) lives on the level set
    that they define (Gallant, "Nonparametric Bayes subject to overidentified moment conditions").

    Parameters
    ----------
    data : array_like, Series or DataFrame, shape (n,) or (n, k)
        One row for each time, oldest first.
    moments : callable
        ``moments(y, past, theta)`` returns a number for each condition, for one observation, in
        the data's units. `y` has shape (k,), `past` has shape (lags, k) with ``past[0]`` the row
        before, and `theta` is a dict. It must be smooth, and defined for every real `y`.
    theta : dict
        From each parameter's name to a rough guess, a number or an array.
    lags : int
        The first rows serve only as lags.
    measure : {"area", "coarea"}
        "area" is Gallant's posterior, which depends on the units of theta. "coarea" conditions on
        the moments being zero, and is the λ-prior's limit.
    density : ConditionalDensity, optional
        By default ``SNP()``, the iid normal.
    density_prior : dict, "flat" or callable, optional
        Independent normals about the maximum likelihood fit: ``{"standard_errors": 2}``, the
        default, or ``{"sd": 5}``, either with an optional ``"mean"``. Or a log density of the
        vector rho, in the order of ``density_fit.labels``. All refer to whitened data.
    log_prior : callable, optional
        Takes `theta`. By default the prior is flat.
    support : callable, optional
        Takes `theta`, and returns numbers that are all positive, or true, where it is allowed.
    nodes : int, optional
        Quadrature nodes on each axis. By default the fewest that move no parameter by more than
        0.002 of its posterior standard deviation, and a long series' average over time is
        thinned to the same tolerance. With `nodes`, every time is used.

    Warns
    -----
    InputWarning
        If a moment follows from the others. It is named, and dropped. Also if the density is too
        poor for the moments, or the data's dates are not in order.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> counts = np.random.default_rng(0).poisson(20, size=400)
    >>> def moments(y, past, theta):  # the mean and the variance are equal
    ...     return [y[0] - theta["rate"], (y[0] - theta["rate"]) ** 2 - theta["rate"]]
    >>> model = rs.MomentModel(counts, moments, theta={"rate": 10}, lags=0)
    >>> rate = model.sample(rng=0)["rate"]
    >>> model.manifold.dim, round(float(rate.std()), 1)
    (1, 0.2)
    """

    def __init__(
        self,
        data: ArrayLike,
        moments: Callable[..., Any],
        theta: Mapping[str, Any],
        *,
        lags: int = 1,
        measure: str = "area",
        density: ConditionalDensity | None = None,
        density_prior: Any = None,
        log_prior: Callable[..., Any] | None = None,
        support: Callable[..., Any] | None = None,
        nodes: int | None = None,
    ) -> None:
        self._series, self._lags = read_series(data), as_count(lags, "lags", 0)
        self._layout, self._guess = read_parameters(theta, "`theta`")
        self._measure = as_choice(measure, "measure", ("area", "coarea"))
        self._density = SNP() if density is None else density
        self._nodes = None if nodes is None else as_count(nodes, "nodes", 2)
        require_grid((self._nodes or 2) + 2, len(self._series.columns), 1)  # of the finest rule
        if not isinstance(self._density, ConditionalDensity):
            raise InputError(f"`density` must be such as rs.SNP(degree=4), not {density!r}.")
        for name, function in {
            "moments": moments,
            "log_prior": log_prior,
            "support": support,
        }.items():
            if not callable(function) and (function is not None or name == "moments"):
                raise InputError(f"`{name}` must be a function, not {function!r}.")
        self._moments, self._log_prior, self._support = moments, log_prior, support
        self._density_prior, self._warned = density_prior, set[str]()
        self._last: _Setup | None = None
        check_names(self.names, self.manifold.shape)

    @property
    def manifold(self) -> LevelSet:
        """The level set. A point is rho, for whitened data, followed by theta."""
        return self._setup().manifold

    @property
    def density_fit(self) -> DensityFit:
        """The density's maximum likelihood fit, without the conditions."""
        return self._setup().fit

    @property
    def observed(self) -> np.ndarray:
        """The rows of the data that are in the likelihood: all but the first lags."""
        return self._series.values[self._setup().spec.first :].copy()

    @property
    def start(self) -> np.ndarray:
        """A point of the level set near the posterior's mode."""
        return self._setup().laplace.centre.copy()

    @property
    def nodes(self) -> int:
        """The number of quadrature nodes on each axis."""
        return self._setup().laplace.search.count

    @property
    def redundant(self) -> list[int]:
        """The moments, counted from 0, that were dropped because they follow from the others."""
        laplace = self._setup().laplace
        return [at for at in range(len(laplace.units)) if at not in laplace.kept]

    @property
    def names(self) -> dict[str, Any]:
        """Where each parameter is in a point. The density's names begin with "rho."."""
        labels = self.density_fit.labels
        own = split(self._layout, len(labels) + np.arange(len(self._guess)))
        if clash := own.keys() & {f"rho.{label}" for label in labels}:
            raise InputError(f"The density has a parameter {clash.pop()!r}. Rename it in `theta`.")
        return own | {f"rho.{label}": at for at, label in enumerate(labels)}

    def log_density(self, point: Any) -> Any:
        """Return the log of likelihood times prior, for shape (..., *manifold.shape).

        With `manifold`, it can be passed to any algorithm that takes a log density.
        """
        with jax.core.eval_context():
            setup = self._setup()
        if holds_traced(point):
            return call_jax(setup.problem.log_density, point)
        points, shape = as_float_array(point, "point"), setup.manifold.shape
        if points.shape[-1:] != shape:
            raise InputError(f"`point` must have shape (..., {shape[0]}), not {points.shape}.")
        require_finite(points, "point", 1)
        values = map_rows(Problem.log_density, setup.problem, [points.reshape(-1, *shape)])
        return values.reshape(points.shape[:-1])[()]

    def sample(
        self,
        *,
        penalty: float | None = None,
        draws: int = 1000,
        warmup: int = 500,
        chains: int = 4,
        method: str = "auto",
        modes: str = "auto",
        thin: int = 1,
        rng: Seed = None,
        executor: ExecutorLike = None,
        progress: bool | str = "auto",
        checkpoint: Path = None,
    ) -> Draws:
        """Draw from the posterior.

        Parameters
        ----------
        penalty : float, optional
            Gallant's λ. The conditions are then not imposed: the prior is multiplied by
            exp(−λ n |q|² / 2), with q in the moments' own units, and the draws lie around the
            level set. As λ grows their law approaches that of ``measure="coarea"``.
        draws, warmup, chains, method, modes, thin, rng, executor, progress, checkpoint
            As for `rs.sample`.

        Returns
        -------
        Draws
            Named by `names`, so that ``draws["beta"]`` has shape (chains, draws).

        Warns
        -----
        ConvergenceWarning
            If the chains mixed badly, or the quadrature is too coarse for the outermost draws.
        """
        spec, _, _, laplace, manifold = self._setup()
        draws = as_count(draws, "draws")
        require_room(as_count(chains, "chains"), draws, 32.0 * (len(laplace.centre) + 1))
        modes = as_choice(modes, "modes", MODES)
        penalty = None if penalty is None else as_positive(penalty, "penalty")
        started = start_on_model(
            spec,
            laplace,
            measure=self._measure,
            method=as_saved(checkpoint, "method", method),
            chains=chains,
            warmup=warmup,
            rng=rng,
            thin=thin,
            penalty=penalty,
        )
        options = RunOptions(executor, progress, checkpoint, self.sample)
        result = draw(started, draws, self.names, options, modes)
        if penalty is not None:
            return result
        warn_of_runaway(spec, laplace, result.points)
        laplace.check(result.points)
        return dataclasses.replace(result, manifold=manifold)

    def log_marginal_likelihood(
        self,
        *,
        tolerance: float = 0.05,
        draws: int = 250,
        warmup: int = 300,
        chains: int = 4,
        method: str = "auto",
        modes: str = "auto",
        rng: Seed = None,
        executor: ExecutorLike = None,
        progress: bool | str = "auto",
        checkpoint: Path = None,
    ) -> MarginalLikelihood:
        """Integrate the likelihood against the prior, which is normalized on the level set.

        The prior must be proper; constants in `log_prior` cancel. `tolerance` is the standard
        error to reach. The other parameters are as for `rs.normalizing_constant`, and the prior's
        integral is checkpointed in files that end in ".prior".

        Returns
        -------
        MarginalLikelihood
            With `log_value` and `standard_error`.
        """
        spec, fit, _, laplace, _ = self._setup()
        require_room_to_integrate(chains, draws, len(laplace.centre))
        if spec.log_prior is None or spec.rho_prior.is_flat:
            flat = (
                "`log_prior` is left out" if spec.log_prior is None else "`density_prior` is flat"
            )
            raise InputError(f"A marginal likelihood needs a proper prior, but {flat}. Pass one.")
        tolerance, generator = as_positive(tolerance, "tolerance") / np.sqrt(2), as_generator(rng)
        searches = as_choice(modes, "modes", ("auto", "local")) == "auto"
        seed = None if rng is None else generator
        paths = checkpoint, None if checkpoint is None else f"{os.fspath(checkpoint)}.prior"
        prior_laplace = find_laplace(
            spec, spec.problem(inverse_temperature=0.0), fit, self._nodes, like=laplace
        )

        def integrate(law: LaplaceApproximation, path: Path) -> NormalizingConstant:
            started = start_on_model(
                spec,
                law,
                measure=self._measure,
                method=as_saved(path, "method", method),
                chains=chains,
                warmup=warmup,
                rng=seed,
            )
            options = RunOptions(executor, progress, path, self.log_marginal_likelihood)
            plan = Integration(draws, tolerance, options, searches)
            result, visited = plan.run(started)
            law.check(visited)
            return result

        joint, prior = map(integrate, (laplace, prior_laplace), paths)
        return MarginalLikelihood(joint, prior, self.observed)

    def __repr__(self) -> str:
        setup = self._setup()
        return (
            f"MomentModel(theta={[name for name, _ in self._layout]}, density={self._density!r}, "
            f"observations={setup.problem.count:,}, conditions={len(setup.laplace.kept)}, "
            f"nodes={setup.laplace.search.count}, measure={self._measure!r})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_last": None}  # traced functions cannot be pickled

    def _setup(self) -> _Setup:
        """Return the fit and the search's results, made again if users' functions have changed."""
        if self._last is not None and _is_same(self._last.spec.problem(), self._last.problem):
            return self._last
        fit = fit_density(self._density, self._series, self._lags, self._warned)
        prior = read_density_prior(self._density_prior, fit)
        given = self._moments, self._layout, self._guess, self._lags, self._log_prior, self._support
        spec = Specification(self._series, self._density, *given, prior, self._warned)
        problem = spec.problem()
        laplace = find_laplace(spec, problem, fit, self._nodes)
        for message in model_warnings(spec, fit, laplace):
            if message not in self._warned:
                self._warned.add(message)
                _warn(message, InputWarning)
        self._last = _Setup(spec, fit, problem, laplace, MomentSet(spec, laplace))
        return self._last


def _is_same(first: Problem, second: Problem) -> bool:
    """A function that runs as a callback is new each time, since nothing is known of its state."""
    flatten: Any = jax.tree_util.tree_flatten
    (ours, our_tree), (theirs, their_tree) = map(flatten, (first, second))
    pairs = zip(ours, theirs)
    return our_tree == their_tree and all(np.array_equal(*pair, equal_nan=True) for pair in pairs)
