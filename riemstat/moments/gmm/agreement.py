"""A posterior set beside GMM, whose normal law is given the same prior and support."""

import numpy as np

from riemstat.errors import ConvergenceWarning, InputWarning, _warn
from riemstat.moments.gmm.assumptions import Assessment
from riemstat.results.draws import Draws
from riemstat.results.mixing import measure_mixing

_LEAST_DRAWS = 50
_POINTS, _PROPOSALS = 4000, 5
_MOST_ROUNDS, _LEAST_ESS = 5, 2000
_LEVELS, _NORMAL_WIDTH = (0.1, 0.5, 0.9), 2.5631  # quantiles, which a far tail does not move
# Ratios of spreads that always pass. At the first, a 95% interval covers 88%.
_NARROWER, _WIDER = 1.25, 1.75
_DEFAULT_PRIOR = 1.12  # by which the default `density_prior` narrows a posterior
_NOISE = 3.0  # standard errors of the log ratio that pass too
_MOST_KURTOSIS = 15.0  # that of a normal's square; or one outlier would excuse any ratio


def warn_if_far_from_gmm(assessment: Assessment, draws: Draws, cure: str) -> None:
    """Compare the centre and the spread of each entry of theta, the last of a point's."""
    found, labels = assessment.found, assessment.first.conditions.labels
    if assessment.is_weak or assessment.is_rejected or draws.points.shape[1] < _LEAST_DRAWS:
        return  # a warning has said that GMM is no guide; or the run is too short to be one
    if not found.is_stationary:
        _warn(
            "GMM found no minimum, so this posterior could not be checked against it. Try another "
            "guess in `theta`.",
            ConvergenceWarning,
        )
        return
    theta, errors = draws.points[..., -len(labels) :], np.sqrt(np.diag(found.covariance))
    is_near = np.ones(theta.shape[:2], bool)
    if draws.mode_labels is not None:  # GMM speaks of one mode
        gaps = np.linalg.norm((theta - found.theta) / errors, axis=2)
        is_near = draws.mode_labels == draws.mode_labels.flat[gaps.argmin()]
    worth = np.nan_to_num(measure_mixing(theta).ess, nan=np.inf)
    noise = 1.5 / np.minimum(worth, is_near.sum())  # the Monte Carlo variance of a quantile
    centre, spread = _centre_and_spread(theta[is_near])
    supported, supported_spread = _under_the_prior(assessment, theta[is_near])

    squares = found.influence**2
    kurtosis = np.minimum(np.mean(squares**2, axis=1) / squares.mean(axis=1) ** 2, _MOST_KURTOSIS)
    lags = 1 + found.criterion.bandwidth / kurtosis
    slack = np.exp(_NOISE * np.sqrt(lags * kurtosis / (4 * squares.shape[1]) + noise))
    ratio = np.maximum(spread / supported_spread, 1e-300)
    # Hausman: an estimate of less variance differs from GMM's by the difference of the variances.
    allowed = np.maximum(1.0, 3 * np.sqrt(np.maximum(1 - ratio**2, 0) + noise * ratio**2))
    faults = {
        "centre is far from": np.abs(centre - supported) / supported_spread / allowed,
        "spread is far narrower than": 1 / np.maximum(_NARROWER, _DEFAULT_PRIOR * slack) / ratio,
        "spread is far wider than": ratio / _WIDER / slack,
    }
    for fault, excess in faults.items():
        if excess[at := excess.argmax()] > 1:
            conditions = assessment.first.conditions
            has_prior = conditions.log_prior is not None or conditions.support is not None
            _warn(
                f"The posterior's {fault} what the data support. It has {labels[at]} = "
                f"{centre[at]:.4g} ± {spread[at]:.2g}, and GMM has {found.theta[at]:.4g} ± "
                f"{errors[at]:.2g}"
                + f", or {supported[at]:.4g} ± {supported_spread[at]:.2g} under the same prior"
                * has_prior
                + f". {cure}",
                InputWarning,
            )
            return


def _centre_and_spread(
    points: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    low, median, high = np.quantile(points, _LEVELS, 0, weights=weights, method="inverted_cdf")
    return median, (high - low) / _NORMAL_WIDTH


def _under_the_prior(assessment: Assessment, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre and spread of N(estimate, sandwich) × prior, by importance sampling.

    The proposals are normal laws that pass from GMM's to one like the draws'. If the draws are
    wrong then few points count, so later rounds pass to one like the last round's instead.
    """
    found, rng = assessment.found, np.random.default_rng(0)
    root = np.linalg.inv(np.linalg.qr(found.efficient_root @ found.jacobian, mode="r"))
    points, weights = np.linalg.solve(root, (draws - found.theta).T).T, np.ones(len(draws))
    shares = np.linspace(0, 1, _PROPOSALS)[:, None, None]
    for _ in range(_MOST_ROUNDS):
        covariance = np.atleast_2d(np.cov(points.T, aweights=weights, bias=True))
        variances, axes = np.linalg.eigh(covariance)
        means = shares * (np.average(points, 0, weights) @ axes)
        sds = np.maximum(variances, 1e-12) ** (shares / 2)
        points = np.vstack(means + sds * rng.standard_normal((_PROPOSALS, _POINTS, len(axes))))
        each = -np.sum(((points - means) / sds) ** 2 / 2 + np.log(sds), axis=2)
        points = points @ axes.T
        theta = found.theta + points @ root.T
        logs = each[0] + assessment.first.moments.log_prior(theta) - np.logaddexp.reduce(each)
        logs = np.where(np.isfinite(logs), logs, -np.inf)
        weights = np.exp(logs - logs.max())
        if weights.sum() ** 2 > _LEAST_ESS * np.sum(weights**2):
            break
    centre, spread = _centre_and_spread(theta, weights)
    return centre, np.maximum(spread, 1e-12 * np.linalg.norm(root, axis=1))
