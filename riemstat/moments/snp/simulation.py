"""Simulating the sieve. In NumPy."""

import numpy as np

from riemstat.errors import ConvergenceError
from riemstat.moments.snp.forms import Condition
from riemstat.moments.snp.hermite import hermite
from riemstat.moments.snp.sieve import Sieve

_GRID = 40_001
_MOST_AT_ONCE = 200_000


def draw_innovations(
    sieve: Sieve, a: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw from P² φ, shape (count, k), by rejection.

    By Cauchy and Schwarz, P² is at most (Σ|a|) Σ |a| h², and the latter times φ is a mixture of
    product laws, each factor of which is drawn by inverting its distribution function.
    """
    if not sieve.degree:
        return rng.standard_normal((count, sieve.width))
    sizes = np.abs([1.0, *a])
    edges = np.linspace(-1, 1, _GRID) * (8 + 2 * np.sqrt(sieve.degree))
    middles = (edges[1:] + edges[:-1]) / 2
    masses = np.square(hermite(middles, sieve.degree)) * np.exp(-(middles**2) / 2)
    levels = np.pad(masses.cumsum(axis=1) / masses.sum(axis=1, keepdims=True), ((0, 0), (1, 0)))
    kept: list[np.ndarray] = []
    while (missing := count - sum(map(len, kept))) > 0:
        batch = min(_MOST_AT_ONCE, 4 * missing + 16)
        powers = sieve.powers[rng.choice(len(sizes), batch, p=sizes / sizes.sum())]
        u = rng.uniform(size=powers.shape)
        for degree, level in enumerate(levels):
            u[powers == degree] = np.interp(u[powers == degree], level, edges)
        terms = np.array(hermite(u, sieve.degree))[sieve.powers, :, np.arange(sieve.width)]
        envelope = sizes.sum() * sizes @ terms.prod(axis=1) ** 2
        kept.append(u[rng.uniform(size=batch) * envelope < sieve.polynomial(a, u.T) ** 2])
    return np.concatenate(kept)[:count]


def continue_paths(
    sieve: Sieve,
    rho: np.ndarray,
    z: np.ndarray,
    condition: Condition,
    innovations: np.ndarray,
    exogenous: np.ndarray,
) -> np.ndarray:
    """Carry the whitened series on, given `exogenous` of shape (e, steps).

    `innovations` and the result have shape (steps, paths, k).
    """
    parts, k = sieve.parts(rho), sieve.width
    root = np.zeros((k, k))
    root[sieve.triangle] = parts.R
    paths = innovations.shape[1]
    # Each list has the latest first.
    values = list(z.T[::-1][: sieve.var])
    errors = list((z - condition.mean).T[::-1][: sieve.arch])
    covariances = [r @ r.T for r in np.moveaxis(condition.root, 2, 0)[::-1][: sieve.garch]]
    result = np.empty(innovations.shape)
    with np.errstate(all="ignore"):
        for step, u in enumerate(innovations):
            covariance = np.broadcast_to(root @ root.T, (paths, k, k))
            for weights, error in zip(parts.P, errors):
                covariance = (
                    covariance + (weights * error)[..., None] * (weights * error)[..., None, :]
                )
            covariance = covariance + sum(q**2 * past for q, past in zip(parts.Q, covariances))
            try:
                roots = np.linalg.cholesky(covariance[:, ::-1, ::-1])[:, ::-1, ::-1]
            except np.linalg.LinAlgError:
                raise _explodes(step) from None
            error = (roots @ u[..., None])[..., 0]
            level = parts.b0 + parts.C @ exogenous[:, step]
            result[step] = level + error + sum(y @ b.T for b, y in zip(parts.B, values))
            if not np.isfinite(result[step]).all():
                raise _explodes(step)
            values = [result[step], *values[:-1]]
            errors, covariances = [error, *errors[:-1]], [covariance, *covariances[:-1]]
    return result


def _explodes(step: int) -> ConvergenceError:
    return ConvergenceError(
        f"The simulation overflowed at step {step:,}: the fitted density is explosive. Simulate "
        "fewer steps, or fit changes in place of levels."
    )
