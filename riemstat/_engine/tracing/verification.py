"""Checking a trace against plain calls of the function that it came from."""

import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from riemstat._engine.compiling.cache import compiled
from riemstat._engine.tracing.random_rounding import evaluate_rounded
from riemstat._engine.tracing.traced_function import Arguments, Source, TracedFunction
from riemstat.errors import InputError

# Away from the example, special functions and long sums may round differently by this much.
TOLERANCE = 1e-7
_NUDGES, _LAST_DIGITS = 3, 1e-15
_REMEMBERED = 3  # points, of a function that returns numbers
_MOST_POINTS = 16
_OPERATIONS_IN_A_CHECK = 20_000  # so a long loop, which is slow in Python, gets few points

# Where each function's trace was found wrong, so that its next trace is refused.
_known_faults: weakref.WeakKeyDictionary[object, list[Arguments]] = weakref.WeakKeyDictionary()


@compiled
def evaluate(function: TracedFunction, *args: jax.Array) -> jax.Array:
    """Call a traced function from NumPy code."""
    return function(*args)


def point_count(operations: int, most: int = _MOST_POINTS) -> int:
    """Return at how many points to check a function that takes this many steps."""
    return int(np.clip(_OPERATIONS_IN_A_CHECK // (operations + 1), 2, most))


def spread(example: Arguments, count: int) -> Iterator[Arguments]:
    """Yield arguments near and far from the example. A symmetric matrix stays symmetric."""
    rng = np.random.default_rng(0)
    # The relative change, and the factor on the whole; the last two change signs.
    for size, factor in [(0.1, 1.0), (1.0, 1.0), (0.5, 4.0), (1e-3, 1.0), (0.5, 0.2), (3.0, -1.0)][
        :count
    ]:
        moved = []
        for arg in example:
            noise = rng.standard_normal(arg.shape)
            if arg.ndim == 2 and np.array_equal(arg, arg.T):
                noise = (noise + noise.T) / 2
            largest = np.abs(arg).max(initial=0.0) or 1.0
            scale = largest if size >= 1 else np.where(arg == 0, largest, np.abs(arg))
            moved.append(np.asarray(factor * (arg + size * scale * noise)))
        yield moved


def plain_values(source: Source, points: Iterable[Arguments]) -> list[tuple[Arguments, np.ndarray]]:
    """Return each of these arguments at which the function has a value, with that value."""
    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the user did not ask for these points
        for args in points:
            try:
                found.append((args, source.call(args)))
            except Exception:
                continue
    return found


def agrees(
    function: TracedFunction,
    traced: np.ndarray,
    plain: np.ndarray,
    source: Source,
    args: Arguments,
    tolerance: float = TOLERANCE,
) -> bool:
    """Tell whether two values differ by no more than rounding could make them."""

    def is_within(allowed: np.ndarray) -> np.ndarray:
        return np.abs(traced - plain) <= np.nan_to_num(allowed, posinf=0)

    scale = np.abs(plain[np.isfinite(plain)]).max(initial=0)
    allowed = tolerance * (np.abs(plain) + 1e-3 * scale)
    with np.errstate(invalid="ignore"):
        is_close = is_within(allowed) | (traced == plain)
        is_close |= (np.isnan(traced) & ~np.isfinite(plain)) | (
            np.isnan(plain) & ~np.isfinite(traced)
        )
        if is_close.all():
            return True
        # A constraint is zero by cancellation: allow what a change in the last digits would do.
        # A truth value gets less, or `belongs` with a tight tolerance would pass as anything.
        rng, is_truth = np.random.default_rng(0), np.isin([traced, plain], (0, 1)).all()
        nudge = _LAST_DIGITS if is_truth else 0.1 * tolerance
        for _ in range(_NUDGES):
            nudged = [arg * (1 + nudge * rng.standard_normal(arg.shape)) for arg in args]
            moved = [value for _, value in plain_values(source, [nudged] * 2)]
            if len(moved) < 2 or not np.array_equal(moved[0], moved[1], equal_nan=True):
                return False
            is_close |= np.isfinite(moved[0]) != np.isfinite(plain)  # on the edge of its domain
            allowed = allowed + np.abs(moved[0] - plain)
        is_close |= is_within(allowed)
        # 1 − exp(−t) is a staircase near 0, and two libraries' exp may be a step apart.
        for seed in range(_NUDGES):
            if is_close.all():
                break
            allowed = allowed + np.abs(evaluate_rounded(function, *args, seed=seed) - traced)
            is_close |= is_within(allowed)
        return bool(is_close.all())


def verify(function: object, points: Sequence[Arguments] | np.ndarray) -> None:
    """Raise unless a trace agrees with plain Python at a sample of the points of a result.

    Anything but a trace of a user's function is passed over.
    """
    if not isinstance(function, TracedFunction) or (source := function.source) is None:
        return
    if function.structure.has_callbacks:
        return
    count = min(len(points), point_count(source.operations))
    for at in np.linspace(0, len(points) - 1, count).round().astype(int):
        args = [np.asarray(arg, float) for arg in points[at]]
        if not all(np.isfinite(arg).all() for arg in args):
            continue
        traced = evaluate(function, *args)
        try:
            plain = source.call(args)
        except Exception:
            if source.is_geometry or not np.isfinite(traced).all():
                continue
            raise  # the user's own error, which compiled code has gone past
        if not agrees(function, traced, plain, source, args):
            source.remembered.append((args, traced))  # so that `is_stale` sees it
            _known_faults.setdefault(_identity(source.function), []).append(args)
            raise InputError(
                f"`{source.name}` is {brief(plain)} at {', '.join(map(brief, args))}, but "
                f"{brief(traced)} when compiled, so the result is withheld. It may read something "
                "that has changed, or test an argument's type. Call again: it is then traced anew, "
                "and runs in Python if it still differs."
            )


def known_faults(function: Callable[..., Any], example: Arguments) -> list[Arguments]:
    """Return the arguments at which an earlier trace of this function was wrong."""
    shapes = [arg.shape for arg in example]
    found = _known_faults.get(_identity(function), [])
    return [args for args in found if [arg.shape for arg in args] == shapes]


def _identity(function: Any) -> object:
    """Return what stays the same when a method is bound, or a function is wrapped, again."""
    for inner in (*getattr(function, "args", ())[:1], getattr(function, "func", None)):
        if callable(inner):
            return _identity(inner)
    return getattr(function, "__code__", type(function))


def remembered(values: list[tuple[Arguments, np.ndarray]]) -> list[tuple[Arguments, np.ndarray]]:
    """Choose the plain values by which to notice a change. A truth value says little: keep all."""
    is_truth = all(np.isin(value, (0, 1)).all() for _, value in values)
    return values if is_truth else values[:_REMEMBERED]


def is_stale(function: TracedFunction) -> bool:
    """Tell whether a function no longer gives what its trace does. A callback always does."""
    if function.source is None or function.structure.has_callbacks:
        return False
    return not still_gives(function, function.source.remembered, tolerance=0.0)


def still_gives(
    function: TracedFunction, values: list[tuple[Arguments, np.ndarray]], tolerance: float = 1e-12
) -> bool:
    """Tell whether plain calls give these values again."""
    if function.source is None:
        return True
    now = plain_values(function.source, [args for args, _ in values])
    return len(now) == len(values) and all(
        a.tobytes() == b.tobytes()
        or (a.shape == b.shape and np.allclose(a, b, tolerance, 0.0, True))
        for (_, a), (_, b) in zip(now, values)
    )


def brief(array: np.ndarray) -> str:
    """Return an array on one line, for a message."""
    return " ".join(np.array2string(array, precision=6, threshold=12).split())
