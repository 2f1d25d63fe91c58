"""`compare`: which geometry explains the observations best."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat._numerics import dense
from riemstat._validation import Seed, as_generator
from riemstat.diffusion.data.series import Series
from riemstat.diffusion.data.times import Timeline
from riemstat.diffusion.fitting.filtered.result import FilteredFit
from riemstat.diffusion.fitting.result import OUFit, log_likelihood_terms, manifold_of
from riemstat.diffusion.model import filter_of
from riemstat.diffusion.noise.base import as_columns, is_seen
from riemstat.diffusion.noise.kinds import as_noise, label_of
from riemstat.diffusion.noise.wishart import log_volume_per_entries
from riemstat.diffusion.transition import Estimate
from riemstat.errors import InputError
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.manifold import Manifold

if TYPE_CHECKING:
    import pandas as pd


def compare(fits: Mapping[Any, OUFit] | Sequence[OUFit], *, rng: Seed = None) -> "pd.DataFrame":
    """Rank fits of the same observations by the log likelihood of their `model`.

    Each metric has its own volume, so the densities are first moved to one measure: that of the
    chart `to_coords`, or if the fits share none, the Euclidean area of the points' entries. The
    log likelihood is Σ (log p(y_i | the rows before) + log v(y_i)) from the second row on, with v
    the volume per unit of that measure. Its standard error is that of Newey and West, "A simple,
    positive semi-definite, heteroskedasticity and autocorrelation consistent covariance matrix".

    Nothing is taken off for the number of parameters, and each one that is not needed gains about
    ½. Fits of singular matrices or of returns can be compared only with their like.

    Parameters
    ----------
    fits : dict or sequence of OUFit
        A dict's keys label the rows.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        Best first. `log_likelihood` and its `standard_error`; the `difference` from the best and
        its `difference_error`; and `numerical_error`, from the steps and the Monte Carlo. The
        standard errors are those of sums over transitions, and allow for autocorrelation.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> spaces = [rs.SPD(2, "euclidean"), rs.SPD(2, "log-euclidean")]
    >>> model = rs.OrnsteinUhlenbeck(spaces[1], theta=0.5, mean=np.eye(2), sigma2=0.5)
    >>> path = model.simulate(np.eye(2), range(200), rng=0)[0]
    >>> rs.compare([rs.fit_ou(space, path, draws=200, rng=0) for space in spaces]).index[0]
    "SPD(2, 'log-euclidean')"
    """
    import pandas as pd

    labelled, generator = _labelled(fits), as_generator(rng)
    volumes = _log_volumes(labelled)
    estimates = [_terms(fit, generator) for fit in labelled.values()]
    terms = np.array([each.value for each in estimates]) + volumes
    behind = terms - terms[np.argmax(terms.sum(axis=1))]
    columns = {
        "log_likelihood": terms.sum(axis=1),
        "standard_error": [_error_of_sum(row) for row in terms],
        "difference": behind.sum(axis=1),
        "difference_error": [_error_of_sum(row) for row in behind],
        "numerical_error": [np.linalg.norm(each.error) for each in estimates],
    }
    return pd.DataFrame(columns, index=list(labelled)).sort_values("difference", ascending=False)


def _labelled(fits: Any) -> dict[Any, OUFit]:
    items = list(fits.values() if isinstance(fits, Mapping) else fits if np.iterable(fits) else ())
    if not items or not all(isinstance(fit, OUFit) for fit in items):
        raise InputError("`fits` must be a list or a dict of the results of `fit_ou`.")
    labels = list(fits) if isinstance(fits, Mapping) else list(map(_label, items))
    if len(set(labels)) < len(labels):
        labels = [f"{at}: {label}" for at, label in enumerate(labels)]
    first = np.nan_to_num(as_columns(items[0].observations))
    for label, fit in zip(labels, items):
        points = np.nan_to_num(as_columns(fit.observations))
        same = points.shape == first.shape and manifold_of(fit).dim == manifold_of(items[0]).dim
        same &= np.array_equal(is_seen(fit.observations), is_seen(items[0].observations))
        if not same or np.any(np.abs(points - first) > 1e-6 * np.abs(first).max(axis=0) + 1e-300):
            raise InputError(
                f"The fits {labels[0]!r} and {label!r} differ in their observations or their "
                "dimension, so their likelihoods cannot be compared. Fit both to the same points."
            )
    return dict(zip(labels, items))


def _label(fit: OUFit) -> str:
    manifold, model = manifold_of(fit), fit.model
    options = {
        f"{label_of(model.noise)} noise": model.noise is not None,
        "split": np.ndim(model.theta) > 0,
        "moving mean": model.mean_theta is not None,
    }
    return ", ".join([repr(manifold), *[name for name, is_on in options.items() if is_on]])


def _terms(fit: OUFit, rng: np.random.Generator) -> Estimate:
    """Return the log predictive density of each observation but the first."""
    if not isinstance(fit, FilteredFit):
        return log_likelihood_terms(fit, rng)
    series = Series(fit.observations, Timeline(np.append(0.0, np.cumsum(fit.gaps))), None)
    filter, values = filter_of(fit.model, series)
    terms = filter.terms(values)[filter.is_seen][1:]
    return Estimate(terms, np.zeros(len(terms)))


def _log_volumes(fits: dict[Any, OUFit]) -> np.ndarray:
    """Return each fit's log volume at each observation but the first, per unit of one measure."""
    seen = next(iter(fits.values())).observations
    seen = as_columns(seen[is_seen(seen)])
    measures = {k: as_noise(fit.model.noise, fit.manifold).measure(seen) for k, fit in fits.items()}
    if not set(measures.values()) <= {"volume", "entries"}:
        if len(set(measures.values())) > 1:
            raise InputError(
                f"The densities of these fits are against different measures ({measures}), so they "
                "cannot be compared. Compare the losses of their rolling forecasts."
            )
        return np.zeros((len(fits), len(seen) - 1))
    spaces = [fit.manifold for fit in fits.values()]
    logs = _per_common_measure(spaces, seen[1:])
    for row, space, measure in zip(logs, spaces, measures.values()):
        if measure == "entries":
            row -= log_volume_per_entries(space, seen[1:])
    return logs


def _per_common_measure(spaces: list[Manifold], points: np.ndarray) -> np.ndarray:
    geometries = [compile_geometry(space, points[0]) for space in spaces]
    coordinates, logs = map(np.array, zip(*[map_rows(_chart, g, [points]) for g in geometries]))
    if np.isfinite(logs).all() and np.allclose(coordinates, coordinates[0], rtol=1e-9, atol=0):
        return logs
    return np.array([map_rows(_per_euclidean_area, g, [points]) for g in geometries])


def _chart(geometry: CompiledGeometry, point: Any) -> Any:
    return geometry.to_coords(point), geometry.log_area_density(point)


def _per_euclidean_area(geometry: CompiledGeometry, point: Any) -> Any:
    frame = geometry.frame(point).reshape(geometry.dim, -1)
    return -jnp.sum(jnp.log(jnp.diagonal(dense.cholesky(dense.matmul(frame, frame.T)))))


def _error_of_sum(terms: np.ndarray) -> float:
    """Return the root of Σ_{|k|<w} (1 − |k|/w) Σ_t e_t e_{t+k}, with e the centred terms."""
    centred, window = terms - terms.mean(), int(1.3 * len(terms) ** (1 / 3)) + 1
    return float(np.linalg.norm(np.convolve(centred, np.ones(window))) / np.sqrt(window))
