"""The metrics that `SPD` knows by name."""

from riemstat.geometry.metric import Metric
from riemstat.manifolds.spd.affine_invariant import AffineInvariant
from riemstat.manifolds.spd.bures_wasserstein import BuresWasserstein
from riemstat.manifolds.spd.cholesky import LogCholesky
from riemstat.manifolds.spd.frobenius import Frobenius
from riemstat.manifolds.spd.log_euclidean import LogEuclidean

METRICS: dict[str, type[Metric]] = {
    "affine-invariant": AffineInvariant,
    "log-euclidean": LogEuclidean,
    "euclidean": Frobenius,
    "log-cholesky": LogCholesky,
    "bures-wasserstein": BuresWasserstein,
}


class _Name(str):
    """A metric that is also its own name, so that `SPD.metric` serves as either."""

    __slots__ = ()

    def __reduce__(self) -> tuple[object, tuple[str]]:
        return _named, (str(self),)


_NAMED = {
    name: type(kind.__name__, (_Name, kind), {"__module__": __name__})
    for name, kind in METRICS.items()
}


def _named(name: str) -> Metric:
    return _NAMED[name](name)


def by_name(metric: Metric) -> Metric:
    """Return a built-in metric in the form that is also a string, and any other as it is."""
    names = (name for name, kind in METRICS.items() if type(metric) is kind and not vars(metric))
    return next(map(_named, names), metric)
