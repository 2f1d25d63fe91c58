"""A mixture of Student t laws that is close to a density, found from its values alone.

See Hoogerheide, Opschoor and van Dijk, "A class of adaptive importance sampling weighted EM
algorithms for efficient and robust posterior and predictive simulation".
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_DF = 12.0
_WIDE_SHARE, _WIDENING = 0.05, 2.0
_LONG_SHARE, _LENGTHENING = 0.2, 3.0
_GOOD_EFFICIENCY, _LEAST_TRIED = 0.55, 1500
_MOST_ROUNDS, _MOST_COMPONENTS, _EM_STEPS = 5, 6, 30


class Mixture(NamedTuple):
    """`efficiency` is the share of its importance draws that were useful."""

    shares: np.ndarray
    centres: np.ndarray
    scales: np.ndarray  # roots of the scatter matrices
    efficiency: float = 0.0

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return draws as rows."""
        at = rng.choice(len(self.shares), count, p=self.shares)
        normals = rng.standard_normal((count, self.centres.shape[1], 1))
        stretches = np.sqrt(_DF / rng.chisquare(_DF, (count, 1)))
        return self.centres[at] + stretches * (self.scales[at] @ normals)[..., 0]

    def log_parts(self, positions: np.ndarray) -> np.ndarray:
        """Return the log of each component's part of the density, up to one constant."""
        white = np.linalg.solve(self.scales, (positions - self.centres[:, None]).mT)
        logs = -(_DF + positions.shape[1]) / 2 * np.log1p(np.sum(white**2, axis=1) / _DF)
        return logs + (np.log(self.shares) - np.linalg.slogdet(self.scales)[1])[:, None]

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        """Return the log density, up to a constant."""
        return np.logaddexp.reduce(self.log_parts(positions))


def fit_mixture(
    log_density: Callable[[np.ndarray], np.ndarray],
    centre: np.ndarray,
    scale: np.ndarray,
    count: int,
) -> Mixture:
    """Start from one law, and refit it to all the draws so far, `count` more in each round."""
    rng, law = np.random.default_rng(0), _guarded(np.ones(1), centre[None], scale[None])
    laws, proposers, positions, logs = [], [], np.empty((0, len(centre))), np.empty(0)
    while True:
        first = len(logs)
        # A few draws can miss a tail that the law lacks, so one that looks good is tried again.
        while True:
            drawn = law.draw(count, rng)
            positions, logs = np.vstack([positions, drawn]), np.append(logs, log_density(drawn))
            proposers.append(law)
            weights = _weights(logs[first:] - law.log_density(positions[first:]))
            efficiency = _useful(weights) / len(weights)
            if efficiency <= _GOOD_EFFICIENCY or len(weights) >= _LEAST_TRIED:
                break
        laws.append(law._replace(efficiency=efficiency))
        if efficiency > _GOOD_EFFICIENCY or len(laws) == _MOST_ROUNDS:
            # One heavy draw can make a good law look poor, so the later ones get the benefit.
            return laws[np.argmax([each.efficiency * 1.5**at for at, each in enumerate(laws)])]
        log_weights = logs - np.logaddexp.reduce([q.log_density(positions) for q in proposers])
        if np.isfinite(logs).sum() > 2 * len(centre):
            law = _refit(positions, log_weights, rng)
        else:
            law = law._replace(scales=law.scales / 4)


def _weights(logs: np.ndarray) -> np.ndarray:
    weights = np.exp(np.maximum(logs, -1e300) - max(logs.max(), -1e300))
    return weights / weights.sum()


def _useful(weights: np.ndarray) -> float:
    return float(1 / np.sum(weights**2))


def _refit(positions: np.ndarray, log_weights: np.ndarray, rng: np.random.Generator) -> Mixture:
    """Run the EM algorithm on weighted draws, with the weights tempered until enough count."""
    size = positions.shape[1]
    for power in 0.8 ** np.arange(30):
        if _useful(weights := _weights(power * log_weights)) > 8 * size:
            break
    useful, whole = _useful(weights), np.cov(positions.T, aweights=weights).reshape(size, size)
    count = int(np.clip(useful / (size * (size + 3)), 1, _MOST_COMPONENTS))
    firsts = positions[rng.choice(len(positions), count, p=weights)]
    law = Mixture(
        np.full(count, 1 / count), firsts, np.tile(np.linalg.cholesky(whole), (count, 1, 1))
    )
    for _ in range(_EM_STEPS):
        claims = weights * np.exp(law.log_parts(positions) - law.log_density(positions)) + 1e-300
        shares = claims.sum(axis=1)
        centres = claims @ positions / shares[:, None]
        offsets = positions - centres[:, None]
        # Each component gets a few draws' worth of the whole spread, so that none collapses.
        pooling = size / useful
        spreads = (offsets.mT * claims[:, None]) @ offsets + pooling * whole
        scales = np.linalg.cholesky(spreads / (shares + pooling)[:, None, None] * (1 - 1 / _DF))
        law = Mixture(shares / shares.sum(), centres, scales)
    return _guarded(*law[:3], (weights @ positions, np.linalg.cholesky(whole)))


def _guarded(
    shares: np.ndarray,
    centres: np.ndarray,
    scales: np.ndarray,
    whole: tuple[np.ndarray, np.ndarray] | None = None,
) -> Mixture:
    """Add defensive components: one wide in all directions, and one long in each parameter.

    The first seldom gets far in any one, as a rate must whose likelihood levels off near zero.
    """
    centre, scale = whole or (centres[0], scales[0])
    size, extra = len(centre), np.sqrt(_LENGTHENING**2 - 1) * np.linalg.norm(scale, axis=1)
    long = np.linalg.cholesky(
        scale @ scale.T + np.diag(extra)[:, :, None] * np.diag(extra)[:, None]
    )
    guards = np.append(_WIDE_SHARE, np.full(size, _LONG_SHARE / size))
    return Mixture(
        np.append((1 - guards.sum()) * shares, guards),
        np.concatenate([centres, np.tile(centre, (1 + size, 1))]),
        np.concatenate([scales, _WIDENING * scale[None], long]),
    )
