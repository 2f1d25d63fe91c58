"""A user's function of an observation and its row of `fixed`, for compiled code.

It is traced once for each stratum, with the row as a plain constant. So a row may hold text, index
an array or decide a branch. Traces that differ only in their numbers are stacked, and compile once.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable

import jax
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from riemstat._engine.callbacks import user_code
from riemstat._engine.callbacks.python_function import PythonFunction
from riemstat._engine.tracing.trace import trace_function
from riemstat._engine.tracing.traced_function import TracedFunction
from riemstat._engine.tracing.verification import verify
from riemstat.exact.fixed import Fixed, given, takes_fixed


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["forms", "places", "stacks", "in_python"],
    meta_fields=[],
    drop_fields=["traces"],
)
@dataclasses.dataclass(frozen=True, eq=False)
class RowFunction:
    """Row i's trace has the structure of `stacks[forms[i]]`, and its numbers at `places[i]`."""

    forms: np.ndarray
    places: np.ndarray
    stacks: tuple[TracedFunction, ...]
    in_python: TracedFunction | None = None  # serves every row, if one could not be traced
    traces: tuple[TracedFunction, ...] = ()  # of each row; compiled code does not see them

    def __call__(self, observations: Array, rows: Array) -> Array:
        """Return the results for these rows, flat. Shapes: (m, ...) and (m,), giving (m, k)."""
        return jax.vmap(self._at)(observations, rows).reshape(len(rows), -1)

    def _at(self, observation: Array, row: Array) -> Array:
        if self.in_python is not None:
            return self.in_python(observation, row)

        def apply(stack: TracedFunction) -> Array:
            return jax.tree.map(lambda numbers: numbers[self.places[row]], stack)(observation)

        return lax.switch(self.forms[row], [functools.partial(apply, s) for s in self.stacks])

    def verify(self, samples: np.ndarray) -> None:
        """Raise unless each row's trace agrees with plain Python at these samples."""
        for row, trace in enumerate(self.traces):
            verify(trace, samples[:, row, None])


def trace_rows(
    function: Callable[..., ArrayLike],
    sample: np.ndarray,
    fixed: Fixed,
    *,
    name: str,
    is_geometry: bool,
) -> RowFunction:
    """Trace a function of an observation, and perhaps of its row, around `sample`."""
    strata = fixed.strata if takes_fixed(function) else np.zeros_like(fixed.strata)
    of_stratum = [given(function, row) for row in fixed.rows]
    by_form: dict[Hashable, list[TracedFunction]] = {}
    traces, forms, places = [], [], []
    for stratum, first in enumerate(np.unique(strata, return_index=True)[1]):
        example = [np.array(sample[first])]
        trace = trace_function(of_stratum[stratum], example, name=name, is_geometry=is_geometry)
        if trace.structure.has_callbacks:
            with user_code.running():
                in_python = PythonFunction(
                    lambda observation, row: of_stratum[strata[int(row)]](observation),
                    [np.array(sample[0]), np.zeros(())],
                    trace.structure.shape,
                    forgiving=is_geometry,
                )
            return RowFunction(strata, strata, (), TracedFunction.from_callback(in_python))
        alike = by_form.setdefault(trace.structure, [])
        forms.append(list(by_form).index(trace.structure))
        places.append(len(alike))
        alike.append(trace)
        traces.append(trace)
    stacks = tuple(jax.tree.map(lambda *each: np.stack(each), *alike) for alike in by_form.values())
    of_rows = tuple(traces[stratum] for stratum in strata)
    return RowFunction(np.array(forms)[strata], np.array(places)[strata], stacks, None, of_rows)
