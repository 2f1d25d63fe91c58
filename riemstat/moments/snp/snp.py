"""`SNP`: Gallant and Tauchen's seminonparametric density, its fit and the choice of its order."""

import dataclasses
import math

import numpy as np
from numpy.typing import ArrayLike

from riemstat._validation import as_choice, as_count, require_memory
from riemstat.errors import InputError
from riemstat.moments.snp.data import (
    Columns,
    Series,
    read_rows,
    read_series,
    require_rows,
    upper_root,
)
from riemstat.moments.snp.density import (
    ConditionalDensity,
    fit_density,
    form_of,
    lost_rows,
    maximize,
    why_errors_mislead,
)
from riemstat.moments.snp.fit import DensityFit
from riemstat.moments.snp.maximize import Likelihood, Objective, Optimum, climb
from riemstat.moments.snp.sieve import Sieve

_RESTARTS = 8
# The likelihood is zero wherever P is zero at an observation. Filling those zeros at first lets
# the search cross them.
_SOFTENINGS = (0.1, 0.003, 0.0)
_ROUGHLY, _CLOSELY = 1e-4, 1e-7  # gradients at which a softened search, and the last, stop
_AT_ZERO = 0.1  # in standard errors: the search may stop this far from the maximum
_NO_ARCH = 2.0  # in P's standard errors: the ARCH coefficient P² is then within one of its own of 0


@dataclasses.dataclass(frozen=True)
class SNP(ConditionalDensity):
    """A normal density times a squared polynomial, with a VAR mean and a GARCH variance.

    For whitened data, z_t = μ_t + R_t u_t, where u has the density P(u)² φ(u) / Σ a², P is a sum
    of orthonormal Hermite polynomials with constant term 1, R_t is upper triangular, and with
    e = z − μ::

        μ_t = b0 + C x_t + Σ B_j z_(t-j)
        R_t R_t' = R R' + Σ P_j e_(t-j) e_(t-j)' P_j + Σ Q_j² R_(t-j) R_(t-j)'

    Each P_j is diagonal, each Q_j is a number, and x holds any exogenous columns, standardized.
    The defaults give the iid normal.

    Parameters
    ----------
    degree : int
        Of P, in each coordinate.
    var, arch, garch : int
        Lags in the mean, of squared errors, and of the variance itself.
    interactions : int
        The largest total degree of the terms of P that mix coordinates. By default none do.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> y = np.random.default_rng(0).normal(3, 2, size=1000)
    >>> fit = rs.SNP().fit(y)
    >>> fit.conditional_mean[0].round(1), fit.simulate(5, rng=0).shape
    (array([2.9]), (5, 1))
    """

    degree: int = 0
    var: int = 0
    arch: int = 0
    garch: int = 0
    interactions: int = 0

    def __post_init__(self) -> None:
        for field in dataclasses.fields(SNP):
            object.__setattr__(self, field.name, as_count(getattr(self, field.name), field.name, 0))
        if self.garch and not self.arch:
            raise InputError("`garch` needs `arch` of at least 1, or the variance never moves.")
        if self.interactions > self.degree:
            raise InputError(f"`interactions` must be at most the `degree`, {self.degree}.")
        for name in ("start", "log_density", "location", "scale", "support"):
            if getattr(type(self), name) is not getattr(ConditionalDensity, name):
                raise InputError(f"An SNP would ignore `{name}`. Subclass ConditionalDensity.")

    def fit(
        self, data: ArrayLike, *, exogenous: Columns = None, select: str | None = None
    ) -> DensityFit:
        """Fit by maximum likelihood, taking the best of several starts.

        Parameters
        ----------
        data : array_like, Series or DataFrame, shape (n,) or (n, k)
        exogenous : list of names or positions, optional
            Columns that the density is conditioned on.
        select : {None, "bic"}
            With "bic" this density's orders are upper limits. The mean, the variance and the
            polynomial are chosen in turn, on the same rows, until none changes.

        Returns
        -------
        DensityFit
            Its `density` is the one chosen, and `selection` lists those tried.

        Warns
        -----
        ConvergenceWarning
            If standard errors mislead: a GARCH variance shows no ARCH effect, R is singular, or
            the data hardly determine a parameter.
        """
        series = read_series(read_rows(data, "data"), exogenous)
        if select is None:
            return fit_density(self, series)
        as_choice(select, "select", ("bic",))
        import pandas as pd

        scores = _scores(self, series)
        ranked = sorted(scores, key=scores.__getitem__)
        table = pd.DataFrame([{**dataclasses.asdict(snp), "bic": scores[snp]} for snp in ranked])
        return dataclasses.replace(fit_density(ranked[0], series), selection=table)


@lost_rows.register
def _lost_rows(snp: SNP) -> int:
    return snp.var


@form_of.register
def _form(snp: SNP, series: Series, warned: set[str]) -> Sieve:
    return _sieve(snp, len(series.columns), len(series.exogenous.used))


def _sieve(snp: SNP, width: int, exogenous: int) -> Sieve:
    terms = math.comb(width + snp.interactions, width) + width * (snp.degree + exogenous)
    count = terms + (snp.var + 1) * width**2 + snp.arch * width + snp.garch
    require_memory(
        32 * count**2,
        f"The information matrix of about {count:,} parameters, for {width} columns,",
        "Use fewer columns, or lower the orders of the SNP.",
    )
    return Sieve(width, snp.degree, snp.interactions, snp.var, snp.arch, snp.garch, exogenous)


def _scores(snp: SNP, series: Series) -> dict[SNP, float]:
    """Return BIC = p log(n) − 2 log likelihood for each order tried, up to those of `snp`."""
    largest = _form(snp, series, set())
    require_rows(series, snp.var, len(largest.labels))
    likelihood = Likelihood.of(largest, series, snp.var)
    variances = [(p, q) for p in range(snp.arch + 1) for q in range(snp.garch + 1) if p or not q]
    shapes = [(d, i) for d in range(snp.degree + 1) for i in range(snp.interactions + 1)]
    groups = [
        [{"var": lags} for lags in range(snp.var + 1)],
        [{"arch": p, "garch": q} for p, q in variances],
        [{"degree": d, "interactions": i} for d, i in shapes if i != 1 and i <= d],
    ]
    scores: dict[SNP, float] = {}
    best, before = SNP(), None
    while best != before:
        before = best
        for group in groups:
            for trial in (dataclasses.replace(best, **change) for change in group):
                if trial not in scores:
                    value = _maximize(trial, likelihood)[1].value
                    value -= likelihood.observations * series.log_stretch
                    size = len(_form(trial, series, set()).labels)
                    scores[trial] = size * np.log(likelihood.observations) - 2 * value
            best = min(scores, key=scores.__getitem__)
    return scores


@maximize.register
def _maximize(snp: SNP, likelihood: Likelihood) -> tuple[Objective, Optimum]:
    """The likelihood's sieve may be larger than this SNP's, whose missing terms are then zero."""
    sieve = likelihood.form
    assert isinstance(sieve, Sieve)
    own, rng = _sieve(snp, sieve.width, sieve.exogenous), np.random.default_rng(0)
    free = np.array([sieve.labels.index(label) for label in own.labels])
    terms = len(own.powers) - 1

    def softened(softening: float) -> Objective:
        return lambda rho: likelihood.with_slope(rho, softening)

    def varied(rho: np.ndarray, size: float, flips: bool = True) -> np.ndarray:
        rho = rho.copy()
        rho[free[:terms]] = size * rng.standard_normal(terms)
        if flips:  # the relative signs in P_j make separate maxima
            sieve.parts(rho).P[:, 1:] *= rng.choice([-1, 1], (sieve.arch, sieve.width - 1))
        return rho

    start = np.zeros(len(sieve.labels))
    start[free] = _by_least_squares(own, likelihood)
    starts = [start] + [varied(start, 0) for _ in range(4 * (snp.arch and sieve.width > 1))]
    found = [climb(softened(0.0), rho, likelihood.observations, free[terms:]) for rho in starts]
    normal = max(found, key=lambda optimum: optimum.value).rho
    for size in np.geomspace(0.01, 0.3, _RESTARTS) if terms else ():
        rho = varied(normal, size, flips=size > 0.05)
        for softening in _SOFTENINGS:
            slope = _ROUGHLY if softening else _CLOSELY
            rho, value = climb(softened(softening), rho, likelihood.observations, free, slope)
        found.append(Optimum(rho, value))
    rho, value = max(found, key=lambda optimum: optimum.value)
    return softened(0.0), Optimum(_with_usual_signs(sieve, rho), value)


@why_errors_mislead.register
def _why_errors_mislead(snp: SNP, sieve: Sieve, rho: np.ndarray, errors: np.ndarray) -> str:
    """Without an ARCH effect, R and Q only shape the variance's path from its starting value.

    A Q of 0 is on the boundary too, but there its standard error errs on the safe side.
    """
    ratios = sieve.parts(np.abs(rho) / errors)
    if snp.garch and ratios.P.max() < _NO_ARCH:
        cause = "shows no clear ARCH effect, without which the data do not determine R and Q"
    elif ratios.R[np.equal(*sieve.triangle)].min() < _AT_ZERO:
        cause = "is on the boundary of its parameters, where the variance's constant R is singular"
    else:
        return ""
    return (
        f"The fit of {snp!r} {cause}. The variance's standard errors may then be too small, "
        "and long simulations may drift from the data's variance. Lower "
        f"`{'garch' if snp.garch else 'arch'}`. In a MomentModel the default `density_prior` is "
        "made of these errors, so compare the posterior with that under density_prior='flat'."
    )


def _by_least_squares(sieve: Sieve, likelihood: Likelihood) -> np.ndarray:
    z, k, (past, _, x) = likelihood.z, sieve.width, likelihood.history
    regressors = np.vstack([np.ones(likelihood.observations), x[0], *past[: sieve.var]])
    slopes = np.linalg.lstsq(regressors.T, z.T)[0].T
    errors = z - slopes @ regressors
    covariance = errors @ errors.T / likelihood.observations
    if np.linalg.eigvalsh(covariance)[0] < 1e-14:
        raise InputError(
            "A column of `data`, or a combination of them, follows exactly from the past, as a "
            "time trend or a lagged copy does, so it has no density. Drop it, or list it in "
            "`exogenous`."
        )
    rho = sieve.start()
    parts = sieve.parts(rho)
    parts.b0[:], parts.C[:] = slopes[:, 0], slopes[:, 1 : 1 + sieve.exogenous]
    parts.B[:] = slopes[:, 1 + sieve.exogenous :].reshape(k, sieve.var, k).swapaxes(0, 1)
    parts.R[:] = parts.R[0] * upper_root(covariance)[sieve.triangle]
    return rho


def _with_usual_signs(sieve: Sieve, rho: np.ndarray) -> np.ndarray:
    """The density does not see the sign of a column of R, of a whole P_j, or of a Q_j."""
    parts, (rows, columns) = sieve.parts(rho), sieve.triangle
    parts.R[:] *= np.where(parts.R[rows == columns] < 0, -1, 1)[columns]
    parts.P[:] *= np.where(parts.P[:, :1] < 0, -1, 1)
    parts.Q[:] = np.abs(parts.Q)
    return rho
