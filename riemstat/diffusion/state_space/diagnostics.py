"""Warnings of what a filter or its data cannot tell."""

import numpy as np

from riemstat.diffusion.filtering.kalman import State
from riemstat.diffusion.noise.base import Values
from riemstat.diffusion.schemes.integrator import take
from riemstat.diffusion.schemes.scheme import flat_variance
from riemstat.diffusion.state_space.filter import Filter
from riemstat.diffusion.state_space.laws import Laws
from riemstat.errors import ConvergenceWarning, _warn
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.points import contains

_LEAST_GAIN = 4.0  # in the log likelihood, over that of independent rows
_WIDEST_SHARE = 0.6  # of the 90% interval for the noise's share of a step's variance
_MOST_CURVATURE, _MOST_BIAS = 0.5, 10.0
_TRIALS, _MOST_LOST = 256, 0.02
# For each √(rows / dim). Against an exact filter on a circle, each moves an estimate by about half
# of its standard deviation.
_MOST_WRAPPED, _MOST_MISLED = 0.04, 0.25
_CONSEQUENCE = "So its likelihood, scores and estimates may be off by more than their errors say."


def warn_if_confounded(filter: Filter, peak: Values, draws: Values, gap: float) -> None:
    """Warn if the data cannot tell the noise from the hidden point's motion."""
    frame, noise, _ = filter.space
    if noise.name is None:
        return
    gain = (
        filter.likelihood(peak).terms.sum() - filter.likelihood(peak, is_shuffled=True).terms.sum()
    )
    advice = "Observe longer or more often, put a prior on the noise, or fit without it."
    if gain < _LEAST_GAIN:
        _warn(
            "These data cannot tell noise from motion: the observations look independent, so theta "
            f"and sigma2 rest on their priors. {advice}",
            ConvergenceWarning,
        )
    elif (variances := noise.variances(frame, peak["mean"], draws)) is not None:
        motion = draws["sigma2"] * flat_variance(draws["theta"], gap)
        lows, highs = np.quantile(variances / (variances + motion), [0.05, 0.95], axis=0)
        at = np.argmax(highs - lows)
        if highs[at] - lows[at] > _WIDEST_SHARE:
            where = f" in factor {at}" * (len(lows) > 1)
            _warn(
                f"These data cannot tell noise from motion{where}: the noise makes up between "
                f"{lows[at]:.0%} and {highs[at]:.0%} of the variance that it and a usual gap "
                f"add, so theta and sigma2 lean on their priors. {advice}",
                ConvergenceWarning,
            )


def warn_if_approximate(filter: Filter, values: Values) -> None:
    """Warn if the predicted law is too wide to be normal, for an edge or for the curvature."""
    frame, noise = filter.space.frame, filter.space.noise
    if (frame.is_flat and filter.update.is_isotropic) or filter.counts.sum() < 2:
        return
    steps, rng = filter.steps(values), np.random.default_rng(0)
    rows = np.flatnonzero(filter.counts)[1:]
    predicted = steps.spread.xx[rows]
    if predicted.ndim == 3:
        parts = np.split(np.einsum("tii->ti", predicted), np.cumsum(frame.sizes)[:-1], axis=1)
        predicted = np.column_stack([part.mean(axis=1) for part in parts])
    variances = np.median(predicted, axis=0) + (values["tau2"][0] if noise.name == "normal" else 0)
    deviations = np.repeat(np.sqrt(variances), frame.sizes)
    vectors = deviations * rng.standard_normal((_TRIALS, len(deviations)))
    starts = steps.state.x[rng.choice(rows, _TRIALS)]
    framed, points = frame.exps(starts, vectors)
    lengths = np.linalg.norm([frame.logs(starts, framed)[0], vectors], axis=2)
    outside, wrapped = (
        np.mean(~contains(frame.geometry, points)),
        np.mean(lengths[0] < 0.99 * lengths[1]),
    )
    curvatures = np.abs(frame.ricci * variances)
    # The bias is of second order in that, and is to be small beside the posterior's width.
    limits = np.minimum(
        _MOST_CURVATURE, (_MOST_BIAS**2 / len(rows) / np.array(frame.sizes)) ** 0.25
    )
    curvature, limit = max(zip(curvatures, limits), key=lambda pair: pair[0] / pair[1])
    if outside > _MOST_LOST:
        cause = f"{outside:.0%} of it lies past an edge of the manifold"
    elif curvature > limit:
        cause = (
            f"its variance times the Ricci curvature is {curvature:.2g}, and for this many numbers "
            f"should be under {limit:.2g}"
        )
    elif wrapped > _MOST_LOST:
        cause = f"{wrapped:.0%} of it lies past the cut locus"
    else:
        if not frame.is_flat and _has_second_routes(frame.geometry):
            _warn_of_second_routes(filter, values, take(steps.state, rows - 1), rows, deviations)
        return
    _warn(
        f"The filter takes each row's predicted law as normal, but {cause}. {_CONSEQUENCE} Observe "
        "more often, or use a flat metric that has no edge, such as the log-Euclidean.",
        ConvergenceWarning,
    )


def _has_second_routes(geometry: CompiledGeometry) -> bool:
    """Tell whether there may be a whole wall of points with two shortest routes, as on a circle."""
    return geometry.has_orbits or any(
        each.dim == 1 and not each.properties.has_no_cut_locus for each in geometry.all_factors()
    )


def _warn_of_second_routes(
    filter: Filter, values: Values, before: State, rows: np.ndarray, deviations: np.ndarray
) -> None:
    """Warn if too many rows are reached the other way round, or are pulled that way to the mean.

    Either is rare, but puts a row far out in its predicted law, whose `deviations` are given.
    """
    frame, rng = filter.space.frame, np.random.default_rng(0)
    at = rng.integers(len(rows), size=2 * _TRIALS * frame.lanes)
    x, m, gaps = before.x[at], before.m[at], filter.gaps[rows[at], None]
    normals = rng.standard_normal((len(at), len(deviations)))

    def lengths(vectors: np.ndarray) -> np.ndarray:
        return np.linalg.norm(vectors, axis=1)

    vectors = deviations * normals
    wrapped = np.mean(
        lengths(frame.logs(x, frame.exps(x, vectors)[0])[0]) < 0.99 * lengths(vectors)
    )

    rates = filter.space.parameters(values, 1)
    theta, sigma2 = (np.repeat(each[0], frame.sizes) for each in (rates.theta, rates.sigma2))
    variances = Laws.of(frame, before.x, before.covariance.xx).variances[at]
    vectors = np.sqrt(variances + sigma2 * np.minimum(gaps, 1 / theta) / 2) * normals
    to_mean = frame.logs(x, m)[0]
    jumps = frame.logs(frame.exps(x, vectors)[0], m)[0] - (to_mean - vectors)
    crosses = lengths(jumps) > np.maximum(lengths(vectors), lengths(to_mean) / 2)
    misled = np.mean(np.where(crosses, lengths(np.expm1(-theta * gaps) * jumps / deviations), 0.0))

    if max(wrapped / _MOST_WRAPPED, misled / _MOST_MISLED) ** 2 * len(rows) > len(deviations):
        share = max(wrapped, crosses.mean())
        _warn(
            f"The filter follows only the shortest route, but about {share:.1%} of the rows may go "
            f"the other way round, from the row before or to the mean. {_CONSEQUENCE} Observe more "
            "often. Without noise, the plain fit and `log_transition` count the ways round a "
            "circle.",
            ConvergenceWarning,
        )
