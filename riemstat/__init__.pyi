from riemstat import linalg
from riemstat._engine.disk_cache import cache_compiled_code
from riemstat.diffusion.comparison import compare
from riemstat.diffusion.fit import fit_ou
from riemstat.diffusion.fit_result import OUFit
from riemstat.diffusion.geodesic_plot import plot_geodesics
from riemstat.diffusion.model import OrnsteinUhlenbeck
from riemstat.diffusion.paths import Paths
from riemstat.diffusion.priors import ou_priors
from riemstat.diffusion.realized import RealizedCovariance, realized_covariance
from riemstat.diffusion.residuals import Residuals
from riemstat.errors import (
    ConvergenceError,
    ConvergenceWarning,
    CutLocusError,
    InputError,
    InputWarning,
    NonUniqueWarning,
    PerformanceWarning,
    RiemstatError,
    RiemstatWarning,
    TooLargeError,
)
from riemstat.exact.conditional import conditional_test
from riemstat.exact.gamma import gamma_test
from riemstat.exact.neyman import neyman_test
from riemstat.exact.result import ExactTestResult
from riemstat.geometry.additive_fibre import AdditiveFibre
from riemstat.geometry.checking import ManifoldReport, check_manifold
from riemstat.geometry.euclidean import Euclidean
from riemstat.geometry.gamma_fibre import GammaFibre
from riemstat.geometry.hyperbolic import Hyperbolic
from riemstat.geometry.level_set import LevelSet
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.mean_value import MeanValueSurface
from riemstat.geometry.parametric import ParametricSurface
from riemstat.geometry.power_sum_fibre import PowerSumFibre
from riemstat.geometry.product import Product
from riemstat.geometry.spd import SPD, SPDMetric
from riemstat.geometry.sphere import Sphere
from riemstat.geometry.torus import Torus
from riemstat.interop.adapters import from_geomstats, to_geomstats
from riemstat.moments.density import ConditionalDensity
from riemstat.moments.evidence import MarginalLikelihood, model_probabilities
from riemstat.moments.fit import DensityFit
from riemstat.moments.model import MomentModel
from riemstat.moments.snp import SNP
from riemstat.regression.coverage import Coverage
from riemstat.regression.curvature import Curvature, CurvatureWarning
from riemstat.regression.density import estimator_density
from riemstat.regression.estimation import least_squares
from riemstat.regression.fit import LeastSquaresFit
from riemstat.regression.regions import ConfidenceRegion
from riemstat.regression.regularity import Regularity, regularity
from riemstat.results.draws import Draws
from riemstat.results.storage import load
from riemstat.sampling.normalizing import NormalizingConstant, normalizing_constant
from riemstat.sampling.sample import sample
from riemstat.summaries.chart_region import ChartRectangle
from riemstat.summaries.cloud import PointCloud
from riemstat.summaries.delta_curves import DeltaCurves, midpoint_errors, scale_by_delta
from riemstat.summaries.density_region import DensityRegion
from riemstat.summaries.estimators import scale
from riemstat.summaries.frechet import FrechetResult, frechet_mean, frechet_median
from riemstat.summaries.rectangle import Rectangle
from riemstat.summaries.scale_result import Scale

__version__: str

__all__ = [
    "SNP",
    "SPD",
    "AdditiveFibre",
    "ChartRectangle",
    "ConditionalDensity",
    "ConfidenceRegion",
    "ConvergenceError",
    "ConvergenceWarning",
    "Coverage",
    "Curvature",
    "CurvatureWarning",
    "CutLocusError",
    "DeltaCurves",
    "DensityFit",
    "DensityRegion",
    "Draws",
    "Euclidean",
    "ExactTestResult",
    "FrechetResult",
    "GammaFibre",
    "Hyperbolic",
    "InputError",
    "InputWarning",
    "LeastSquaresFit",
    "LevelSet",
    "Manifold",
    "ManifoldReport",
    "MarginalLikelihood",
    "MeanValueSurface",
    "MomentModel",
    "NonUniqueWarning",
    "NormalizingConstant",
    "OUFit",
    "OrnsteinUhlenbeck",
    "ParametricSurface",
    "Paths",
    "PerformanceWarning",
    "PointCloud",
    "PowerSumFibre",
    "Product",
    "RealizedCovariance",
    "Rectangle",
    "Regularity",
    "Residuals",
    "RiemstatError",
    "RiemstatWarning",
    "SPDMetric",
    "Scale",
    "Sphere",
    "TooLargeError",
    "Torus",
    "cache_compiled_code",
    "check_manifold",
    "compare",
    "conditional_test",
    "estimator_density",
    "fit_ou",
    "frechet_mean",
    "frechet_median",
    "from_geomstats",
    "gamma_test",
    "least_squares",
    "linalg",
    "load",
    "midpoint_errors",
    "model_probabilities",
    "neyman_test",
    "normalizing_constant",
    "ou_priors",
    "plot_geodesics",
    "realized_covariance",
    "regularity",
    "sample",
    "scale",
    "scale_by_delta",
    "to_geomstats",
]

def _import_all() -> None: ...
