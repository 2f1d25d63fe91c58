"""The quantities of paths that can be plotted or tabulated, and the choice among them."""

import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from functools import cached_property
from numbers import Integral
from typing import TypeAlias

import numpy as np

from riemstat.errors import InputError
from riemstat.plotting import angles, covariances

Entry: TypeAlias = str | int | tuple[int, ...]
Entries: TypeAlias = Entry | Iterable[Entry]

_MOST_PANELS = 16
_BESIDE_LANDMARKS = 4  # panels
_MOST_LISTED = 12


class Quantities:
    """The entries of points of shape (paths, times, *shape), and what is derived from them.

    That is the determinant and the correlations of covariances, and the angles of directions and
    rotations. Each is computed only when it is asked for. Entries may have `periods`, and points
    that are aligned landmarks have a `mean_shape`.
    """

    def __init__(
        self,
        points: np.ndarray,
        names: Sequence[str] | None,
        periods: np.ndarray | None = None,
        mean_shape: np.ndarray | None = None,
    ) -> None:
        self.points, self._periods, self.mean_shape = points, periods, mean_shape
        self._symmetric = covariances.are_symmetric_matrices(points)
        self._places = covariances.label_entries(points.shape[2:], names, self._symmetric)
        # The user's own names come first, and one of them may be "angle".
        self.angles = {
            f"{name} (degrees)" if name in self._places else name: name
            for name in angles.angle_names(points)
        }
        self._correlations = {
            "corr" + label.removeprefix("cov"): at
            for label, at in self._places.items()
            if self._symmetric and at[0] != at[1]
        }
        derived = ["determinant", *self._correlations] if self._correlations else []
        self.labels = [*self._places, *derived, *self.angles]
        self.are_covariances = bool(derived) and not self.angles
        self.are_on_globe = "latitude" in self.angles.values()

    def default(self) -> list[str]:
        """Return the labels that are plotted when none are chosen."""
        if self.angles:
            return list(self.angles)
        if self.mean_shape is not None:
            spreads = [np.nanstd(self.values(label)) for label in self._places]
            return [self.labels[at] for at in sorted(np.argsort(spreads)[-_BESIDE_LANDMARKS:])]
        if len(self.labels) <= _MOST_PANELS:
            return self.labels
        return [label for label in self.labels if not label.startswith("cov(")][:_MOST_PANELS]

    def choose(self, entries: Entries) -> list[str]:
        """Return the labels of the user's `entries`, in their order and once each."""
        is_one = isinstance(entries, str) or _is_index(entries) or not np.iterable(entries)
        chosen = list(entries) if isinstance(entries, Iterable) and not is_one else [entries]
        if not chosen:
            raise InputError(f"`entries` is empty. {self._choices()}")
        return list(dict.fromkeys(self._label(entry) for entry in chosen))

    def values(self, label: str) -> np.ndarray:
        """Return a quantity, of shape (paths, times). Angles are unwrapped."""
        is_derived, period = label in self.angles, self.period(label)
        values = self._angles[self.angles[label]] if is_derived else self.of(self.points, label)
        if period < np.inf:
            return angles.unwrap_about(values, angles.circular_mean(values, period), period)
        return values

    def of(self, points: np.ndarray, label: str) -> np.ndarray:
        """Return a quantity of other points, such as observations. Angles are principal values."""
        if label in self._places:
            return np.moveaxis(points, (0, 1), (-2, -1))[self._places[label]]
        if label in self.angles:
            return angles.angles(points)[self.angles[label]]
        with np.errstate(invalid="ignore", divide="ignore"):  # NaN points, and variances of zero
            if label == "determinant":
                return np.linalg.det(points)
            i, j = self._correlations[label]
            scale = np.sqrt(np.abs(points[..., i, i])) * np.sqrt(np.abs(points[..., j, j]))
            return points[..., i, j] / scale

    def period(self, label: str) -> float:
        """Return a whole turn of an angle that goes all the way round, and else infinity."""
        if label in self._places and self._periods is not None:
            return float(self._periods[self._places[label]])
        return 360.0 if self.angles.get(label) in angles.PERIODIC else np.inf

    @cached_property
    def _angles(self) -> dict[str, np.ndarray]:
        return angles.angles(self.points)

    def _label(self, entry: object) -> str:
        if isinstance(entry, str):
            swapped = re.sub(r"^(cov|corr)\((.*), (.*)\)$", r"\1(\3, \2)", entry)
            for label in (str(entry), swapped):
                if label in self.labels:
                    return label
            raise InputError(f"`entries` holds the unknown label {entry!r}. {self._choices(entry)}")
        shape = self.points.shape[2:]
        index = entry if isinstance(entry, tuple) else (entry,)
        if not (
            _is_index(index)
            and len(index) == len(shape)
            and all(-size <= at < size for at, size in zip(index, shape))
        ):
            raise InputError(
                f"`entries` holds {entry!r}, which is neither a label nor the index of one entry "
                f"in a point of shape {shape}, as {(0,) * len(shape)} is. {self._choices()}"
            )
        place = [at % size for at, size in zip(index, shape)]
        wanted = tuple(sorted(place) if self._symmetric else place)
        return next(label for label, at in self._places.items() if at == wanted)

    def _choices(self, near: str = "") -> str:
        labels = [str(label) for label in self.labels]
        if len(labels) <= _MOST_LISTED:
            return f"The labels are {', '.join(map(repr, labels))}."
        of_each_kind = {label.partition("(")[0]: label for label in labels}
        some = [*get_close_matches(near, labels), labels[0], *of_each_kind.values()]
        listed = list(dict.fromkeys(some))[:_MOST_LISTED]
        return f"The {len(labels):,} labels include {', '.join(map(repr, listed))}."


def _is_index(entry: object) -> bool:
    return (
        isinstance(entry, tuple)
        and len(entry) > 0
        and all(isinstance(at, Integral) and not isinstance(at, bool) for at in entry)
    )
