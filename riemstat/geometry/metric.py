"""`Metric`: an inner product as an object, with the closed forms and properties that follow it."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import NoReturn, Protocol

import numpy as np

from riemstat._engine.tracing.traced_function import TracedFunction
from riemstat.errors import InputError
from riemstat.geometry.compilable import Component, missing_attribute
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.frozen import binding_of
from riemstat.geometry.markers import abstract, markers_of
from riemstat.geometry.signatures import PROPERTIES, RESTS_ON_IT, SIGNATURES, Array


class MetricBuilder(Protocol):
    """What a metric's `precompute` may use of the build of its manifold."""

    dim: int | None
    iterative: set[str]  # add the methods that run a solver, though they are not marked so

    def point_for(
        self, function: Callable[..., object], name: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a point of the manifold and a NumPy function's value there, finite if possible."""

    def trace_function(
        self,
        function: Callable[..., object],
        name: str,
        *example: np.ndarray,
        shape: tuple[int, ...] | None = None,
    ) -> TracedFunction:
        """Return a NumPy function in a form that JAX can call. Its result must have `shape`."""


class _Outdated:
    """Hides a parent's member that held for its `inner_product` only, from a wrapper's call."""

    is_borrowed = True  # so that a manifold passes over it

    def __init__(self, kind: type, name: str) -> None:
        self.kind, self.name = kind.__name__, name

    def __get__(self, metric: object, kind: type | None = None) -> "_Outdated | bool":
        return False if self.name in PROPERTIES else self

    def __call__(self, *args: object, **kwargs: object) -> NoReturn:
        raise InputError(
            f"{self.kind} has its own `inner_product`, so its parent's `{self.name}` does not hold "
            f"for it. Call `{self.name}` on a manifold that has this metric, or write it."
        )


class Metric(Component, jax=True):
    """A Riemannian metric, which any manifold takes by `with_metric`.

    Write `inner_product(a, b, base_point)` for one point, in NumPy. Add `exp`, `log` or any other
    method, hook or declared property of `Manifold` that you know for this metric; the rest is
    derived. Its attributes may change at any time, and new numbers compile nothing.

    A metric's own methods take one point and check nothing. For broadcasting, checks and what is
    derived, call those of the manifold that holds it.

    Examples
    --------
    >>> import riemstat as rs
    >>> class Scaled(rs.Metric):
    ...     def __init__(self, factor):
    ...         self.factor = factor
    ...     def inner_product(self, a, b, base_point):
    ...         return self.factor**2 * (a @ b)
    >>> round(float(rs.Sphere(2).with_metric(Scaled(2.0)).dist([1, 0, 0], [0, 1, 0])), 6)
    3.141593
    """

    __traceable__ = tuple(SIGNATURES)

    def __init_subclass__(cls, jax: bool = False, **kwargs: object) -> None:
        super().__init_subclass__(jax=jax, **kwargs)
        members = [vars(kind) for kind in cls.__mro__]
        defining = [
            at
            for at, each in enumerate(members)
            if "inner_product" in each and not markers_of(each["inner_product"]).is_abstract
        ]
        for name in RESTS_ON_IT["inner_product"] if defining else ():
            place = next((at for at, each in enumerate(members) if name in each), -1)
            follows = markers_of(inspect.getattr_static(cls, name, None)).follows
            if defining[0] < place <= defining[-1] and "inner_product" not in follows:
                setattr(cls, name, _Outdated(cls, name))

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def __getattr__(self, name: str) -> object:
        if binding_of(self):
            raise missing_attribute(self, name)
        return object.__getattribute__(self, name)

    @abstract
    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return the inner product of two tangent vectors at `base_point`."""
        raise NotImplementedError

    def validate_manifold(self, shape: tuple[int, ...], dim: int) -> None:
        """Raise `InputError` if this metric's formulas do not hold on such a manifold."""

    # The rest is only for a class that is written in JAX.

    @functools.cached_property
    def geometry(self) -> CompiledGeometry:
        """The compiled geometry that holds this metric, in a method that is written in JAX."""
        if (binding := binding_of(self)) is None:
            raise AttributeError("A metric has a `geometry` only in its methods in JAX.")
        if binding.geometry is None:
            raise InputError(
                f"{type(self).__name__} needs to know its manifold, so its methods cannot be "
                "called directly. Call those of `manifold.with_metric(metric)`."
            )
        return binding.geometry

    def precompute(self, builder: MetricBuilder) -> Mapping[str, object]:
        """Return attributes that take work to find, each time the metric or its manifold changes.

        Its methods see them beside its `parameters`.
        """
        return {}

    def validate_points(self, points: np.ndarray) -> None:
        """Raise `InputError` if its formulas do not hold at these points, of shape (N, *shape).

        It runs in Python, on a user's data. Its `self` is that of the methods in JAX.
        """

    def why_no_geodesic(self) -> str:
        """Return the end of the sentence that refuses an `exp` with no value, if there is one."""
        return ""
