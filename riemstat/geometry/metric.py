"""`Metric`: an inner product as an object, with the closed forms and properties that follow it."""

import numpy as np

from riemstat.errors import InputError
from riemstat.geometry.compilable import Component, JaxMethod, missing_attribute
from riemstat.geometry.frozen import binding_of
from riemstat.geometry.markers import abstract
from riemstat.geometry.signatures import SIGNATURES, Array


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

    def __check_call__(self, method: JaxMethod, arrays: list[np.ndarray]) -> None:
        for kind in type(self).__mro__ if method.name != "inner_product" else ():
            if method.name in vars(kind):  # an override may call its parent's
                return
            if "inner_product" in vars(kind):
                raise InputError(
                    f"{type(self).__name__} has its own `inner_product`, so its parent's "
                    f"`{method.name}` does not hold for it. Call `{method.name}` on a manifold "
                    "that has this metric, or write it."
                )
