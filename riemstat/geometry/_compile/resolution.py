"""Which implementation of a method holds for a manifold.

It is Python's own choice, with one exception: when a subclass changes the metric or the shape of
the space, what its parents wrote for the old one is passed over.
"""

import functools
import inspect
import types
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

from riemstat._engine.tracing.numpy_proxy import package_of
from riemstat.geometry._compile.signatures import SIGNATURES

Function = TypeVar("Function", bound=Callable[..., Any])

FOLLOW_METRIC = frozenset(
    {"norm", "frame", "area_density", "exp", "log", "dist", "squared_dist", "geodesic"}
    | {"parallel_transport", "exp_jacobian", "scalar_curvature", "dist_hessian", "random_point"}
    | {"_acceleration", "_shortest", "_log_area_density", "_log_volume", "_chord_squared"}
    | {"_cometric", "_units", "_draw", "_traits", "_moving_frame"}
    | {"_quick_logs", "_rough_mean", "_factors"}
)
FOLLOW_SHAPE = FOLLOW_METRIC | frozenset(
    {"belongs", "projection", "to_tangent", "to_coords", "coarea_jacobian"}
    | {"_settle", "_is_near", "_survey", "_candidates", "_block_move", "_observation_shape"}
)


class Namespace(NamedTuple):
    """Members, and the object that their functions are methods of (None for plain functions)."""

    members: Mapping[str, Any]
    owner: Any


class Provider(NamedTuple):
    """One implementation of a method."""

    function: Any
    owner: Any

    @property
    def is_users(self) -> bool:
        """Whether it is a user's code, which enters by the engine's door."""
        return self.owner is None or package_of(self.function) != "riemstat"

    def positional(self, name: str) -> Callable[..., Any]:
        """Return the user's method as a function of positional arguments."""
        function = self.function
        bound = function if self.owner is None else types.MethodType(function, self.owner)
        if name in SIGNATURES and SIGNATURES[name].keyword_only:
            for parameter in inspect.signature(bound).parameters.values():
                if parameter.kind is parameter.KEYWORD_ONLY:
                    return functools.partial(_last_by_keyword, bound, parameter.name)
        return bound


def _last_by_keyword(function: Callable[..., Any], keyword: str, *args: Any) -> Any:
    return function(*args[:-1], **{keyword: args[-1]})


def solver(function: Function) -> Function:
    """Mark a method as iterative, as opposed to a closed form."""
    function.is_solver = True  # type: ignore[attr-defined]
    return function


def placeholder(function: Function) -> Function:
    """Mark a method that only documents what a subclass must write."""
    function.is_placeholder = True  # type: ignore[attr-defined]
    return function


def default(function: Function) -> Function:
    """Mark a method that defines no shape, so that overriding it outdates nothing."""
    function.is_default = True  # type: ignore[attr-defined]
    return function


def provider_in(namespace: Namespace, name: str) -> Provider | None:
    """Return the implementation that this namespace itself holds, if any."""
    member = namespace.members.get(name)
    if member is None or getattr(member, "is_borrowed", False):
        return None
    if namespace.owner is None:
        return Provider(member, None)
    function = getattr(member, "__func__", member)
    if getattr(function, "is_placeholder", False):
        return None
    is_static = isinstance(member, staticmethod) or not isinstance(function, types.FunctionType)
    return Provider(function, None if is_static else namespace.owner)


def resolve(manifold: Any, name: str) -> Provider | None:
    """Return the implementation of `name` that is valid for this manifold."""
    return resolve_all(manifold, [name]).get(name)


def resolve_all(manifold: Any, names: Iterable[str]) -> dict[str, Provider]:
    """Return the valid implementation of each of `names` that has one."""
    namespaces = manifold._namespaces()

    def outdated_by(defining: str) -> range:
        providers = [provider_in(each, defining) for each in namespaces]
        places = [
            at for at, p in enumerate(providers) if p and not hasattr(p.function, "is_default")
        ]
        return range(places[0] + 1, places[-1] + 1) if places else range(0)

    old_metric, old_shape = outdated_by("inner_product"), outdated_by(manifold._shaped_by)
    found = {}
    for name in names:
        for at, namespace in enumerate(namespaces):
            if name in namespace.members and (provider := provider_in(namespace, name)):
                by_metric = at in old_metric and name in FOLLOW_METRIC
                if not (by_metric or (at in old_shape and name in FOLLOW_SHAPE)):
                    found[name] = provider
                    break
    return found
