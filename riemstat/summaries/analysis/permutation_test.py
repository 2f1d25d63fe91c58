"""`permutation_test`: whether groups of points have the same Fréchet mean."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from riemstat._validation import Seed, as_count, as_generator
from riemstat.errors import InputError
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.points import as_points
from riemstat.plotting.null_distribution import plot_null_distribution
from riemstat.summaries.analysis.group_moments import Moments, group_moments
from riemstat.summaries.analysis.permutations import permuted, tail_share
from riemstat.summaries.frechet import frechet_mean
from riemstat.summaries.tangent.autocorrelation import chains_of, warn_if_autocorrelated
from riemstat.summaries.tangent.chart import logs_of
from riemstat.summaries.tangent.cut_locus import warn_of_cut_locus
from riemstat.summaries.tangent.principal_axes import principal_axes, require_spread

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class PermutationTestResult:
    """The outcome of `permutation_test`.

    Attributes
    ----------
    statistic : float
        The F ratio of the groups' means, as a normal score: about N(0, 1) if they are equal.
    pvalue : float
        The share of the data and the replicates whose statistic is at least the data's.
    null_distribution : ndarray, shape (replicates,)
    """

    statistic: float
    pvalue: float
    null_distribution: np.ndarray

    def __repr__(self) -> str:
        return (
            f"PermutationTestResult(statistic={self.statistic:.4g}, pvalue={self.pvalue:.4g}, "
            f"{len(self.null_distribution):,} replicates)"
        )

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the null distribution, with the data's value and the tail beyond it."""
        label = "F ratio, as a normal score"
        return plot_null_distribution(
            self.null_distribution, self.statistic, self.pvalue, label, ax
        )


def permutation_test(
    manifold: Manifold, *groups: ArrayLike, replicates: int = 9999, rng: Seed = None
) -> PermutationTestResult:
    """Test whether independent groups of points have the same Fréchet mean.

    One Newton step from the pooled mean gives each group's mean z_g, and its sandwich covariance
    V_g. With n_g of the N points in group g, the statistic is the ratio

        F = Σ n_g |z_g − z̄|² / Σ n_g (1 − n_g / N) tr V_g

    (Brown and Forsythe, "The small sample behavior of some statistics which test the equality of
    several means"), as a normal score on its estimated degrees of freedom. So the test is exact if
    the groups have one law, and holds its level approximately if only their means are equal (Chung
    and Romano, "Exact and asymptotically robust permutation tests"). The dimension may exceed N.

    Parameters
    ----------
    manifold : Manifold
    *groups : array_like
        Two or more, each of shape (n_g, *manifold.shape), with n_g at least 2.
    replicates : int
        The number of random permutations.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    PermutationTestResult

    Examples
    --------
    >>> import riemstat as rs
    >>> first, second = [1, 3, 2, 5, 4, 2], [9, 7, 12, 8, 6, 15]
    >>> rs.permutation_test(rs.Euclidean(1), first, second, rng=0).pvalue < 0.01
    True
    """
    parts = _checked_groups(manifold, groups)
    replicates, generator = as_count(replicates, "replicates"), as_generator(rng)
    points, sizes = np.concatenate(parts), np.array([len(part) for part in parts])
    require_spread(points, "a test")
    geometry, mean = compile_geometry(manifold), frechet_mean(manifold, points).point
    logs, squares = logs_of(geometry, points, mean)
    effect = "the test may not hold its level if the groups' spreads differ, and may lose power"
    warn_of_cut_locus(geometry, logs, squares, mean, effect)
    axes, labels = principal_axes(manifold, logs, mean), np.repeat(np.arange(len(sizes)), sizes)
    for at, group in enumerate(groups):
        warn_if_autocorrelated(axes.scores[labels == at], chains_of(group), f"groups[{at}]")

    moments = group_moments(geometry, points, mean, squares, axes, sizes)

    def statistic(orders: np.ndarray) -> np.ndarray:
        members = labels[orders][:, None] == np.arange(len(sizes))[:, None]
        return _normal_score(moments(members / sizes[:, None]), sizes)

    observed, null = permuted(statistic, len(points), replicates, generator)
    return PermutationTestResult(observed, tail_share(observed, null), null)


def _normal_score(moments: Moments, sizes: np.ndarray) -> np.ndarray:
    """Return Φ⁻¹ of F's distribution function, on the degrees of freedom that match its variances.

    They are Box's, in "Some theorems on quadratic forms applied in the study of analysis of
    variance problems". F's own law depends on the spreads, and this score's hardly does.
    """
    from scipy.special import fdtr, fdtrc, ndtri

    contrast, freedom = np.diag(sizes) - np.outer(sizes, sizes) / sizes.sum(), sizes - 1.0
    own, traces = np.diag(contrast), moments.traces
    between = np.maximum(np.sum(contrast * moments.products, axis=(1, 2)), 0.0)
    within = np.maximum(traces @ own, 1e-12 * between + 1e-150)

    overlaps, diagonal = moments.overlaps.copy(), np.arange(len(sizes))
    overlaps[:, diagonal, diagonal] = squares = _trace_of_square(moments, sizes)
    noise = squares @ (own**2 / freedom) + 1e-12 * within**2
    level = within**2 - 2 * noise
    spread = np.sum(contrast**2 * overlaps, axis=(1, 2)) + 1e-12 * within**2
    degrees = [np.clip(level / each, 1.0, 1e6) for each in (spread, noise)]

    below, above = (np.maximum(f(*degrees, between / within), 1e-300) for f in (fdtr, fdtrc))
    return np.where(above < 0.5, -ndtri(above), ndtri(np.maximum(below, 1e-5)))


def _trace_of_square(moments: Moments, n: np.ndarray) -> np.ndarray:
    """Estimate tr V² without bias, for any law. In many dimensions the bias would swamp it.

    See Himeno and Yamada, "Estimations for some functions of covariance matrix in high dimension
    under non-normality and its applications".
    """
    plain = np.diagonal(moments.overlaps, axis1=1, axis2=2)
    excess = (n - 1) * ((n - 1) * (n - 2) * plain + moments.traces**2) - moments.fourths
    unbiased = np.maximum(excess, 0.0) / np.maximum(n * (n - 2) * (n - 3), 1)
    return np.where(n > 3, unbiased, plain * (n - 1) / (n + 1))


def _checked_groups(manifold: Manifold, groups: tuple[ArrayLike, ...]) -> list[np.ndarray]:
    if len(groups) < 2:
        raise InputError(
            f"The test needs two or more groups, and got {len(groups)}. Pass each as an argument "
            "of its own, as in `permutation_test(manifold, first, second)`."
        )
    parts = [as_points(manifold, group, f"groups[{at}]") for at, group in enumerate(groups)]
    for at, part in enumerate(parts):
        if len(part) == 1:
            raise InputError(
                f"`groups[{at}]` is a group of one point, which has no spread to judge its mean "
                "by. Each group needs at least two."
            )
    return parts
