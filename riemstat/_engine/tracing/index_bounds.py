"""What is certain of traced integers. Compiled code cannot raise for an index out of range."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from riemstat._engine.tracing.tape import Tape

Bounds = tuple[float, float]
UNKNOWN = -math.inf, math.inf

_RULES: dict[object, Callable[..., Bounds]] = {
    np.add: lambda a, b: (a[0] + b[0], a[1] + b[1]),
    np.subtract: lambda a, b: (a[0] - b[1], a[1] - b[0]),
    np.minimum: lambda a, b: (min(a[0], b[0]), min(a[1], b[1])),
    np.maximum: lambda a, b: (max(a[0], b[0]), max(a[1], b[1])),
    np.remainder: lambda a, b: (0, b[1] - 1) if b[0] > 0 else UNKNOWN,
}


def of_ids(tape: Tape, ids: np.ndarray, dtype: np.dtype) -> Bounds:
    """Return the least and the greatest value that the entries with these ids can have."""
    if dtype.kind == "b":
        return 0, 1
    constants = tape.constant_values(ids[ids <= 0], dtype)
    found = [tape.bounds.get(block, UNKNOWN) for block in tape.blocks_of(ids)]
    found += [(constants.min(), constants.max())] if constants.size else []
    return min((low for low, _ in found), default=0), max((high for _, high in found), default=0)


def of_result(
    function: object,
    args: Sequence[object],
    kwargs: Mapping[str, object],
    bounds: Callable[[object], Bounds],
) -> Bounds:
    """Return the bounds of the integers that a function of NumPy gives."""
    if function in _RULES and len(args) == 2:
        return _RULES[function](*map(bounds, args))
    if function is np.clip and len(args) == 3:
        low, high = (UNKNOWN if end is None else bounds(end) for end in args[1:])
        above = _RULES[np.maximum](bounds(args[0]), (low[0],) * 2 if args[1] is None else low)
        return _RULES[np.minimum](above, (high[1],) * 2 if args[2] is None else high)
    if function in (np.argmax, np.argmin, np.argsort):
        shape: tuple[int, ...] = getattr(args[0], "shape", ())
        axis = (
            args[1] if len(args) > 1 else kwargs.get("axis", -1 if function is np.argsort else None)
        )
        return (
            (0, (shape[axis] if isinstance(axis, int) else math.prod(shape)) - 1)
            if shape
            else UNKNOWN
        )
    if function is np.searchsorted:
        return 0, len(args[0])  # type: ignore[arg-type]
    return UNKNOWN
