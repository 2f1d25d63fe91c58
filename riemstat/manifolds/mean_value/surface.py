"""`MeanValueSurface`: the means that a nonlinear regression model can take."""

import copy
from collections.abc import Callable, Iterable, Iterator
from typing import Self

import numpy as np

from riemstat._validation import as_count, as_float_array, first_true, name_row
from riemstat.errors import InputError
from riemstat.geometry.compiler import Builder, compile_geometry, given_functions, off_manifold
from riemstat.geometry.manifold import describe
from riemstat.geometry.markers import alias_of
from riemstat.geometry.parametric import ParametricSurface
from riemstat.geometry.signatures import Array
from riemstat.manifolds.mean_value import (
    curve_fit_adapter,
    fixed_entries,
    noise_covariance,
    second_fundamental_form,
)


class MeanValueSurface(ParametricSurface, jax=True):
    """The means η(θ) of a model y = η(θ) + noise, with lengths measured by the noise.

    Points are parameters. The metric is Fisher's information J' Σ⁻¹ J, `area_density` is
    Jeffreys' prior, `embed` is the mean, and `projection(y)` is the least squares estimate, found
    from trial values with no start. On a hard model that may be only a local minimum, so prefer
    `rs.least_squares` when you have a start.

    Parameters
    ----------
    mean : callable, optional
        Takes parameters of shape (dim,), and returns the N means. It may be a method instead.
    dim : int
        Number of parameters.
    covariance : float, or array of shape (N,) or (N, N)
        The noise's covariance Σ: one variance, a variance for each observation, or a matrix.
    bounds : sequence of (low, high), dict or scipy.optimize.Bounds, optional
        One pair for each parameter, with None or infinity for no limit; or such pairs by name.
    names : sequence of str, optional
        The parameters' names, by default theta0, theta1 and so on.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> circle = rs.MeanValueSurface(
    ...     lambda t: 6 * np.array([np.cos(t[0]), np.sin(t[0])]), dim=1, covariance=4.0
    ... )
    >>> round(float(circle.radius_of_curvature([0.5])), 9)  # in standard deviations
    3.0
    """

    _whitener: Array
    _has_fixed_entries: bool
    _known_point: np.ndarray | None = None  # where searches look first

    def __init__(
        self,
        mean: Callable[..., Array] | None = None,
        *,
        dim: int,
        covariance: Array = 1.0,
        bounds: Array = None,
        names: Iterable[str] | None = None,
    ) -> None:
        if not given_functions(mean=mean) and type(self).mean is MeanValueSurface.mean:
            raise InputError("A MeanValueSurface needs `mean`: pass one, or write the method.")
        noise_covariance.whitener(covariance)
        self.covariance = np.array(as_float_array(covariance, "covariance"))
        self.names = curve_fit_adapter.as_names(names, as_count(dim, "dim"))
        super().__init__(mean, dim=dim, bounds=curve_fit_adapter.ordered_bounds(bounds, self.names))

    @classmethod
    def from_curve(
        cls,
        f: Callable[..., Array],
        xdata: Array,
        *,
        covariance: Array = 1.0,
        bounds: Array = None,
        dim: int | None = None,
        names: Iterable[str] | None = None,
    ) -> Self:
        """Make the surface of a model written for `scipy.optimize.curve_fit`.

        Parameters
        ----------
        f : callable
            ``f(x, a, b, ...)`` returns the N means. The parameters are named after its arguments.
        xdata : array, DataFrame or dict
            The predictors, which are copied. A table's columns reach `f` as arrays, by ``x["t"]``
            or ``x.t``.
        covariance : float, or array of shape (N,) or (N, N)
            Variances, so the square of the vector that `curve_fit` calls ``sigma``.
        bounds : sequence of (low, high), dict or scipy.optimize.Bounds, optional
            A pair for each parameter, or `curve_fit`'s (lows, highs). With two parameters, four
            numbers that make sense in both ways are refused: pass a dict, or Bounds(lows, highs).
        dim : int, optional
            Number of parameters, if `f` takes ``*parameters`` or later ones keep their defaults.
        names : sequence of str, optional

        Examples
        --------
        >>> import riemstat as rs
        >>> rs.MeanValueSurface.from_curve(lambda x, top, half: top * x / (half + x), [1, 2, 4])
        MeanValueSurface(top, half)
        """
        if names is not None and dim is None:
            names = names if isinstance(names, str) else list(names)
            dim = len(names)
        found = curve_fit_adapter.signature_names(f, None if dim is None else as_count(dim, "dim"))
        names = curve_fit_adapter.as_names(found if names is None else names, len(found))
        return cls(
            curve_fit_adapter.curve_mean(f, xdata),
            dim=len(found),
            covariance=covariance,
            bounds=curve_fit_adapter.curve_bounds(bounds, names),
            names=names,
        )

    def __repr__(self) -> str:
        return describe(self, ", ".join(vars(self).get("names", ())))

    @property
    def embeds_isometrically(self) -> bool:  # type: ignore[override]
        covariance = np.asarray(vars(self).get("covariance", np.nan))
        return bool(covariance.ndim < 2 and np.all(covariance == 1))

    @alias_of("embed")
    def mean(self, theta: Array) -> Array:
        """Return the means of the observations; the same as `embed`.

        Shapes: (..., dim), giving (..., N).
        """
        return self.embed(theta)

    def with_covariance(self, covariance: Array) -> Self:
        """Return the same model with other noise: a variance, N variances or an N × N matrix."""
        noise_covariance.whitener(covariance)
        other = copy.copy(self)
        other.covariance = np.array(as_float_array(covariance, "covariance"))
        return other

    def radius_of_curvature(self, theta: Array) -> Array:
        """Return the least radius of curvature of a geodesic through `theta`.

        It is in standard deviations of the noise, whatever the parametrization: infinite where
        the surface is flat, and 0 where the derivatives by the parameters are linearly dependent.
        Shapes: (..., dim), giving (...).
        """
        points = curve_fit_adapter.as_parameters(theta, self.names, "theta")
        rows, leading = points.reshape(-1, self.dim), points.shape[:-1]
        if not len(rows):
            return np.empty(leading)
        bend = second_fundamental_form.bends(compile_geometry(self, rows[0]), rows)
        radii = second_fundamental_form.radii(bend).reshape(leading)
        if not bend.is_inside.all():
            index = first_true(~bend.is_inside.reshape(leading))
            raise off_manifold(self, name_row("theta", index), points[index])
        if np.isnan(radii).any():
            raise not_smooth(self, "theta", points, np.isnan(radii))
        return radii[()]

    def precompute(self, builder: Builder) -> None:
        traced = builder.trace("embed", builder.point)
        shape = traced.structure.shape
        if len(shape) != 1:
            raise InputError(
                "The model must return a vector, with one mean for each observation, but returned "
                f"shape {shape}. Flatten it, and the observations, with `ravel`."
            )
        if shape[0] < self.dim:
            raise InputError(
                f"There are fewer observations ({shape[0]}) than parameters ({self.dim}), so the "
                "parameters cannot be estimated. Fix some of them, or add observations."
            )
        super().precompute(builder)
        builder.attributes |= {
            "least_confirmations": 2,
            "_whitener": noise_covariance.for_observations(
                noise_covariance.whitener(self.covariance), shape[0]
            ),
            "_has_fixed_entries": fixed_entries.may_have_fixed_entries(traced),
        }

    def trial_points(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        for at, seeds in enumerate(super().trial_points(rng)):
            if at == 0 and self._known_point is not None:
                seeds = self._known_point * (1 + 1e-3 * rng.standard_normal(seeds.shape))
                seeds = np.clip(seeds, *np.transpose(self.bounds))
            yield seeds

    def whiten_ambient(self, vector: Array) -> Array:
        """Return W v, where W' W = Σ⁻¹."""
        return self._whitener @ vector if self._whitener.ndim == 2 else self._whitener * vector

    def whitened_embed(self, point: Array) -> Array:
        if self._has_fixed_entries:
            return self.whiten_ambient(fixed_entries.evaluate(self.embed, point))
        return self.whiten_ambient(self.embed(point))


def with_known_point(surface: MeanValueSurface, point: np.ndarray) -> MeanValueSurface:
    """Return a copy of the surface whose searches look near this point first."""
    other = copy.copy(surface)
    other.bounds = np.array(surface.bounds)
    other._known_point = point.copy()  # noqa: SLF001 (kept out of the public class)
    return other


def not_smooth(
    surface: MeanValueSurface, name: str, points: np.ndarray, is_bad: np.ndarray
) -> InputError:
    """Return the error for the first of these parameters at which the model is not smooth."""
    index = first_true(is_bad)
    return InputError(
        f"The model or its first two derivatives are not finite at {name_row(name, index)} "
        f"({curve_fit_adapter.describe(surface.names, points[index])}). Keep to parameters "
        "where the model is defined and smooth."
    )
