"""What chains need before they start: a centre, scales, a rule and a set of conditions."""

import dataclasses
import functools
import itertools

import numpy as np

from riemstat.errors import ConvergenceWarning, InputError, _warn
from riemstat.moments import thinning
from riemstat.moments.gmm.criterion import unidentified
from riemstat.moments.problem import Problem, Specification
from riemstat.moments.quadrature import FIRST_COUNT, Quadrature, too_rough
from riemstat.moments.search import RANK_TOLERANCE, Search
from riemstat.moments.snp.fit import DensityFit

# The quadrature may move the level set by these shares of a posterior standard deviation.
_CHOSEN_ERROR = 0.002
_ALLOWED_ERROR = 0.02
_TRIAL_POINTS = 6
_CHECKED_DRAWS = 12


@dataclasses.dataclass(frozen=True, eq=False)
class LaplaceApproximation:
    """The posterior, or the prior, near its mode: the law of centre + scale T z, with z ~ N(0, I).

    The columns of T are an orthonormal basis of the tangent space, in the coordinates of `scale`.
    """

    search: Search
    centre: np.ndarray  # on the level set
    information: np.ndarray
    scale: np.ndarray  # along the level set, a root of Laplace's covariance
    jacobian: np.ndarray
    units: np.ndarray
    kept: tuple[int, ...]  # conditions that are independent

    @functools.cached_property
    def _rows(self) -> np.ndarray:
        return (self.jacobian @ self.scale / self.units[:, None])[list(self.kept)]

    @functools.cached_property
    def _tangents(self) -> np.ndarray:
        return self.scale @ np.linalg.svd(self._rows)[2][len(self.kept) :].T

    @property
    def spread(self) -> np.ndarray:
        """Laplace's standard deviation of each parameter."""
        return np.linalg.norm(self._tangents, axis=1)

    @property
    def reference_scales(self) -> np.ndarray:
        """`spread`; for a parameter that the conditions fix, a share of its spread without them."""
        return np.maximum(self.spread, 0.02 * np.linalg.norm(self.scale, axis=1))

    def penalized_scale(self, penalty: float) -> np.ndarray:
        """Return a root of (information + λ n J'J)⁻¹, with J the Jacobian of the conditions."""
        rows = np.sqrt(penalty * self.search.quadrature.problem.count) * self.jacobian[[*self.kept]]
        return self.search.whitening(self.centre, self.information, rows)

    def scatter(self, count: int, rng: np.random.Generator, width: float = 1.5) -> np.ndarray:
        """Return points of the level set, about `width` times as spread out as the law."""
        tangents, points = self._tangents, []
        for _ in range(count):
            for shrinking in 0.8 ** np.arange(40.0):
                move = width * shrinking * tangents @ rng.standard_normal(tangents.shape[1])
                if np.isfinite(self.search.score(self.centre + move)[0]):
                    point = self.search.project(self.centre + move, self.scale)
                    if point is not None:
                        break
            else:
                point = self.centre
            points.append(point)
        return np.array(points)

    def surround(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return up to `count` points in the support, near the level set and far along it."""
        along = rng.standard_normal((4 * count, self._tangents.shape[1])) @ self._tangents.T
        across = rng.standard_normal(along.shape) @ self.scale.T
        points = self.centre + rng.uniform(0.5, 2.5, (len(along), 1)) * along + 0.3 * across
        inside = (point for point in points if np.isfinite(self.search.score(point)[0]))
        return np.array(list(itertools.islice(inside, count)))

    def displacement(self, change: np.ndarray) -> float:
        """Return how far a change in q moves any parameter, in its standard deviations."""
        move = self.scale @ np.linalg.pinv(self._rows) @ (change / self.units)[list(self.kept)]
        return float(np.max(np.abs(move) / self.reference_scales))

    def redundancies(self) -> list[str]:
        """Describe each condition that was dropped."""
        rows, sentences = self.jacobian @ self.scale, []
        for at in sorted(set(range(len(rows))) - set(self.kept)):
            shares = np.linalg.lstsq(self._rows.T, rows[at] / self.units[at])[0]
            terms = [
                f"{share * self.units[at] / self.units[other]:.4g} × moment {other}"
                for share, other in zip(shares, self.kept)
                if abs(share) > 1e-6
            ]
            sentences.append(f"moment {at} equals {' + '.join(terms) or 'zero'}")
        return sentences

    def check(self, points: np.ndarray) -> None:
        """Warn if the rule or the dropped conditions fail at the outermost of these draws."""
        points = points.reshape(-1, points.shape[-1])
        theta = points[:, len(self.search.errors) :]
        distances = np.linalg.norm(np.linalg.solve(self.scale, (points - self.centre).T), axis=0)
        extremes = np.concatenate([theta.argmin(axis=0), theta.argmax(axis=0)])
        chosen = points[[*extremes, *np.argsort(-distances)[:4]][-_CHECKED_DRAWS:]]
        quadrature, count = self.search.quadrature, self.search.count
        if (error := quadrature.error(list(chosen), count, self.displacement)) > _ALLOWED_ERROR:
            _warn(
                f"The quadrature is too coarse for the outermost draws: a finer one would move a "
                f"parameter by {error:.2g} of its standard deviation. Pass `nodes={count + 2}`.",
                ConvergenceWarning,
            )
        if len(self.kept) < len(self.units):
            misses = np.abs([quadrature.values(point, count) for point in chosen]) / self.units
            if misses.max() > _ALLOWED_ERROR:
                _warn(
                    f"Moment {misses.max(axis=0).argmax()} is redundant at the mode, so it was "
                    "dropped, but the draws do not satisfy it. Write the conditions so that each "
                    "crosses zero: m, not m² or a product of two conditions.",
                    ConvergenceWarning,
                )


def find_laplace(
    spec: Specification,
    problem: Problem,
    fit: DensityFit,
    nodes: int | None,
    like: LaplaceApproximation | None = None,
) -> LaplaceApproximation:
    """Search from the density's fit and the user's guess, or say why nothing is found.

    The prior's approximation must be `like` the posterior's: of the same conditions, and so of
    one measure.
    """
    search = Search(Quadrature(problem), fit.standard_errors, nodes or FIRST_COUNT)
    quadrature = search.quadrature
    point = _first_point(spec, search, fit) if like is None else like.centre

    def enough_nodes() -> tuple[int, float]:
        units = search.units(point, search.linearize(point))
        return quadrature.choose(
            [point], lambda change: np.abs(change / units).max(), _CHOSEN_ERROR
        )

    local = search.linearize(point)
    if not np.isfinite(local.values.sum() + local.jacobian.sum()):
        raise too_rough(search.count, np.inf)
    point = search.follow(point)
    if nodes is None:
        count, error = enough_nodes()
        if error > _ALLOWED_ERROR:
            raise too_rough(count, error)
        if count > search.count:
            search.count = count
            point = search.follow(point)
    laplace = _laplace_at(spec, search, point)
    if nodes is None:
        trials = laplace.scatter(_TRIAL_POINTS, np.random.default_rng(0), 2.0)
        count, error = quadrature.choose(
            [laplace.centre, *trials], laplace.displacement, _CHOSEN_ERROR
        )
        if error > _ALLOWED_ERROR:
            raise too_rough(count, error)
        search.count = count if like is None else max(count, like.search.count)
        if thinning.is_worthwhile(quadrature, search.count):
            _thin(laplace)
        laplace = _laplace_at(spec, search, laplace.centre)
    return laplace if like is None else dataclasses.replace(laplace, kept=like.kept)


def _thin(laplace: LaplaceApproximation) -> None:
    def passes(change: np.ndarray) -> bool:
        return laplace.displacement(change) <= _CHOSEN_ERROR

    quadrature = laplace.search.quadrature
    points = laplace.surround(thinning.FITTED + thinning.HELD_OUT, np.random.default_rng(0))
    weights = thinning.thin_times(quadrature, laplace.search.count, points, laplace.units, passes)
    if weights is not None:
        quadrature.weights = weights


def _first_point(spec: Specification, search: Search, fit: DensityFit) -> np.ndarray:
    """The fit may be on or beyond the support's edge, and a guess of 0 may be a saddle."""
    inner = search.quadrature.problem.form.start()
    guess = spec.conditions.guess
    nudge = 1e-3 * np.where(guess == 0, 1.0, 0.0)
    for share in (0.01, 0.03, 0.1, 0.3, 1.0):
        for theta in (guess + nudge, guess - nudge, guess):
            point = np.concatenate([fit.estimate + share * (inner - fit.estimate), theta])
            if np.isfinite(search.score(point)[0]):
                return point
    raise spec.conditions.guess_is_outside("`log_prior` or `density_prior`")


def _laplace_at(spec: Specification, search: Search, point: np.ndarray) -> LaplaceApproximation:
    local = search.linearize(point)
    units, information = search.units(point, local), search.information(point)
    scale = search.whitening(point, information, local.jacobian / units[:, None])
    centre = search.project(point, scale)
    if centre is None:
        misses = np.abs(local.values) / units
        worst = np.flatnonzero(~(misses < 0.1 * misses.max()))
        raise InputError(
            "No parameter was found that satisfies the moment conditions inside the support. At "
            f"best, moments {worst.tolist()} (counted from 0) have the means "
            f"{[float(f'{value:.3g}') for value in local.values[worst]]}. Check whether they can "
            "be zero together; else try another guess in `theta`, or a richer `density`."
        )
    jacobian = search.linearize(centre).jacobian
    kept = _independent(jacobian @ scale / units[:, None])
    if not 0 < len(kept) < len(centre):
        raise InputError(
            f"The moments make {len(kept)} independent conditions on {len(centre)} parameters, "
            "which leaves no level set to sample. There must be at least one, and fewer than the "
            "parameters: drop some, or use a richer `density`."
        )
    conditions = spec.conditions
    by_theta = jacobian[:, -len(conditions.guess) :] / units[:, None]
    loose = unidentified(by_theta, conditions.labels, RANK_TOLERANCE)
    if loose and conditions.log_prior is None:
        conditions.report_unidentified(loose)
    return LaplaceApproximation(search, centre, information, scale, jacobian, units, kept)


def _independent(rows: np.ndarray) -> tuple[int, ...]:
    kept: list[int] = []
    for at in range(len(rows)):
        if np.linalg.matrix_rank(rows[[*kept, at]], RANK_TOLERANCE) > len(kept):
            kept.append(at)
    return tuple(kept)
