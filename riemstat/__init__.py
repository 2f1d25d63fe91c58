"""Statistics on curved spaces: write a geometry in NumPy, and every algorithm runs on it."""

from riemstat import linalg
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
from riemstat.geometry.euclidean import Euclidean
from riemstat.geometry.hyperbolic import Hyperbolic
from riemstat.geometry.level_set import LevelSet
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.parametric import ParametricSurface
from riemstat.geometry.product import Product
from riemstat.geometry.spd import SPD, SPDMetric
from riemstat.geometry.sphere import Sphere
from riemstat.geometry.torus import Torus
from riemstat.results.draws import Draws

__version__ = "0.1.0"

__all__ = [
    "SPD",
    "ConvergenceError",
    "ConvergenceWarning",
    "CutLocusError",
    "Draws",
    "Euclidean",
    "Hyperbolic",
    "InputError",
    "InputWarning",
    "LevelSet",
    "Manifold",
    "NonUniqueWarning",
    "ParametricSurface",
    "PerformanceWarning",
    "Product",
    "RiemstatError",
    "RiemstatWarning",
    "SPDMetric",
    "Sphere",
    "TooLargeError",
    "Torus",
    "linalg",
]
