"""A function that cannot be traced, with derivatives from autograd or finite differences."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from riemstat._engine.callbacks.finite_differences import Function, Stencil


def leaves_domain(error: BaseException) -> bool:
    """Tell whether `math` or LAPACK raised where NumPy would have returned NaN or infinity."""
    if isinstance(error, OverflowError | ZeroDivisionError | np.linalg.LinAlgError):
        return True
    phrases = ("math domain error", "expected a positive input", "expected a nonnegative input")
    return isinstance(error, ValueError) and str(error).startswith((*phrases, "expected a number"))


class PythonFunction:
    """Evaluate `function`, whose result has `shape`, and its derivatives of any order.

    Solvers stray outside a geometry's domain, so with `forgiving` a domain error is NaN.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        example: Sequence[np.ndarray],
        shape: tuple[int, ...],
        *,
        forgiving: bool,
    ) -> None:
        self.function, self.shape, self.forgiving = function, shape, forgiving
        self.unit = max(float(np.abs(arg).max(initial=0)) for arg in example) or 1.0
        self.has_autograd = all(self._autograd_agrees(example, at) for at in range(len(example)))

    def evaluate(self, args: Sequence[np.ndarray], wrt: tuple[int, ...]) -> np.ndarray:
        """Differentiate by the arguments at `wrt` in turn, each adding its axes at the end."""
        if not wrt:
            try:
                return self._value(args)
            except Exception as error:
                if self.forgiving and leaves_domain(error):
                    return np.full(self.shape, np.nan)
                raise
        if self.has_autograd:
            try:
                return self._by_autograd(args, wrt)
            except Exception:  # a branch that the example did not take may be beyond autograd
                return self._by_differences(args, wrt)
        return self._by_differences(args, wrt)

    def _value(self, args: Sequence[np.ndarray]) -> np.ndarray:
        return np.asarray(self.function(*args), dtype=float).reshape(self.shape)

    def _by_autograd(self, args: Sequence[np.ndarray], wrt: tuple[int, ...]) -> np.ndarray:
        import autograd
        import autograd.numpy as anp

        def connected(inner: Callable[..., Any], at: int, *values: Any) -> Any:
            # The added zero stops autograd's warning about a constant function.
            return anp.array(inner(*values)) + 0.0 * anp.sum(values[at])

        derivative = self.function
        for at in wrt:
            derivative = autograd.jacobian(functools.partial(connected, derivative, at), at)
        result = derivative(*[arg.copy() for arg in args])
        return np.asarray(result, dtype=float).reshape(self._derivative_shape(args, wrt))

    def _by_differences(self, args: Sequence[np.ndarray], wrt: tuple[int, ...]) -> np.ndarray:
        at = wrt[-1]
        unit = max(self.unit, np.abs(args[at]).max())
        stencil = Stencil(self._section(args, at, ()), args[at].ravel(), unit)
        if len(wrt) == 1:
            result = stencil.jacobian()
        elif wrt == (at, at):
            result = stencil.hessian()
        else:
            result = stencil.jacobian_of(self._section(args, at, wrt[:-1]))
        return result.reshape(self._derivative_shape(args, wrt))

    def _section(self, args: Sequence[np.ndarray], at: int, wrt: tuple[int, ...]) -> Function:
        """The function or a derivative, flat, as a function of one flat argument."""
        size = math.prod(self._derivative_shape(args, wrt))

        def section(x: np.ndarray) -> np.ndarray:
            moved = [arg.copy() for arg in args]
            moved[at].flat[:] = x
            try:
                return (self._by_differences(moved, wrt) if wrt else self._value(moved)).ravel()
            except Exception:  # the stencil has left the domain, and will shrink
                return np.full(size, np.nan)

        return section

    def _derivative_shape(
        self, args: Sequence[np.ndarray], wrt: tuple[int, ...]
    ) -> tuple[int, ...]:
        return sum((args[at].shape for at in wrt), self.shape)

    def _autograd_agrees(self, example: Sequence[np.ndarray], at: int) -> bool:
        """autograd silently returns zeros for some plain NumPy, so it must prove itself."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)  # SciPy's, of autograd's boxes
                exact = self._by_autograd(example, (at,)).reshape(-1, example[at].size)
        except Exception:
            return False
        stencil = Stencil(self._section(example, at, ()), example[at].ravel(), self.unit)
        rises = stencil.jacobian() * stencil.steps
        # At a stationary point zeros would pass, and prove nothing.
        if not np.any(exact) and np.any(stencil.rises):
            return False
        allowed = 1e-6 * np.abs(stencil.rises).max(axis=1).T + 1e-12 * (
            np.abs(rises).max(axis=1, keepdims=True) + np.abs(stencil.centre)[:, None]
        )
        return bool(np.all(np.abs(exact * stencil.steps - rises) <= allowed))
