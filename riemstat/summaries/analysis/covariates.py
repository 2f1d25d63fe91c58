"""Checking a regression's covariates, and making them orthonormal."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from riemstat._validation import as_float_array, name_of, require_finite
from riemstat.errors import InputError

_CONSTANT = 1e-14  # a column's range, over its size
_COLLINEAR = 1e-10


class Covariates(NamedTuple):
    """`(x − center) @ whitening` has the mean 0 and the covariance I."""

    center: np.ndarray
    whitening: np.ndarray
    names: list[object] | None  # of a DataFrame's columns
    labels: list[str]  # for axes

    @classmethod
    def of(cls, x: ArrayLike, points: object, count: int) -> tuple["Covariates", np.ndarray]:
        """Return the description and the whitened values of the covariates of `count` points."""
        values, names = as_float_array(x, "x"), _names(x)
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim != 2 or len(values) != count or not values.size:
            raise InputError(
                f"`x` must have shape ({count},) or ({count}, covariates), with a row for each "
                f"point, but has shape {np.shape(x)}."
            )
        own, theirs = (list(getattr(each, "axes", [()])[0]) for each in (x, points))
        if own != theirs and set(own) == set(theirs):
            raise InputError("`x` has the labels of `points` in another order. Sort them alike.")
        require_finite(values, "x", 1)
        if count <= values.shape[1]:
            raise InputError(f"{values.shape[1]} covariates need more points than {count}.")
        label = lambda at: f"column {names[at] if names else int(at)!r} of `x`"
        for at in np.flatnonzero(np.ptp(values, axis=0) <= _CONSTANT * np.abs(values).max(axis=0)):
            raise InputError(
                f"The covariate in {label(at)} is constant, so it has no slope. Drop it: an "
                "intercept is always fitted."
            )
        center, spreads = values.mean(axis=0), values.std(axis=0)
        factor = np.linalg.qr((values - center) / spreads / np.sqrt(count), mode="r")
        for at in np.flatnonzero(np.abs(np.diag(factor)) < _COLLINEAR):
            raise InputError(
                f"The covariate in {label(at)} is a combination of a constant and those before it, "
                "so the slopes are not determined. Drop it."
            )
        whitening = np.linalg.inv(factor) / spreads[:, None]
        unnamed = [f"x[{at}]" for at in range(len(center))] if len(center) > 1 else ["x"]
        labels = [series] if (series := name_of(x)) else list(map(str, names or unnamed))
        return cls(center, whitening, names, labels), (values - center) @ whitening

    def centred(self, x: ArrayLike) -> np.ndarray:
        """Return new covariates less `center`, with shape (..., k)."""
        values, names, k = as_float_array(x, "x"), _names(x), len(self.center)
        if names and self.names and names != self.names:
            if set(names) != set(self.names):
                raise InputError(f"`x` must have the columns {self.names}, not {names}.")
            values = values[:, [names.index(name) for name in self.names]]
        values = values[..., None] if k == 1 and values.ndim < 2 else values
        if values.shape[-1:] != (k,):
            raise InputError(f"`x` must have shape (N, {k}), but has shape {np.shape(x)}.")
        require_finite(values, "x", 1)
        return values - self.center


def _names(x: object) -> list[object] | None:
    return list(x.columns) if hasattr(x, "columns") else None
