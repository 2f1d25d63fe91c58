"""The JAX arrays that stand for a tape's ids, while its operations are carried out."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.tracing.graph.gathering import assemble
from riemstat._engine.tracing.tape import Entries, Operand, Tape

_LARGEST_REMEMBERED = 64


class Places:
    """For each id, the array that holds it and its position there; -1 for an id in none."""

    def __init__(self, tape: Tape) -> None:
        self._starts = np.array([0, *tape.starts])  # the first stands for the constants
        self._source, self._offset = np.full(len(self._starts), -1), np.zeros_like(self._starts)

    def add(self, ids: np.ndarray, source: int) -> None:
        """Take note of an array that is made of whole blocks."""
        ids = ids.ravel()
        blocks = self._blocks(ids)
        heads = np.flatnonzero(ids == self._starts[blocks])
        self._source[blocks[heads]], self._offset[blocks[heads]] = source, heads

    def find(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sources and the positions of these ids."""
        blocks = self._blocks(ids)
        position = ids - self._starts[blocks] + self._offset[blocks]
        return np.array(self._source[blocks]), np.array(position)

    def _blocks(self, ids: np.ndarray) -> np.ndarray:
        return np.maximum(np.searchsorted(self._starts, ids, "right") - 1, 0)


class Values:
    """What has been computed so far. `is_nested` says that this is inside a branch."""

    def __init__(self, tape: Tape, is_nested: bool) -> None:
        self._tape, self._is_nested, self._places = tape, is_nested, Places(tape)
        self._arrays: dict[int, Array] = {}
        self._read: dict[tuple[object, ...], Array] = {}

    def store(self, results: Sequence[Entries], arrays: Sequence[Array]) -> None:
        """Keep an operation's results."""
        for entries, array in zip(results, arrays, strict=True):
            self._places.add(entries.ids, len(self._arrays))
            self._arrays[len(self._arrays)] = array

    def read(self, operand: Operand) -> Array | np.ndarray:
        """Return an operand's value."""
        if isinstance(operand, np.ndarray):
            # Inside a branch a lone number would become part of the structure.
            return (
                jnp.asarray(operand[None])[0] if self._is_nested and not operand.ndim else operand
            )
        ids = operand.ids
        if (ids <= 0).all():
            return self.read(self._tape.constant_values(ids, operand.dtype))
        if ids.size > _LARGEST_REMEMBERED:
            return self._assemble(ids, operand.dtype)
        if (key := (ids.shape, ids.tobytes())) not in self._read:
            self._read[key] = self._assemble(ids, operand.dtype)
        return self._read[key]

    def _assemble(self, ids: np.ndarray, dtype: np.dtype) -> Array:
        source, position = self._places.find(ids)
        if not (is_constant := ids <= 0).any():
            return assemble(self._arrays, source, position)
        position[is_constant] = np.arange(is_constant.sum())
        constants = jnp.asarray(self._tape.constant_values(ids[is_constant], dtype))
        return assemble({**self._arrays, -1: constants}, source, position)
