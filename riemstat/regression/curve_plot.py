"""The arrays for a plot of a fit: the data, the curve with its bands, and the residuals."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from riemstat._validation import as_choice, as_float_array, require_finite
from riemstat.errors import InputError
from riemstat.plotting import fitted_curve
from riemstat.regression.prediction import Prediction
from riemstat.regression.predictors import Predictor, Predictors

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NODES = 81
_CROWDED = 0.1  # the share of the range that holds half of the x, below which they get a log scale


def plot_curve(
    predict: Callable[[Predictors], Prediction],
    predictor: Predictor | None,
    data: tuple[np.ndarray, np.ndarray, np.ndarray],
    y_label: str,
    x: ArrayLike | None,
    xscale: str | None,
    axes: "Sequence[Axes] | None",
) -> "Figure":
    """Plot the observations, fitted means and standardized residuals that `data` holds."""
    y, fitted, residuals = data
    if xscale is not None:
        as_choice(xscale, "xscale", ("linear", "log"))
    if axes is not None and np.shape(axes) != (2,):  # type: ignore[arg-type]
        raise InputError("`axes` must be two axes: one for the curve, and one for the residuals.")
    if predictor is None and x is not None:
        raise InputError("`x` is for a curve in one predictor, which this model is not.")
    column, observed, x_label = predictor or (None, fitted, "fitted mean")
    nodes = None if x is None else as_float_array(x, "x").ravel()
    if nodes is not None and not nodes.size:
        raise InputError("`x` is empty; leave it out to draw the curve across the data.")
    distinct = np.unique(observed if nodes is None else np.append(observed, nodes))
    require_finite(distinct, "x")
    if xscale == "log" and (distinct[0] < 0 or distinct[-1] == 0):
        raise InputError("A log scale needs values of x that are positive or zero.")
    is_crowded = distinct[0] >= 0 and np.median(np.unique(observed)) < _CROWDED * distinct[-1]
    is_log = is_crowded if xscale is None else xscale == "log"
    if predictor is None:
        ends = distinct[[0, -1]] if not is_log else _grid(distinct, is_log)
        curve = fitted_curve.Curve(ends, ends, None, "")
    else:
        nodes = _grid(distinct, is_log) if nodes is None else nodes
        band = predict(nodes if column is None else {column: nodes})
        label = f"{100 * band.level:g}% pointwise {band.kind} band"
        order = np.argsort(nodes)
        band_ends = band.lower[order], band.upper[order]
        curve = fitted_curve.Curve(nodes[order], band.value[order], band_ends, label)
    return fitted_curve.plot_fit(observed, y, residuals, curve, (x_label, y_label), is_log, axes)


def _grid(distinct: np.ndarray, is_log: bool) -> np.ndarray:
    if not is_log:
        return np.linspace(distinct[0], distinct[-1], _NODES)
    least = distinct[distinct > 0][0]
    return np.union1d(np.linspace(distinct[0], least, 8), np.geomspace(least, distinct[-1], _NODES))
