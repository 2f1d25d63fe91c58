"""Writing a short jaxpr out as Python on floats, a line for each number.

Entering compiled code costs as much as a thousand such lines, which is more than most closed
forms need for one point. While the lines are written, an array is a NumPy array of names.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend import core

from riemstat._engine.xla.rearranging import entrywise, rearranged, reduced

_MOST_LINES = 800
_KINDS = {np.dtype(bool): "bool", np.dtype(np.int64): "int", np.dtype(np.float64): "float"}
_FUNCTIONS = ["sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tan", "asin", "atan"]
_FUNCTIONS += ["sinh", "cosh", "tanh", "asinh"]
_ON_FLOATS = {name: name + "({0})" for name in _FUNCTIONS} | {
    "add": "{0} + {1}",
    "add_any": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "abs": "abs({0})",
    "max": "{0} if {0} >= {1} or {0} != {0} else {1}",  # NaN wins, from either side
    "is_finite": "isfinite({0})",
}
_ON_TRUTHS = {"and": "{0} and {1}", "or": "{0} or {1}", "not": "not {0}"}
_SIGNS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_REDUCTIONS = {"reduce_sum": "add", "reduce_max": "max", "reduce_and": "and", "reduce_or": "or"}
_NAMESPACE = {name: getattr(math, name) for name in (*_FUNCTIONS, "isfinite", "inf", "nan")}


class _Unsuitable(Exception):
    pass


def as_python(closed: core.ClosedJaxpr) -> Callable[..., list[Any]] | None:
    """Return the jaxpr as a function, or None if it is long or has an operation not known here.

    The function takes each argument as a flat list of numbers, and returns NumPy values. It raises
    `ArithmeticError` or `ValueError` where Python does, as on a division by zero.
    """
    writer = _Writer()
    try:
        args = [writer.argument(variable.aval) for variable in closed.jaxpr.invars]
        results = writer.run(closed, args)
    except _Unsuitable:
        return None
    heads = [f"[{', '.join(arg.flat)}] = a{at}" for at, arg in enumerate(args)]
    lines = [f"{name} = {expression}" for expression, name in writer.names.items()]
    returned = ", ".join(map(_as_numpy, results, closed.out_avals))
    signature = f"def run({', '.join(f'a{at}' for at in range(len(args)))}):"
    namespace: dict[str, Any] = {**_NAMESPACE, "np": np}
    exec("\n    ".join([signature, *heads, *lines, f"return [{returned}]"]), namespace)
    return namespace["run"]


def _as_numpy(names: np.ndarray, kind: Any) -> str:
    if not names.ndim:
        return f"np.{kind.dtype}({names.item()})"
    flat = f"np.array([{', '.join(names.flat)}], np.{kind.dtype})"
    return flat if names.ndim == 1 else f"{flat}.reshape({names.shape})"


def _require_suitable(kind: Any) -> None:
    if getattr(kind, "dtype", None) not in _KINDS or not 0 < math.prod(kind.shape) <= _MOST_LINES:
        raise _Unsuitable


def _literal(value: Any, kind: Any) -> np.ndarray:
    _require_suitable(kind)
    return entrywise(lambda number: f"({number!r})", np.asarray(value, kind.dtype).astype(object))


class _Writer:
    """The lines so far: each distinct expression, and the name of its value."""

    def __init__(self) -> None:
        self.names: dict[str, str] = {}
        self.inputs = 0

    def argument(self, kind: Any) -> np.ndarray:
        _require_suitable(kind)
        first, self.inputs = self.inputs, self.inputs + kind.size
        return entrywise("x{}".format, np.arange(first, self.inputs).reshape(kind.shape))

    def line(self, template: str, *operands: str) -> str:
        if len(self.names) > _MOST_LINES:
            raise _Unsuitable
        return self.names.setdefault(template.format(*operands), f"v{len(self.names)}")

    def run(self, closed: core.ClosedJaxpr, args: Sequence[np.ndarray]) -> list[np.ndarray]:
        jaxpr = closed.jaxpr
        values = dict(zip(jaxpr.invars, args, strict=True))
        values |= {v: _literal(c, v.aval) for v, c in zip(jaxpr.constvars, closed.consts)}

        def read(atom: Any) -> np.ndarray:
            return _literal(atom.val, atom.aval) if isinstance(atom, core.Literal) else values[atom]

        for equation in jaxpr.eqns:
            operands = [read(atom) for atom in equation.invars]
            for variable in equation.outvars:
                _require_suitable(variable.aval)
            if key := {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}.get(
                str(equation.primitive)
            ):
                results = self.run(equation.params[key], operands)
            else:
                results = [np.asarray(self.apply(equation, operands), dtype=object)]
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def apply(self, equation: Any, operands: list[np.ndarray]) -> Any:
        name, params = equation.primitive.name, equation.params
        if len(equation.outvars) != 1:
            raise _Unsuitable
        if (moved := rearranged(equation, operands)) is not None:
            return moved[0]
        write = functools.partial(self.line, _template(_REDUCTIONS.get(name, name), equation))
        if name not in _REDUCTIONS:
            return entrywise(write, *operands)
        return reduced(write, operands[0], params["axes"])


def _template(name: str, equation: Any) -> str:
    """Return the expression for one entry. Integers are only compared: Python's never overflow."""
    given = [_KINDS[atom.aval.dtype] for atom in equation.invars]
    made = _KINDS[equation.outvars[0].aval.dtype]
    if name in _SIGNS:
        return f"{{0}} {_SIGNS[name]} {{1}}"
    if name == "select_n" and given[0] == "bool" and len(given) == 3:
        return "{2} if {0} else {1}"
    if name == "convert_element_type" and (given[0], made) != ("float", "int"):
        return made + "({0})"
    if name == "integer_pow" and made == "float" and 0 < equation.params["y"] < 4:
        return " * ".join(["{0}"] * equation.params["y"])
    known = {"float": _ON_FLOATS, "bool": _ON_TRUTHS}.get(given[0] if given else "", {})
    if name not in known:
        raise _Unsuitable
    return known[name]
