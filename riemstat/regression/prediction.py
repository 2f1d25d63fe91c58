"""`Prediction`: a fitted curve with its band."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from riemstat._validation import as_float_array
from riemstat.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

KINDS = ("confidence", "prediction")


@dataclass(frozen=True, eq=False)
class Prediction:
    """The result of `LeastSquaresFit.predict`: at each x, the mean and an interval.

    Attributes
    ----------
    value, lower, upper : ndarray, with an entry for each x
        An end is infinite where the data set no limit.
    level : float
    kind : {"confidence", "prediction"}
        Whether the intervals are for the mean or for a new observation.

    Examples
    --------
    >>> import riemstat as rs
    >>> line = rs.MeanValueSurface.from_curve(lambda x, a, b: a + b * x, [1, 2, 3, 4])
    >>> rs.least_squares(line, [1.1, 1.9, 3.2, 3.9], [0, 1]).predict([0, 5]).value.round(2)
    array([0.1 , 4.95])
    """

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float
    kind: str

    def __repr__(self) -> str:
        return f"Prediction(level={self.level:g}, kind={self.kind!r}, pointwise)\n{self.table()}"

    def table(self) -> "pd.DataFrame":
        """Return the values and the ends, with a row for each x."""
        import pandas as pd

        columns = {"value": self.value, "lower": self.lower, "upper": self.upper}
        return pd.DataFrame({name: np.ravel(column) for name, column in columns.items()})


def new_variances(
    variance: ArrayLike | None, covariance: np.ndarray, shape: tuple[int, ...], is_at_data: bool
) -> np.ndarray:
    """Return the variances of new observations, in the unit of the surface's `covariance`."""
    if variance is None:
        own = np.diagonal(covariance) if covariance.ndim == 2 else covariance
        if is_at_data or not np.ptp(own):
            return np.broadcast_to(own if is_at_data else own.max(), shape)
        raise InputError(
            "The surface's `covariance` differs among the observations, so that of a new one is "
            "not known. Pass it as `variance`, in the same unit."
        )
    array = as_float_array(variance, "variance")
    if array.shape not in ((), shape) or not ((array > 0) & (array < np.inf)).all():
        raise InputError(
            f"`variance` must be finite and positive: one number, or an array of shape {shape}."
        )
    return np.broadcast_to(array, shape)
