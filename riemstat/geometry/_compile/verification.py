"""Checking a geometry's traces against plain Python, and noticing that it has changed."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from riemstat._engine.callbacks import user_code
from riemstat._engine.tracing import verification
from riemstat._engine.tracing.traced_function import Arguments, TracedFunction, traces_in
from riemstat.errors import InputError
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.frozen import Frozen, Part, TracedMethod
from riemstat.geometry.signatures import SIGNATURES, Kind

_POINTS = 6
_ALWAYS_CHECKED, _THEN_EVERY = 8, 32  # calls of a method on few points
_INVERSES = {
    "to_point": "from_point",
    "log_volume": "from_point",
    "from_flat": "to_flat",
    "inverse": "forward",
}
_FOUND_BY_SEARCH = ("reference_point", "gradient_norms")


def verify_geometry(geometry: CompiledGeometry, points: np.ndarray, count: int = _POINTS) -> None:
    """Raise unless all of the user's functions agree with plain Python at some of these points."""
    if user_code.is_unchecked() or not traces_of(geometry):
        return
    rows = np.reshape(points, (-1, *geometry.shape))
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int))]
    members = dict(_members(geometry))
    for name, member in members.items():
        if isinstance(member, TracedFunction) and member.source is not None:
            at = rows
            if isinstance(inverse := members.get(_INVERSES.get(name, "")), TracedFunction):
                at = np.array([verification.evaluate(inverse, row) for row in rows])
            verification.verify(member, _arguments(name, member.source.remembered[0][0], at))
    target, forward = members.get("target"), members.get("forward")
    if isinstance(target, CompiledGeometry) and isinstance(forward, TracedFunction):
        verify_geometry(target, np.array([verification.evaluate(forward, x) for x in rows]), count)
    if isinstance(total := members.get("total"), CompiledGeometry):
        verify_geometry(total, rows, count)
    start = 0
    for factor in members.get("factors", ()):  # type: ignore[attr-defined]
        verify_geometry(factor, rows[:, start : (start := start + factor.size)], count)


def _arguments(name: str, example: Arguments, rows: np.ndarray) -> list[Arguments]:
    """Put the points in place of the example's; a fibre's functions take their observations."""
    if name not in SIGNATURES:
        shape = example[0].shape
        if len(example) > 1 or shape not in (rows.shape[1:], rows.shape[2:]):
            return []
        return [[each] for each in rows.reshape(-1, *shape)]
    kinds = SIGNATURES[name].arguments.values()
    is_point = [kind in (Kind.POINT, Kind.ANYWHERE, Kind.AMBIENT) for kind in kinds]
    found: list[Arguments] = []
    for at in range(len(rows)):
        others = itertools.islice(itertools.cycle(rows), at, None)
        pairs = zip(example, is_point)
        found.append([next(others) if yes and x.shape == rows.shape[1:] else x for x, yes in pairs])
    return found


def verify_call(
    geometry: CompiledGeometry, name: str, rows: Sequence[np.ndarray], result: object
) -> None:
    """Check a public method's first and last rows. A long run of small calls is only sampled."""
    if not (traces_of(geometry) and len(rows[0])) or user_code.is_unchecked():
        return
    signature = SIGNATURES[name]
    calls = geometry.memo["calls", name] = geometry.memo.get(("calls", name), 0) + 1
    is_long = len(rows[0]) >= _THEN_EVERY or not geometry.has_closed_form(signature.solver or name)
    if not (is_long or calls <= _ALWAYS_CHECKED or calls % _THEN_EVERY == 0):
        return
    ends = sorted({0, len(rows[0]) - 1})
    if name != "log_many":
        verification.verify(geometry.traced(name), [[row[at] for row in rows] for at in ends])
    kinds = [*signature.arguments.values(), signature.results[0]]
    arrays = zip((*rows, result), kinds)
    points = [np.asarray(x)[ends] for x, kind in arrays if kind in (Kind.POINT, Kind.ANYWHERE)]
    if points:
        verify_geometry(geometry, np.concatenate(points))


def _members(geometry: CompiledGeometry) -> Iterator[tuple[str, object]]:
    for name in SIGNATURES:
        if traced := geometry.traced(name):
            yield name, traced
    waiting = [frozen for part in Part if (frozen := geometry.frozen(part))]
    for frozen in waiting:
        for name, value in zip(frozen.names, frozen.values):
            if isinstance(value, Frozen):
                waiting.append(value)
            else:
                yield name, value.function if isinstance(value, TracedMethod) else value


def traces_of(geometry: CompiledGeometry) -> list[TracedFunction]:
    """Return all of the user's functions in a geometry, and in its factors."""
    if "traces" not in geometry.memo:
        geometry.memo["traces"] = traces_in(geometry)
    return geometry.memo["traces"]


def _numbers(geometry: CompiledGeometry) -> Iterator[np.ndarray]:
    for name, value in _members(geometry):
        if name == "factors":
            yield from itertools.chain(*map(_numbers, value))  # type: ignore[call-overload]
        elif isinstance(value, CompiledGeometry):
            yield from _numbers(value)
        elif isinstance(value, np.ndarray) and name not in _FOUND_BY_SEARCH:
            yield value


@dataclasses.dataclass(frozen=True, eq=False)
class GeometryRecord:
    """What a geometry was like when a result was made, in arrays that can be pickled."""

    numbers: list[np.ndarray]
    values: list[list[tuple[Arguments, np.ndarray]]]

    @classmethod
    def of(cls, geometry: CompiledGeometry) -> "GeometryRecord":
        """Take note of its parameters, and of its functions' values at a few points."""
        values = [
            list(each.source.remembered) if each.source else [] for each in traces_of(geometry)
        ]
        return cls(list(_numbers(geometry)), values)

    def require_same(self, geometry: CompiledGeometry, made_by: str) -> None:
        """Refuse to go on from a result whose geometry has changed since."""
        numbers, traces = list(_numbers(geometry)), traces_of(geometry)
        if not (
            (len(numbers), len(traces)) == (len(self.numbers), len(self.values))
            and all(map(np.array_equal, numbers, self.numbers))
            and all(map(verification.still_gives, traces, self.values))
        ):
            raise InputError(
                f"The model has changed since `{made_by}` made this result: an attribute, an array "
                f"or a global that it reads has another value. Restore it, or call `{made_by}` "
                "again."
            )
