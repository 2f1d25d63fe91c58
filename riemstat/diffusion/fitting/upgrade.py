"""Resuming a fit whose checkpoint names no frame: its positions and noise are in derived frames."""

import operator

from riemstat.geometry.manifold import Manifold
from riemstat.manifolds.spd.bures_wasserstein import BuresWasserstein
from riemstat.manifolds.spd.cholesky import LogCholesky
from riemstat.manifolds.spd.metric import SPDMetric
from riemstat.manifolds.spd.space import SPD

_geodesics = operator.itemgetter("inner_product", "exp", "log")


class _LogCholesky(SPDMetric, jax=True):
    is_flat = has_no_cut_locus = True
    inner_product, exp, log = _geodesics(vars(LogCholesky))


class _BuresWasserstein(SPDMetric, jax=True):
    has_no_cut_locus = True
    inner_product, exp, log = _geodesics(vars(BuresWasserstein))


def with_derived_frames(manifold: Manifold) -> Manifold:
    """Return the manifold without the frames that its metric did not have at that time."""
    if type(manifold) is SPD:
        for kind, older in ((LogCholesky, _LogCholesky), (BuresWasserstein, _BuresWasserstein)):
            if isinstance(manifold.metric, kind):
                return manifold.with_metric(older())
    return manifold
