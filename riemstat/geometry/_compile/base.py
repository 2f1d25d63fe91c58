"""What makes a subclass's members public, and keeps the library's state under one attribute."""

import jax as _jax

from riemstat.errors import InputError
from riemstat.geometry._compile.public_method import install_members, is_assignable
from riemstat.geometry._compile.resolution import Resolution
from riemstat.geometry._compile.state import Space, assign, set_metric, state_of
from riemstat.geometry.compilable import is_in_jax, missing_attribute
from riemstat.geometry.frozen import binding_of
from riemstat.geometry.metric import Metric


class ManifoldBase(Space):
    """Base of `Manifold`. It has no member that a subclass's own could collide with."""

    def __init_subclass__(cls, jax: bool = False, **kwargs: object) -> None:
        super().__init_subclass__(jax=jax, **kwargs)
        install_members(cls)
        if jax:  # JAX may meet a manifold among the arguments of a user's own function
            _jax.tree_util.register_pytree_node(cls, lambda it: ((), it), lambda it, _: it)

    def __getattr__(self, name: str) -> object:
        if binding_of(self):
            raise missing_attribute(self, name)
        if name == "shape":
            raise not_initialized(self)
        return object.__getattribute__(self, name)

    def __setattr__(self, name: str, value: object) -> None:
        if is_assignable(type(self), name, value):
            assign(self, name, value)
        elif name == "metric" and state_of(self).current_metric is not None:
            set_metric(self, checked_metric(self, value))
        elif (
            name == "metric"
            and isinstance(value, Metric)
            and is_in_jax(type(self))
            and _has_jax_metric(self)
        ):
            raise InputError(
                f"{type(self).__name__} has a metric of its own, so setting `metric` would change "
                "nothing. Use `with_metric`."
            )
        else:
            super().__setattr__(name, value)


def _has_jax_metric(manifold: Space) -> bool:
    found = Resolution(manifold).get("inner_product")
    return found is not None and found.is_jax


def not_initialized(manifold: Space) -> InputError:
    """Return the error for a subclass that has skipped its parent's constructor."""
    return InputError(f"{type(manifold).__name__}.__init__ must call `super().__init__(...)`.")


def checked_metric(manifold: Space, metric: object) -> Metric:
    """Return what the manifold makes of a `metric` argument, once it is known to fit."""
    found = manifold.as_metric(metric)  # type: ignore[attr-defined]
    found.validate_manifold(manifold.shape, manifold.dim)  # type: ignore[attr-defined]
    return found
