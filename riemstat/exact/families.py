"""The null hypothesis, as the user's own functions, which can be sent to other processes."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from riemstat._engine.tracing.trace import trace_function
from riemstat.errors import InputError
from riemstat.exact.fixed import Fixed, given, takes_fixed
from riemstat.exact.parallel_runs import ConditionalLaw, NullLaw
from riemstat.exact.row_function import RowFunction, trace_rows
from riemstat.exact.unlike_law import Ordering, UnlikeLaw
from riemstat.geometry.derived.example_points import guess_batches
from riemstat.geometry.derived.gauss_newton import Equations, project
from riemstat.manifolds.fibres.additive import (
    AdditiveFibre,
    at_each,
    block_geometry,
    lookalike,
    require_dimension,
    require_finite_terms,
    require_inside,
)

_Function = Callable[..., ArrayLike]


class IdenticalRows(NamedTuple):
    """Every observation has the same law."""

    fibre: AdditiveFibre
    log_base: _Function | None = None

    @property
    def strata(self) -> np.ndarray:
        """A number for each observation, equal among those that are exchangeable."""
        return np.zeros(self.fibre.n, int)

    def law(self, sample: np.ndarray) -> ConditionalLaw:
        """Trace the functions around `sample`."""
        example = [np.array(sample[0])]
        log_base = self.log_base and trace_function(
            self.log_base, example, name="log_base", shape=()
        )
        return NullLaw(block_geometry(self.fibre), log_base)

    def lookalike(self, law: ConditionalLaw, rng: np.random.Generator) -> np.ndarray | None:
        """Return a sample with about the data's sums, made from them alone, if one is found."""
        return lookalike(self.fibre, cast(NullLaw, law).geometry, rng)


class UnlikeRows(NamedTuple):
    """An observation's law depends on its row of `fixed`. The methods are as above."""

    fixed: Fixed
    sums: np.ndarray
    sufficient: _Function
    support: _Function | None
    log_base: _Function | None

    @property
    def strata(self) -> np.ndarray:
        return self.fixed.strata

    def law(self, sample: np.ndarray) -> ConditionalLaw:
        def trace(function: _Function, name: str) -> RowFunction:
            is_geometry = name != "log_base"
            return trace_rows(function, sample, self.fixed, name=name, is_geometry=is_geometry)

        columns = [codes for codes in self.fixed.codes if codes.any()]
        return UnlikeLaw(
            self.sums,
            trace(self.sufficient, "sufficient"),
            self.support and trace(self.support, "support"),
            self.log_base and trace(self.log_base, "log_base"),
            Ordering.by(self.strata),
            Ordering.by(np.array([np.zeros_like(self.strata)] * (len(columns) or 1) + columns)),
            sample.shape,
        ).with_best_blocks()

    def lookalike(self, law: ConditionalLaw, rng: np.random.Generator) -> np.ndarray | None:
        for guesses in itertools.islice(guess_batches(rng, np.prod(law.shape, dtype=int)), 2):
            with np.errstate(all="ignore"):
                zeros = project(cast(Equations, law), guesses)  # it needs only `linearize`
            if len(zeros):
                return zeros[0].reshape(law.shape)
        return None


Family = IdenticalRows | UnlikeRows


def as_family(
    sample: np.ndarray,
    fixed: Fixed | None,
    sufficient: _Function,
    support: _Function | None,
    log_base: _Function | None,
) -> Family:
    """Check the user's functions at the data."""
    functions = {"sufficient": sufficient, "support": support, "log_base": log_base}
    for name, function in functions.items():
        if not (callable(function) or (function is None and name != "sufficient")):
            raise InputError(f"`{name}` must be a function of one observation, not {function!r}.")
    family: Family
    if fixed is None or not any(map(takes_fixed, functions.values())):
        family = IdenticalRows(AdditiveFibre.through(sample, sufficient, support=support), log_base)
    else:
        if support is not None:
            require_inside(_at_rows(support, sample, fixed, "support"), sample)
        terms = _at_rows(sufficient, sample, fixed, "sufficient")
        require_finite_terms(terms, sample, "sufficient")
        require_dimension(sample.size, terms.shape[1])
        family = UnlikeRows(fixed, terms.sum(axis=0), sufficient, support, log_base)
    if log_base is not None:
        logs = _at_rows(log_base, sample, fixed, "log_base")
        require_finite_terms(logs, sample, "log_base")
        if logs.shape[1] != 1:
            raise InputError(f"`log_base` must return one number, but returned {logs.shape[1]}.")
    return family


def _at_rows(function: _Function, sample: np.ndarray, fixed: Fixed | None, name: str) -> np.ndarray:
    """Return a function of each observation and its row, with shape (n, number of results)."""
    if fixed is None:
        return at_each(function, sample, name)
    of_stratum = [given(function, row) for row in fixed.rows]
    found = [at_each(of_stratum[s], x[None], name)[0] for s, x in zip(fixed.strata, sample)]
    for row, results in enumerate(found):
        if len(results) != len(found[0]):
            raise InputError(
                f"`{name}` returns {len(found[0])} numbers at row 0, but {len(results)} at row "
                f"{row}. Return as many for every row, with 0 for a sum that a row is no part of."
            )
    return np.array(found)
