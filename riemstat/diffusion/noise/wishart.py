"""Observations of a covariance matrix: realized covariances, and single returns."""

import math

import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat._validation import first_true, require_finite
from riemstat.diffusion.filtering.congruence_frame import CongruenceFrame
from riemstat.diffusion.filtering.frame_choice import holds_covariances
from riemstat.diffusion.filtering.kalman import Update
from riemstat.diffusion.filtering.parallel_frame import ParallelFrame
from riemstat.diffusion.noise.base import (
    Noise,
    Rough,
    Unknown,
    Values,
    as_columns,
    blocks_of,
    is_seen,
    with_stand_ins,
)
from riemstat.diffusion.noise.wishart_update import LaplaceUpdate, QuadratureUpdate
from riemstat.errors import InputError, InputWarning, _warn
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.manifold import Manifold

_ZERO, _ROUNDING = 1e-10, 1e-4  # of an eigenvalue of a correlation matrix
_RIDGE = 1e-12  # which lets a singular matrix be factored
_VOLUME_NOISE = 0.05  # a typical variance of log η
_STEP = 1e-3  # of a difference, relative to the matrix
_ENOUGH_GAPS = 10
_TRENDING = 0.8  # an autocorrelation that returns do not have


def spectra(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues of the correlation matrices, and the ranks."""
    deviations = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2)))
    deviations = np.where(deviations > 0, deviations, np.inf)
    values = np.linalg.eigvalsh(matrices / deviations[:, :, None] / deviations[:, None, :])
    # Rounding in a file moves zeros up as far as down.
    zero = np.maximum(_ZERO, -10 * np.minimum.accumulate(values[:, :1]))
    return values, np.sum(values > zero, axis=1)


def log_determinants(matrices: np.ndarray, ranks: np.ndarray | int) -> np.ndarray:
    """Sum the logs of the largest `ranks` eigenvalues; -inf if one is not positive."""
    n, (signs, logs) = matrices.shape[-1], np.linalg.slogdet(np.nan_to_num(matrices))
    logs = np.where(signs > 0, logs, -np.inf)
    if np.any(np.less(ranks, n)):
        with np.errstate(divide="ignore"):
            each = np.log(np.maximum(np.linalg.eigvalsh(np.nan_to_num(matrices)), 0))
        counts = np.arange(n, 0, -1) <= np.asarray(ranks)[..., None]
        logs = np.where(np.less(ranks, n), np.sum(each, axis=-1, where=counts), logs)
    return np.where(np.isnan(matrices).any(axis=(-1, -2)), np.nan, logs)


def log_volume_per_entries(manifold: Manifold, matrices: np.ndarray) -> np.ndarray:
    """Return the log of the volume per unit of the entries on and above the diagonal."""
    geometry, upper = compile_geometry(manifold, matrices[0]), np.triu_indices(manifold.shape[0])
    at_each = lambda method: map_rows(method, geometry, [matrices])
    if np.array_equal(at_each(CompiledGeometry.to_coords), matrices[:, *upper]):
        return at_each(CompiledGeometry.log_area_density)  # which may have a closed form
    return -np.linalg.slogdet(at_each(CompiledGeometry.frame)[..., *upper])[1]


def _roots(points: np.ndarray) -> np.ndarray:
    """Return Cholesky factors; NaN for a point that has left the cone."""
    try:
        return np.linalg.cholesky(points)
    except np.linalg.LinAlgError:
        is_inside = (np.linalg.eigvalsh(np.nan_to_num(points))[:, 0] > 0)[:, None, None]
        roots = np.linalg.cholesky(np.where(is_inside, points, np.eye(points.shape[1])))
        return np.where(is_inside, roots, np.nan)


class WishartNoise(Noise):
    """Y ~ Wishart(ν, X e^η / ν). A singular Y has as many degrees of freedom as its rank.

    Its density is then Uhlig's ("On singular Wishart and singular multivariate beta
    distributions").
    """

    name: str | None = "wishart"
    has_state_as_mean = True

    def __init__(self, manifold: Manifold) -> None:
        if not holds_covariances(manifold):
            raise InputError(
                f"noise={self.name!r} observes a covariance matrix, so it needs rs.SPD(n), not "
                f"{manifold!r}. Use noise='normal', or your own rs.ObservationModel."
            )
        super().__init__(manifold)
        self.n = manifold.shape[0]

    def read(self, array: np.ndarray) -> np.ndarray:
        n = self.n
        array = array.reshape(-1, 1, 1) if n == 1 and array.size == len(array) else array
        if array.shape[1:] != (n, n):
            hint = " For vectors of returns, pass noise='returns'." * (array.shape[1:] == (n,))
            raise InputError(
                f"With noise='wishart', `observations` must have shape (N, {n}, {n}), but has "
                f"shape {array.shape}.{hint}"
            )
        matrices = with_stand_ins(array)
        require_finite(matrices, "observations", 2)
        variances = np.diagonal(matrices, axis1=1, axis2=2)
        scales = np.sqrt(np.abs(variances[:, :, None] * variances[:, None]))
        faults = {
            "is not symmetric": (np.abs(matrices - matrices.mT) > 1e-6 * scales).any(axis=(1, 2)),
            "has a negative eigenvalue": spectra(matrices)[0][:, 0] < -_ROUNDING,
            "is zero. If nothing was observed, make it NaN": ~variances.any(axis=1),
        }
        for fault, rows in faults.items():
            if (rows & is_seen(array)).any():
                row = first_true(rows & is_seen(array))[0]
                raise InputError(
                    f"Row {row} of `observations` is no covariance matrix: it {fault}."
                )
        return (array + array.mT) / 2

    def measure(self, seen: np.ndarray) -> str:
        return "entries" if spectra(seen)[1].min() == self.n else "singular matrices"

    def _matrices(self, seen: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return estimates of X, and their ranks."""
        return seen, spectra(seen)[1]

    def rough(self, seen: np.ndarray, gaps: np.ndarray) -> Rough:
        matrices, ranks = self._matrices(seen, gaps)
        whole = matrices.mean(axis=0)
        if spectra(whole[None])[1][0] < self.n:
            raise InputError(
                "The average of `observations` is a singular covariance matrix. Drop any variable "
                "that is constant, or is a combination of the others."
            )
        blocks = blocks_of(len(seen), math.ceil(4 * (self.n + 2) / ranks.mean()))
        points = np.array([matrices[block].mean(axis=0) + 1e-3 * whole for block in blocks])
        return Rough(points, np.array([block[len(block) // 2] for block in blocks]))

    def unknowns(self, seen: np.ndarray, change: np.ndarray) -> list[Unknown]:
        nu = [] if self.known(seen) else [Unknown("nu", np.array([2.0 * self.n + 4]), self.n - 1)]
        return nu + [Unknown("tau2", np.array([_VOLUME_NOISE * self.n]))] * (len(change) > 1)

    def known(self, seen: np.ndarray) -> dict[str, float]:
        ranks = spectra(seen)[1]
        return {"nu": float(np.bincount(ranks).argmax())} if ranks.max() < self.n else {}

    def prepare(
        self, frame: ParallelFrame, seen: np.ndarray, gaps: np.ndarray, example: np.ndarray
    ) -> tuple[Update, tuple[np.ndarray, ...]]:
        matrices, ranks = self._matrices(seen, gaps)
        lower = np.linalg.cholesky(example)
        white = np.linalg.solve(lower, np.linalg.solve(lower, matrices).mT)
        values, vectors = np.linalg.eigh(white)
        values = np.maximum(values, _RIDGE * np.where(values[:, -1:] > 0, values[:, -1:], 1.0))
        factors = lower @ (vectors * np.sqrt(values)[:, None])
        log_det = np.log(values).sum(axis=1) + np.linalg.slogdet(example)[1]
        data = factors.mT, log_det, self._known_freedom(ranks), self._log_sizes(seen, gaps, ranks)
        return LaplaceUpdate() if isinstance(frame, CongruenceFrame) else QuadratureUpdate(), data

    def _known_freedom(self, ranks: np.ndarray) -> np.ndarray:
        return np.where(ranks < self.n, ranks, 0.0)

    def _log_sizes(self, seen: np.ndarray, gaps: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """Return what `log_constants` needs of each row."""
        return log_determinants(seen, ranks)

    def packed(self, values: Values, factors: int) -> np.ndarray:
        zero = np.zeros((len(values["theta"]), 1))
        return np.hstack([zero + values.get("nu", 1.0), zero + values.get("tau2", 0.0)])

    def log_constants(self, values: Values, data: tuple[np.ndarray, ...]) -> np.ndarray:
        from scipy.special import gammaln

        n, (_, _, known, log_det) = self.n, data
        kinds, kind_of = np.unique(known, return_inverse=True)
        nu, rank = np.where(kinds > 0, kinds, values["nu"]), np.where(kinds > 0, kinds, n)
        if np.any(nu <= rank - 1):
            raise InputError(
                f"With nu={nu.min():g} every matrix is singular, but `observations` holds one that "
                "is not. Fit the model to rows of both kinds."
            )
        each = np.where(
            np.arange(n) < rank[:, None], gammaln((nu[..., None] - np.arange(n)) / 2), 0
        )
        constants = nu * n / 2 * np.log(nu / 2) - each.sum(axis=-1)
        constants += rank * (rank + 1 - 2 * n) / 4 * math.log(math.pi)
        return constants[:, kind_of] + (nu[:, kind_of] - n - 1) / 2 * log_det

    def variances(
        self, frame: ParallelFrame, framed: np.ndarray, values: Values
    ) -> np.ndarray | None:
        """To first order Y is L (I + W) L', where W has the variance 2 / ν in each direction."""
        if "nu" not in values:
            return None
        dim, (rows, columns) = self.manifold.dim, np.triu_indices(self.n)
        axes = np.zeros((dim, self.n, self.n))
        axes[np.arange(dim), rows, columns] = np.where(rows == columns, 0.5, 0.5**0.5)
        point = frame.exps(framed, np.zeros((1, dim)))[1]
        lower = np.linalg.cholesky(point)
        nearby = frame.lift(point + _STEP * lower @ (axes + axes.mT) @ lower.mT)
        squares = np.sum(frame.logs(framed, nearby)[0] ** 2, axis=0) / _STEP**2
        sizes = frame.sizes if "tau2" in values else (dim,)
        units = np.array([part.mean() for part in np.split(squares, np.cumsum(sizes)[:-1])])
        nu, tau2 = self.packed(values, 0).T[..., None]
        return units * (2 / nu + tau2 * (np.arange(len(sizes)) == 0))

    def like(self, values: Values, observation: np.ndarray) -> Values:
        rank = spectra(observation[None])[1]
        return {**values, "nu": 1.0 * rank[:, None]} if rank < self.n else values

    def draw(
        self,
        frame: ParallelFrame,
        framed: np.ndarray,
        points: np.ndarray,
        values: Values,
        gap: float,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Draw by Bartlett's decomposition, whose columns past a whole ν are zero."""
        n, count = self.n, len(points)
        nu, tau2 = self.packed(values, 0).T[..., None]
        freedom = np.broadcast_to(nu - np.arange(n), (count, n))
        bartlett = np.tril(rng.standard_normal(points.shape), -1) * (freedom > 0)[:, None]
        bartlett[:, np.arange(n), np.arange(n)] = np.sqrt(2 * rng.gamma(np.maximum(freedom, 0) / 2))
        scale = np.exp(rng.normal(-tau2 / (2 * n), np.sqrt(tau2 / n), (count, 1))) / nu
        factors = _roots(points) @ bartlett
        matrices = scale[..., None] * factors @ factors.mT
        return (matrices + matrices.mT) / 2


class ReturnsNoise(WishartNoise):
    """r ~ N(0, X Δt), so that r r' / Δt is Wishart with one degree of freedom."""

    name = "returns"
    is_of_returns = may_be_skewed = True

    def read(self, array: np.ndarray) -> np.ndarray:
        n, array = self.n, as_columns(array)
        if array.shape[1:] != (n,):
            hint = " For realized covariances, pass noise='wishart'." * (array.shape[1:] == (n, n))
            raise InputError(
                f"With noise='returns', `observations` must hold a vector of returns in each row, "
                f"with shape (N, {n}), but has shape {array.shape}.{hint}"
            )
        require_finite(with_stand_ins(array), "observations", 1)
        seen = array[is_seen(array)]
        products, squares = np.sum(seen[1:] * seen[:-1], axis=0), np.sum(seen**2, axis=0)
        if len(seen) > 20 and (seen > 0).all() and (products > _TRENDING * squares).all():
            raise InputError(
                "`observations` looks like prices: every value is positive, and near the one "
                "before. Pass their log returns, np.log(prices).diff()."
            )
        return array.copy()

    def measure(self, seen: np.ndarray) -> str:
        return "returns"

    def rough(self, seen: np.ndarray, gaps: np.ndarray) -> Rough:
        """Warn too, if the market was closed for most of the long gaps."""
        rough, is_long = super().rough(seen, gaps), gaps > 1.9 * np.median(gaps)
        rates = np.sum(seen**2 / np.mean(seen**2, axis=0), axis=1) / gaps
        if is_long.sum() >= _ENOUGH_GAPS:
            from scipy.stats import mannwhitneyu

            if mannwhitneyu(rates[is_long], rates[~is_long], alternative="less").pvalue < 1e-4:
                _warn(
                    "Returns over long gaps, such as weekends, are far smaller than their Δt makes "
                    "them in the model. For trading time, pass times=np.arange(N).",
                    InputWarning,
                )
        return rough

    def _matrices(self, seen: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return seen[:, :, None] * seen[:, None] / gaps[:, None, None], np.ones(len(seen))

    def unknowns(self, seen: np.ndarray, change: np.ndarray) -> list[Unknown]:
        return []

    def known(self, seen: np.ndarray) -> dict[str, float]:
        return {}

    def _known_freedom(self, ranks: np.ndarray) -> np.ndarray:
        return ranks

    def _log_sizes(self, seen: np.ndarray, gaps: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        return np.log(gaps)

    def log_constants(self, values: Values, data: tuple[np.ndarray, ...]) -> np.ndarray:
        return -self.n / 2 * (math.log(2 * math.pi) + data[3])

    def like(self, values: Values, observation: np.ndarray) -> Values:
        return values

    def draw(
        self,
        frame: ParallelFrame,
        framed: np.ndarray,
        points: np.ndarray,
        values: Values,
        gap: float,
        rng: np.random.Generator,
    ) -> np.ndarray:
        return (
            math.sqrt(gap)
            * (_roots(points) @ rng.standard_normal((len(points), self.n, 1)))[..., 0]
        )
