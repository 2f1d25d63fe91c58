"""The variables of draws, as columns: first a point's entries, then the derived values."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from riemstat.errors import InputError
from riemstat.results.names import Names, check_names, coordinate_labels, element_labels


def as_columns(*arrays: np.ndarray) -> np.ndarray:
    """Join arrays of shape (chains, draws, ...) into one of shape (chains, draws, columns)."""
    flat = [each.reshape(*each.shape[:2], math.prod(each.shape[2:])) for each in arrays]
    return flat[0] if len(flat) == 1 else np.dstack(flat)


class Variables(NamedTuple):
    """Each variable's columns, in the variable's own shape."""

    entries: dict[str, np.ndarray]
    derived: dict[str, np.ndarray]

    @classmethod
    def of(
        cls, names: Names, shape: tuple[int, ...], derived: Mapping[str, np.ndarray]
    ) -> "Variables":
        """Lay out the names of a point of this shape, and the values that are derived from it."""
        found, end = cls(check_names(names, shape), {}), math.prod(shape)
        taken = {*found.entries, *coordinate_labels(names, shape)} if derived else set()
        for name, values in derived.items():
            if not isinstance(name, str) or not name or name in taken:
                raise InputError(
                    "Each name in `derived` must be a string that no part of the point has, but "
                    f"one is {name!r}."
                )
            own = values.shape[2:]
            found.derived[name] = np.arange(end, end := end + math.prod(own)).reshape(own)
        return found

    @property
    def all(self) -> dict[str, np.ndarray]:
        return self.entries | self.derived

    def has(self, name: object) -> bool:
        """Tell whether this is the name of a variable, or of an element such as ``x[0]``."""
        return name in self.all or name in dict(element_labels(self.all))

    def find(self, name: str) -> np.ndarray:
        """Return the columns of a variable or an element."""
        if not isinstance(name, str) or not self.has(name):
            raise InputError(
                f"The draws have no variable {name!r}; they have "
                f"{', '.join(map(repr, self.all))}. To index by position, use draws.points."
            )
        if name in self.all:
            return self.all[name]
        return np.array(dict(element_labels(self.all))[name])
