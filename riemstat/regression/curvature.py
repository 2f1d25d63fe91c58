"""Bates and Watts' relative curvatures, which say how far a model is from linear."""

from dataclasses import dataclass

import numpy as np

from riemstat.errors import RiemstatWarning
from riemstat.manifolds.mean_value import second_fundamental_form

GUIDE = 0.3  # Bates and Watts' limit for a curvature times √F


class CurvatureWarning(RiemstatWarning):
    """A model is so curved or kinked that intervals from its standard errors will mislead."""


@dataclass(frozen=True)
class Curvature:
    """Bates and Watts' curvatures at the estimate, each times √F for a level of 95%.

    So each is the radius of the 95% region over a radius of curvature: 0 for a linear model, and
    harmless below about 0.3. Above that, intervals may or may not suffer.

    Attributes
    ----------
    parameter_effects : float
        How unevenly the parameter lines cover the tangent plane, as a root mean square over
        directions. Another parametrization changes it.
    intrinsic : float
        How the surface bends away from the tangent plane, likewise. No parametrization changes it.
    max_parameter_effects, max_intrinsic : float
        The same in the worst direction.

    Examples
    --------
    >>> import riemstat as rs
    >>> line = rs.MeanValueSurface.from_curve(lambda x, a, b: a + b * x, [1, 2, 3, 4])
    >>> rs.least_squares(line, [1.1, 1.9, 3.2, 3.9], [0, 1]).curvature.is_small
    True
    """

    parameter_effects: float
    intrinsic: float
    max_parameter_effects: float
    max_intrinsic: float

    @property
    def is_small(self) -> bool:
        """Whether both root mean squares are at most 0.3."""
        return self.parameter_effects <= GUIDE and self.intrinsic <= GUIDE

    def __repr__(self) -> str:
        return (
            f"Curvature(parameter_effects={self.parameter_effects:.3g}, "
            f"intrinsic={self.intrinsic:.3g})"
        )


def relative_curvature(bend: second_fundamental_form.Bend, region_radius: float) -> Curvature:
    """Return the curvatures at one point, for a region of this radius on the surface.

    Each is the radius times the root mean square, or the maximum, of |h(d, d)| over unit vectors d.
    For the parameter effects, h is the tangential part of the second derivatives; for the intrinsic
    curvature, the normal part (Bates and Watts, "Nonlinear regression analysis and its
    applications").
    """
    stack = np.concatenate([bend.tangential, bend.normal])
    if not np.isfinite(stack).all():
        return Curvature(np.inf, np.inf, np.inf, np.inf)
    dim = stack.shape[1]
    # The mean of |h(d, d)|² over unit vectors d.
    squares = (np.einsum("siijj->s", stack) + 2 * np.einsum("sijij->s", stack)) / (dim * (dim + 2))
    values = region_radius * np.concatenate(
        [np.sqrt(squares), second_fundamental_form.largest_curvature(stack)]
    )
    return Curvature(*map(float, values))
