"""`MomentModel`: Bayes subject to moment conditions."""

import copy
import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.running.chains import require_room
from riemstat._engine.running.checkpoint import as_saved, saved_settings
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
from riemstat.errors import InputError
from riemstat.geometry.manifold import Manifold
from riemstat.moments.conditions import Conditions, Function
from riemstat.moments.density_posterior import DensityOptions, DensityPosterior
from riemstat.moments.empirical.posterior import EmpiricalPosterior
from riemstat.moments.evidence import MarginalLikelihood, Terms
from riemstat.moments.gmm.estimation import estimate
from riemstat.moments.gmm.result import GMMResult
from riemstat.moments.posterior import Law, Posterior
from riemstat.moments.snp.data import Columns, read_rows, read_series
from riemstat.moments.snp.density import ConditionalDensity, lost_rows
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
from riemstat.sampling.target import LogDensity

Path = str | os.PathLike[str] | None


class MomentModel:
    """Parameters theta that are defined by moment conditions, E m(y, past, theta) = 0.

    With ``density="empirical"`` the likelihood of theta is Π wₜ, for the weights nearest the
    uniform that make the moments' means zero (Schennach, "Bayesian exponentially tilted empirical
    likelihood").

    Otherwise a density has parameters rho. The conditions are that the moments, integrated under
    the density and averaged over time, are zero. The posterior of (rho, theta) lives on the level
    set that they define (Gallant, "Nonparametric Bayes subject to overidentified moment
    conditions").

    Parameters
    ----------
    data : array_like, Series or DataFrame, shape (n,) or (n, k)
        One row for each time, oldest first.
    moments : callable
        ``moments(y, past, theta)`` returns a number for each condition, for one observation, in
        the data's units. `y` has shape (k,), `past` has shape (lags, k) with ``past[0]`` the row
        before, and `theta` is a dict. Under a density it must be smooth, and defined for every
        real value of the modelled columns.
    theta : dict
        From each parameter's name to a rough guess, a number or an array.
    lags : int, optional
        The first rows serve only as lags. By default it is 1 if `moments` reads `past`, and else 0.
    measure : {"area", "coarea"}
        "area" is Gallant's posterior, which depends on the units of theta. "coarea" conditions on
        the moments being zero, and is the λ-prior's limit.
    density : ConditionalDensity or "empirical", optional
        By default ``SNP()``, the iid normal.
    exogenous : list of names or positions, optional
        Columns that the density is conditioned on. `y` holds their observed values, and the
        integral is over the others. The empirical likelihood has no use for it.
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
        If a moment follows from the others. It is named, and dropped. Also if Hansen's J rejects
        the conditions, identification is weak, a modelled column is discrete, the density is too
        poor for the moments, or the data's dates are not in order.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> counts = np.random.default_rng(0).poisson(20, size=400)
    >>> def moments(y, past, theta):  # the mean and the variance are equal
    ...     return [y[0] - theta["rate"], (y[0] - theta["rate"]) ** 2 - theta["rate"]]
    >>> model = rs.MomentModel(counts, moments, theta={"rate": 10})
    >>> rate = model.sample(rng=0)["rate"]
    >>> model.manifold.dim, round(float(rate.std()), 1)
    (1, 0.2)
    >>> model = rs.MomentModel(counts, moments, theta={"rate": 10}, density="empirical")
    >>> model.manifold, model.gmm().standard_errors.round(1)
    (Euclidean(1), array([0.2]))
    """

    def __init__(
        self,
        data: ArrayLike,
        moments: Function,
        theta: Mapping[str, Any],
        *,
        lags: int | None = None,
        measure: str = "area",
        density: ConditionalDensity | str | None = None,
        exogenous: Columns = None,
        density_prior: Any = None,
        log_prior: Function | None = None,
        support: Function | None = None,
        nodes: int | None = None,
    ) -> None:
        table = read_rows(data, "data")
        self._measure = as_choice(measure, "measure", ("area", "coarea"))
        for name, function in {
            "moments": moments,
            "log_prior": log_prior,
            "support": support,
        }.items():
            if not callable(function) and (function is not None or name == "moments"):
                raise InputError(f"`{name}` must be a function, not {function!r}.")
        first, self._options = 0 if lags is None else as_count(lags, "lags", 0), None
        if isinstance(density, str) and density == "empirical":
            table.positions(exogenous, "exogenous")
            if nodes is not None or density_prior is not None:
                raise InputError("density='empirical' takes no `nodes` and no `density_prior`.")
        elif isinstance(chosen := SNP() if density is None else density, ConditionalDensity):
            nodes = None if nodes is None else as_count(nodes, "nodes", 2)
            series, first = read_series(table, exogenous), max(first, lost_rows(chosen))
            self._options = DensityOptions(series, chosen, density_prior, nodes, measure != "area")
        else:
            raise InputError(
                f"`density` must be 'empirical', or such as rs.SNP(degree=4), not {density!r}."
            )
        parameters = read_parameters(theta, "`theta`")
        given = Conditions(table, moments, *parameters, log_prior, support, 0, first)
        if lags != 0 and given.reads_past():
            given = dataclasses.replace(given, lags=int(lags or 1), first=max(first, 1))
        self._conditions, self._may_skip_a_row = given, lags is None and not given.first
        self._last: Posterior | None = None
        check_names(self.names, self.manifold.shape)

    @property
    def manifold(self) -> Manifold:
        """The `LevelSet` of (rho, theta); or, with no density, theta's `Euclidean` space."""
        return self._posterior().manifold

    @property
    def density_fit(self) -> DensityFit:
        """The density's maximum likelihood fit, without the conditions."""
        return self._with_density("density_fit").fit

    @property
    def observed(self) -> np.ndarray:
        """The rows of the modelled columns that are in the likelihood: all but the first lags."""
        table = self._conditions.table if self._options is None else self._options.series
        return table.values[self._conditions.first :].copy()

    @property
    def start(self) -> np.ndarray:
        """A point of `manifold` near the posterior's mode."""
        return self._posterior().centre.copy()

    @property
    def nodes(self) -> int:
        """The number of quadrature nodes on each axis."""
        return self._with_density("nodes").laplace.search.count

    @property
    def redundant(self) -> list[int]:
        """The moments, counted from 0, that were dropped because they follow from the others."""
        return list(self._posterior().redundant)

    @property
    def names(self) -> dict[str, Any]:
        """Where each parameter is in a point. The density's names begin with "rho."."""
        labels, conditions = self._posterior().labels, self._conditions
        own = split(conditions.layout, len(labels) + np.arange(len(conditions.guess)))
        if clash := own.keys() & {f"rho.{label}" for label in labels}:
            raise InputError(f"The density has a parameter {clash.pop()!r}. Rename it in `theta`.")
        return own | {f"rho.{label}": at for at, label in enumerate(labels)}

    def log_density(self, point: Any) -> Any:
        """Return the log of likelihood times prior, for shape (..., *manifold.shape).

        With `manifold`, it can be passed to any algorithm that takes a log density.
        """
        with jax.core.eval_context():
            posterior = self._posterior()
        if holds_traced(point):
            return call_jax(posterior.log_density, point)
        points, shape = as_float_array(point, "point"), posterior.manifold.shape
        if points.shape[-1:] != shape:
            raise InputError(f"`point` must have shape (..., {shape[0]}), not {points.shape}.")
        require_finite(points, "point", 1)
        values = map_rows(_apply, posterior.log_density, [points.reshape(-1, *shape)])
        return values.reshape(points.shape[:-1])[()]

    def gmm(
        self,
        weighting: str | ArrayLike = "two-step",
        *,
        errors: str = "robust",
        bandwidth: int | None = None,
        steps: int | None = None,
    ) -> GMMResult:
        """Estimate theta by the generalized method of moments, with no prior and no density.

        It minimizes n ḡ'Wḡ, where ḡ is the moments' mean in the data. With G = ∂ḡ/∂θ and S their
        covariance about zero, the estimate's is (G'WG)⁻¹ G'WSWG (G'WG)⁻¹ / n: Hansen, "Large
        sample properties of generalized method of moments estimators".

        Parameters
        ----------
        weighting : {"two-step", "identity", "continuous"} or array_like of shape (m, m)
            "two-step" takes W = S⁻¹ at the last estimate, and repeats that until the estimate
            settles, so that neither the first step nor the moments' units matter. "continuous"
            updates S inside the criterion. "identity", or a matrix, fixes W.
        errors : {"robust", "hac"}
            "robust" allows for heteroskedasticity. "hac" allows for autocorrelation too, in both
            the weights and the errors, by Newey and West's S.
        bandwidth : int, optional
            The lags for "hac". By default Andrews' rule chooses.
        steps : int, optional
            The number of minimizations. The first is under the identity or the given matrix, and
            the rest under S⁻¹. Hansen's own estimator has 2.

        Returns
        -------
        GMMResult
            With `estimate` and `standard_errors`, of shape (p,), `j_statistic` and `j_pvalue`.

        Examples
        --------
        >>> import numpy as np, riemstat as rs
        >>> waits = np.random.default_rng(0).exponential(2, size=400)
        >>> def moments(y, past, theta):
        ...     return [y[0] - theta["mean"], np.log(y[0] / theta["mean"]) + np.euler_gamma]
        >>> result = rs.MomentModel(waits, moments, {"mean": 1}, density="empirical").gmm()
        >>> result.standard_errors.round(1), result.j_pvalue > 0.05
        (array([0.1]), True)
        """
        posterior = self._posterior()
        result = estimate(posterior.first_step, weighting, errors, bandwidth, steps)
        if errors == "robust" and posterior.assessment is not None:
            posterior.assessment.warn_if_autocorrelated("errors='robust'", "Pass errors='hac'.")
        return result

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
        InputWarning
            If the posterior's centre or spread is far from GMM's under the same prior; or if the
            empirical likelihood is given moments that are autocorrelated.
        """
        model: MomentModel = self._as_saved(checkpoint)
        posterior, draws = model._posterior(), as_count(draws, "draws")
        require_room(as_count(chains, "chains"), draws, 32.0 * (posterior.manifold.shape[0] + 1))
        modes = as_choice(modes, "modes", MODES)
        penalty = None if penalty is None else as_positive(penalty, "penalty")
        law, method = posterior.law(penalty), as_saved(checkpoint, "method", method)
        started = law.start(method, chains, warmup, rng, thin, penalty=penalty, **model._settings)
        options = RunOptions(executor, progress, checkpoint, self.sample)
        result = draw(started, draws, self.names, options, modes)
        if penalty is not None:
            return result
        posterior.check(result)
        return dataclasses.replace(result, manifold=posterior.manifold)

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
        """Integrate the likelihood against the prior, which is normalized on `manifold`.

        The prior must be proper; constants in `log_prior` cancel. `tolerance` is the standard
        error to reach. The other parameters are as for `rs.normalizing_constant`, and the prior's
        integral is checkpointed in files that end in ".prior".

        Returns
        -------
        MarginalLikelihood
            With `log_value` and `standard_error`.
        """
        model: MomentModel = self._as_saved(checkpoint)
        posterior = model._posterior()
        require_room_to_integrate(chains, draws, posterior.manifold.shape[0])
        flat = "`log_prior` is left out" if self._conditions.log_prior is None else None
        if isinstance(posterior, DensityPosterior) and posterior.spec.rho_prior.is_flat:
            flat = flat or "`density_prior` is flat"
        if flat:
            raise InputError(f"A marginal likelihood needs a proper prior, but {flat}. Pass one.")
        tolerance, generator = as_positive(tolerance, "tolerance") / np.sqrt(2), as_generator(rng)
        searches = as_choice(modes, "modes", ("auto", "local")) == "auto"
        seed = None if rng is None else generator
        paths = checkpoint, None if checkpoint is None else f"{os.fspath(checkpoint)}.prior"

        def integrate(law: Law, path: Path) -> NormalizingConstant:
            options = RunOptions(executor, progress, path, self.log_marginal_likelihood)
            chosen = as_saved(path, "method", method)
            started = law.start(chosen, chains, warmup, seed, 1, penalty=None, **model._settings)
            result, visited = Integration(draws, tolerance, options, searches).run(started)
            law.check(visited)
            return result

        joint, prior = map(integrate, (posterior.law(), posterior.prior_law()), paths)
        return MarginalLikelihood(joint, prior, model.observed, model._terms)

    def __repr__(self) -> str:
        posterior, conditions = self._posterior(), self._conditions
        density = "empirical" if self._options is None else self._options.density
        own = f", nodes={self.nodes}, measure={self._measure!r}" if self._options else ""
        return (
            f"MomentModel(theta={[name for name, _ in conditions.layout]}, density={density!r}, "
            f"observations={len(self.observed):,}, conditions={posterior.count}{own})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_last": None}  # traced functions cannot be pickled

    def _posterior(self) -> Posterior:
        """Return the fits and the search's results, made again if users' functions have changed."""
        if self._last is None or not self._last.is_current():
            conditions, options = self._conditions, self._options
            self._last = (
                DensityPosterior(conditions, options) if options else EmpiricalPosterior(conditions)
            )
        return self._last

    @property
    def _terms(self) -> Terms:
        tilted = 0 if self._options else self._posterior().count
        return Terms(tilted, self._given_first_row if self._may_skip_a_row else None)

    def _with_density(self, name: str) -> DensityPosterior:
        if not isinstance(posterior := self._posterior(), DensityPosterior):
            raise AttributeError(f"With density='empirical' a model has no `{name}`.")
        return posterior

    @property
    def _settings(self) -> dict[str, object]:
        """What a checkpoint records of the model's arguments."""
        return {"measure": self._measure, "lags": 0 if self._may_skip_a_row else None}

    def _as_saved(self, checkpoint: Path) -> "MomentModel":
        """A run that was saved when the default skipped the first row resumes without that row."""
        saved = saved_settings(checkpoint)
        return self._given_first_row() if saved and saved.get("lags") is None else self

    def _given_first_row(self) -> "MomentModel":
        """Return the model with `lags=1`, if the default let the first row count."""
        if not self._may_skip_a_row:
            return self
        model: MomentModel = copy.copy(self)
        model._conditions = dataclasses.replace(self._conditions, first=1)
        model._may_skip_a_row = False
        return model


def _apply(log_density: LogDensity, point: jax.Array) -> jax.Array:
    return log_density(point)
