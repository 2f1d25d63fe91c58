"""Draws as a pandas table and as ArviZ's container."""

from collections.abc import Mapping
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np

from riemstat.errors import InputError
from riemstat.results.mixing import Mixing

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def summary_table(
    values: np.ndarray, mixing: Mixing, rows: list[tuple[str, int]], quantiles: Any
) -> "pd.DataFrame":
    """Summarize `values`, of shape (chains, draws, coordinates), in the given labelled rows."""
    import pandas as pd
    from arviz_stats.base import array_stats

    levels = _check_levels(quantiles)
    positions = [position for _, position in rows]
    values = np.moveaxis(values[:, :, positions], 2, 0)
    pooled = values.reshape(len(rows), -1)
    r_hat, ess = mixing.r_hat[positions], mixing.ess[positions]

    # arviz-stats takes any range under 1e-15 for a constant, so it gets values of order one.
    offsets = values - values[:, :1, :1]
    unit = np.abs(offsets).max(axis=(1, 2))
    scaled = offsets / np.where(unit > 0, unit, 1.0)[:, None, None]
    sd = unit * scaled.std(axis=(1, 2), ddof=1) if pooled.shape[1] > 1 else np.nan * unit

    mcse, tail = np.full(len(rows), np.nan), np.where(np.isinf(r_hat), ess, np.nan)
    if (live := np.isfinite(r_hat)).any():
        mcse[live] = unit[live] * array_stats.mcse(scaled[live], method="mean")
        tail[live] = array_stats.ess(scaled[live], method="tail", prob=(0.05, 0.95))

    columns = {"mean": pooled[:, 0] + unit * scaled.mean(axis=(1, 2)), "sd": sd}
    columns |= {f"{100 * level:g}%": np.quantile(pooled, level, axis=1) for level in levels}
    columns |= {"mcse": mcse, "ess_bulk": ess, "ess_tail": tail, "r_hat": r_hat}
    return pd.DataFrame(columns, index=[label for label, _ in rows])


def _check_levels(quantiles: object) -> np.ndarray:
    try:
        levels = np.array(quantiles, dtype=float).ravel()
    except (TypeError, ValueError):
        levels = np.array([np.nan])
    if not np.all((levels >= 0) & (levels <= 1)):
        raise InputError(f"quantiles must be numbers from 0 to 1; got {quantiles!r}.")
    return levels


def arviz_groups(groups: Mapping[str, Mapping[str, np.ndarray]]) -> dict[str, Any]:
    """A dataset for each group of variables, which have the shape (chains, draws, ...)."""
    return {name: _dataset(variables) for name, variables in groups.items() if variables}


def _dataset(variables: Mapping[str, np.ndarray]) -> "xr.Dataset":
    import xarray as xr

    axes = ("chain", "draw")
    found: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    reserved = {*axes, ".", *(f"{name}_dim_{axis}" for name in variables for axis in range(4))}
    for name, values in variables.items():
        # A tree reads "/" as a path, and a variable cannot share the name of an axis.
        key = name.replace("/", "\N{DIVISION SLASH}").replace("\0", " ")
        while key in reserved or key in found or (key != name and key in variables):
            key += "_"
        own_axes = [f"{key}_dim_{axis}" for axis in range(values.ndim - 2)]
        found[key] = ((*axes, *own_axes), values.copy())
    # ArviZ 1 selects by label on every axis, in its plots of traces and ranks.
    dataset = xr.Dataset(found)
    return dataset.assign_coords({axis: np.arange(size) for axis, size in dataset.sizes.items()})


def arviz_data(groups: dict[str, Any]) -> Any:
    """The groups, in the type that the installed ArviZ reads."""
    import xarray as xr

    if _has_arviz_before_trees():
        import arviz

        return arviz.InferenceData(attrs=None, warn_on_custom_groups=False, **groups)
    return xr.DataTree.from_dict(groups)


def _has_arviz_before_trees() -> bool:
    try:
        return metadata.version("arviz").startswith("0.")
    except metadata.PackageNotFoundError:
        return False
