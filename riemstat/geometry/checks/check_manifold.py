"""`check_manifold`: trying a geometry against the laws that every geometry obeys."""

import warnings
from dataclasses import dataclass

import numpy as np

from riemstat._engine.running.progress import progress_bar
from riemstat._validation import Seed, as_generator
from riemstat.errors import ConvergenceError, InputError, InputWarning
from riemstat.geometry.checks import hook_laws
from riemstat.geometry.checks.laws import FOUNDATIONS, GEODESIC_LAWS, Law, NotApplicable, Trial
from riemstat.geometry.identifications import undeclared_identification
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.points import as_points, require_manifold

_TOLERANCE = 1e-6
_POINTS = 5


@dataclass(frozen=True, eq=False, repr=False)
class ManifoldReport:
    """The outcome of `check_manifold`. It is true if no law was broken.

    Attributes
    ----------
    errors : dict of str to float
        The largest relative error in each law that was tried.
    broken : dict of str to str
        The laws that do not hold, each with what went wrong.
    """

    errors: dict[str, float]
    broken: dict[str, str]

    @property
    def passed(self) -> bool:
        """Whether every law that was tried holds, to a relative error of 1e-6."""
        return not self.broken

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        if self.passed:
            worst = max(self.errors.values())
            return f"ManifoldReport(passed: {len(self.errors)} laws hold, to {worst:.0e})"
        lines = "".join(f"\n  {law}: {detail}" for law, detail in self.broken.items())
        return (
            f"ManifoldReport(failed: {len(self.broken)} of {len(self.errors)} laws broken){lines}"
        )


def check_manifold(
    manifold: Manifold, points: object = None, *, rng: Seed = None, progress: bool | str = "auto"
) -> ManifoldReport:
    """Try a geometry against the laws, and its closed forms against those derived from its metric.

    So are its hooks, and those declared properties that a few points can tell.

    Parameters
    ----------
    manifold : Manifold
    points : array_like, shape (N, *manifold.shape), optional
        Where to try it; by default at five random points.
    rng : int or numpy.random.Generator, optional
    progress : bool or "auto"
        Whether to show a progress bar. Where geodesics are derived, the solver for `log` is
        compiled for several of the laws, and that takes most of the time.

    Returns
    -------
    ManifoldReport
        If the metric or the tangent space is at fault, the laws that rest on them are not tried.

    Examples
    --------
    >>> import riemstat as rs
    >>> class Hasty(rs.Euclidean):
    ...     def exp(self, tangent_vec, base_point):
    ...         return base_point + 2 * tangent_vec
    >>> "exp solves the geodesic equation" in rs.check_manifold(Hasty(2), rng=0).broken
    True
    """
    require_manifold(manifold)
    generator = as_generator(rng)
    if points is None:
        points = manifold.random_point(_POINTS, rng=generator)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # what it would say is in the report
        trial = Trial(manifold, as_points(manifold, points), generator)
    report = ManifoldReport({}, {})
    # The laws compare coordinates, and would blame a correct `exp` or `log`.
    if message := undeclared_identification(manifold, trial.points):
        name = "periods and quotients are declared"
        report.errors[name], report.broken[name] = np.inf, message
    stages = FOUNDATIONS, hook_laws.FOUNDATIONS, GEODESIC_LAWS | hook_laws.OTHERS
    count = sum(map(len, stages))
    with warnings.catch_warnings(), progress_bar(count, progress, "checking laws") as bar:
        warnings.simplefilter("ignore", InputWarning)  # long geodesics may leave the domain
        for laws in stages:
            if report.passed:
                for name, law in laws.items():
                    _try(name, law, trial, report)
                    bar.update()
    return report


def _try(name: str, law: Law, trial: Trial, report: ManifoldReport) -> None:
    try:
        with np.errstate(all="ignore"):
            error = float(np.max(law(trial)))
    except NotApplicable:
        return
    except (InputError, ConvergenceError) as failure:
        report.errors[name], report.broken[name] = np.inf, str(failure)
        return
    report.errors[name] = error if np.isfinite(error) else np.inf
    if not error <= _TOLERANCE:
        report.broken[name] = f"the relative error is {report.errors[name]:.2g}"
