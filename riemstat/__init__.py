"""Statistics on curved spaces: write a geometry in NumPy, and every algorithm runs on it."""

import importlib as _importlib
import importlib.util as _util

from riemstat._engine import forks as _forks  # noqa: F401 (it watches for forks from now on)

__version__ = "0.1.0"

# A name is imported when it is first used. `__init__.pyi` lists the same for editors and mypy.
_NAMES = {
    "_engine.disk_cache": ["cache_compiled_code"],
    "diffusion.comparison": ["compare"],
    "diffusion.fit": ["fit_ou"],
    "diffusion.fit_result": ["OUFit"],
    "diffusion.geodesic_plot": ["plot_geodesics"],
    "diffusion.model": ["OrnsteinUhlenbeck"],
    "diffusion.paths": ["Paths"],
    "diffusion.priors": ["ou_priors"],
    "diffusion.realized": ["RealizedCovariance", "realized_covariance"],
    "diffusion.residuals": ["Residuals"],
    "errors": [
        "ConvergenceError",
        "ConvergenceWarning",
        "CutLocusError",
        "InputError",
        "InputWarning",
        "NonUniqueWarning",
        "PerformanceWarning",
        "RiemstatError",
        "RiemstatWarning",
        "TooLargeError",
    ],
    "exact.conditional": ["conditional_test"],
    "exact.gamma": ["gamma_test"],
    "exact.neyman": ["neyman_test"],
    "exact.result": ["ExactTestResult"],
    "geometry.additive_fibre": ["AdditiveFibre"],
    "geometry.checking": ["ManifoldReport", "check_manifold"],
    "geometry.euclidean": ["Euclidean"],
    "geometry.gamma_fibre": ["GammaFibre"],
    "geometry.hyperbolic": ["Hyperbolic"],
    "geometry.level_set": ["LevelSet"],
    "geometry.manifold": ["Manifold"],
    "geometry.mean_value": ["MeanValueSurface"],
    "geometry.parametric": ["ParametricSurface"],
    "geometry.power_sum_fibre": ["PowerSumFibre"],
    "geometry.product": ["Product"],
    "geometry.spd": ["SPD", "SPDMetric"],
    "geometry.sphere": ["Sphere"],
    "geometry.torus": ["Torus"],
    "interop.adapters": ["from_geomstats", "to_geomstats"],
    "moments.density": ["ConditionalDensity"],
    "moments.evidence": ["MarginalLikelihood", "model_probabilities"],
    "moments.fit": ["DensityFit"],
    "moments.model": ["MomentModel"],
    "moments.snp": ["SNP"],
    "regression.coverage": ["Coverage"],
    "regression.curvature": ["Curvature", "CurvatureWarning"],
    "regression.density": ["estimator_density"],
    "regression.estimation": ["least_squares"],
    "regression.fit": ["LeastSquaresFit"],
    "regression.regions": ["ConfidenceRegion"],
    "regression.regularity": ["Regularity", "regularity"],
    "results.draws": ["Draws"],
    "results.storage": ["load"],
    "sampling.normalizing": ["NormalizingConstant", "normalizing_constant"],
    "sampling.sample": ["sample"],
    "summaries.chart_region": ["ChartRectangle"],
    "summaries.cloud": ["PointCloud"],
    "summaries.delta_curves": ["DeltaCurves", "midpoint_errors", "scale_by_delta"],
    "summaries.density_region": ["DensityRegion"],
    "summaries.estimators": ["scale"],
    "summaries.frechet": ["FrechetResult", "frechet_mean", "frechet_median"],
    "summaries.rectangle": ["Rectangle"],
    "summaries.scale_result": ["Scale"],
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}

__all__ = sorted([*_HOMES, "linalg"])


def __getattr__(name: str) -> object:
    if name in _HOMES:
        globals()[name] = getattr(_importlib.import_module(f"riemstat.{_HOMES[name]}"), name)
        return globals()[name]
    if name.isidentifier() and not name.startswith("__") and _util.find_spec(f"riemstat.{name}"):
        return _importlib.import_module(f"riemstat.{name}")
    raise AttributeError(f"module 'riemstat' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _import_all() -> None:
    """A file may name any geometry or kind of result, and each makes itself known on import."""
    for module in _NAMES:
        _importlib.import_module(f"riemstat.{module}")
