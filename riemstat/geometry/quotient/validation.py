"""Trying a user's `align` and `vertical`, by plain calls, before anything rests on them."""

import itertools

import numpy as np

from riemstat._engine.callbacks import user_code
from riemstat._engine.tracing.trace import plain_call
from riemstat.errors import InputError
from riemstat.geometry._compile.resolution import Resolution
from riemstat.geometry.manifold import Manifold

_STEP = 1e-3  # as a share of the distance between two of the points
_INDEPENDENT = 1e-8
# Relative errors that are allowed:
_EXACT = 1e-5
_FIRST_ORDER = 0.05
_ALIGN_MEANS = "It must only move its first argument along its orbit, to the nearest place"


class GroupAction:
    """The two functions that describe a group's orbits in `total`."""

    def __init__(self, total: Manifold, resolution: Resolution) -> None:
        self.total, self._resolution = total, resolution
        self.is_in_numpy = resolution.is_numpy("align") or resolution.is_numpy("vertical")

    def align(self, point: np.ndarray, base_point: np.ndarray) -> np.ndarray:
        function = self._resolution["align"].bound("align")
        with user_code.running():
            found = plain_call(function, [point, base_point], name="align", shape=point.shape)
        if not self.total.belongs(found):
            raise InputError(f"`align` leaves the orbit, and {self.total!r} too. {_ALIGN_MEANS}.")
        return found

    def vertical(self, point: np.ndarray) -> np.ndarray:
        """Return an orthonormal basis of the directions along the orbit, in `total`'s frame."""
        if not self._resolution.overrides("vertical"):
            return np.zeros((0, self.total.dim))
        with user_code.running():
            found = plain_call(
                self._resolution["vertical"].bound("vertical"), [point], name="vertical"
            )
        if found.size and point.shape not in (found.shape, found.shape[1:]):
            raise InputError(
                f"`vertical` must return directions in the shape (k, *{point.shape}), but returned "
                f"shape {found.shape}."
            )
        found = found.reshape(-1, *point.shape)
        sizes = np.linalg.norm(found.reshape(len(found), point.size), axis=1)
        units = (found[sizes != 0].T / sizes[sizes != 0]).T
        if not len(units):
            return np.zeros((0, self.total.dim))
        if not np.abs(self.total.to_tangent(np.nan_to_num(units), point) - units).max() <= _EXACT:
            raise InputError(
                f"`vertical` must return directions that are tangent to {self.total!r}."
            )
        coords = self.total.to_frame_coords(self.total.to_tangent(units, point), point)
        _, values, axes = np.linalg.svd(coords / np.linalg.norm(coords, axis=1, keepdims=True))
        return axes[: np.sum(values > _INDEPENDENT)]

    def quotient_dim(self, points: np.ndarray, given: int | None) -> int:
        """Return the dimension that is left, at most of these points."""
        dim = self.total.dim - max(len(self.vertical(point)) for point in points)
        if not dim:
            raise InputError(f"`vertical` spans all of {self.total!r}, so there is only one orbit.")
        if given not in (None, dim):
            raise InputError(f"`dim` is {given}, but `vertical` leaves {dim} dimensions.")
        return dim

    def validate(self, points: np.ndarray) -> None:
        """Raise `InputError` unless the two describe one group of isometries."""
        rng = np.random.default_rng(0)
        for x, y in itertools.pairwise(points):
            self._try_nearby(x, _STEP * self._length(y, x), rng)
            self._try_pair(x, y)

    def _length(self, point: np.ndarray, base_point: np.ndarray) -> float:
        return float(np.linalg.norm(self._log(point, base_point)))

    def _log(self, point: np.ndarray, base_point: np.ndarray) -> np.ndarray:
        velocity, _ = self.total.shortest_geodesic(point, base_point)
        return self.total.to_frame_coords(velocity, base_point)

    def _exp(self, coords: np.ndarray, base_point: np.ndarray) -> np.ndarray:
        return self.total.exp(self.total.from_frame_coords(coords, base_point), base_point)

    def _vertical_part(self, point: np.ndarray, base_point: np.ndarray) -> float:
        return float(np.linalg.norm(self.vertical(base_point) @ self._log(point, base_point)))

    def _try_nearby(self, x: np.ndarray, step: float, rng: np.random.Generator) -> None:
        vertical, noise = self.vertical(x), rng.standard_normal(self.total.dim)
        along = noise @ vertical.T @ vertical
        across = self._exp(step * (noise - along) / np.linalg.norm(noise - along), x)
        # A geodesic that leaves one orbit at right angles meets all of them so.
        if self._vertical_part(x, across) > _EXACT * step:
            raise InputError(
                f"The metric of {self.total!r} is not invariant along `vertical`: moving that way "
                "changes lengths. It must give the directions in which isometries move a point."
            )
        if self._length(self.align(across, x), across) > _FIRST_ORDER * step:
            raise InputError(
                "`align` leaves the orbit: it moves a point in a direction that `vertical` does "
                f"not span. {_ALIGN_MEANS}; or else `vertical` lacks a direction."
            )
        if len(vertical):
            moved = self._exp(step * along / np.linalg.norm(along), x)
            if self._length(self.align(moved, x), x) > _FIRST_ORDER * step:
                raise InputError(
                    "`align` does not undo a small move along `vertical`, so the two describe "
                    "different orbits, or `align` does not find the nearest point."
                )

    def _try_pair(self, x: np.ndarray, y: np.ndarray) -> None:
        near, whole = self.align(y, x), self._length(y, x)
        length = self._length(near, x)
        if self._length(self.align(near, y), y) > _EXACT * whole:
            raise InputError(
                "`align` leaves the orbit: aligning its result with the point that it was given "
                f"does not bring that back. {_ALIGN_MEANS}."
            )
        if max(length - whole, self._vertical_part(near, x)) > _EXACT * whole:
            raise InputError(
                "`align` does not return the nearest point of the orbit, in the metric of "
                f"{self.total!r}."
            )
        if abs(self._length(self.align(x, y), y) - length) > _EXACT * whole:
            raise InputError(
                "The distance that `align` gives from one orbit to another is not that of the way "
                "back. Either it leaves the orbit, or the group changes the metric of "
                f"{self.total!r}."
            )
