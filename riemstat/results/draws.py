"""The result of running chains."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from riemstat.errors import InputError
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.orbits import gathered
from riemstat.results import storage
from riemstat.results.mixing import Mixing, measure_mixing
from riemstat.results.modes import by_weight, mode_table
from riemstat.results.names import Names, check_names, coordinate_labels, element_labels
from riemstat.results.tables import arviz_data, arviz_groups, summary_table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

__all__ = ["Draws", "check_names"]

_MAX_TRACES = 12
_PLAIN_FIELDS = ("method", "failures", "moves", "interrupted")
_ARRAY_FIELDS = ("points", "log_density", "acceptance_rate", "step", "mode_labels", "round_trips")


@dataclass(frozen=True, eq=False, repr=False)
class Draws:
    """Draws from one or more chains on a manifold.

    ``np.asarray(draws)`` joins the chains into shape ``(chains * draws, *shape)``, and
    ``draws["name"]`` gives one variable, of shape ``(chains, draws, *its_shape)``. Where a
    point has many coordinates, as angles and shapes do, `summary`, `to_arviz` and the traces use
    `aligned_points`.

    Parameters
    ----------
    points : array_like, shape (chains, draws, *shape)
    log_density : array_like, shape (chains, draws)
        The log density against the manifold's area, up to a constant.
    manifold : Manifold, optional
    names : sequence of str, or mapping, optional
        One name for each flattened coordinate, or a mapping from a name to an index, a slice or
        an array of indices into the flattened point. By default the point is called ``x``.
    method : str
        The sampler that made the draws.
    acceptance_rate, step : array_like, shape (chains,), optional
    failures : dict of str to int, optional
        Proposals that failed after warm-up, by cause, over all chains.
    moves : int, optional
        Proposals made after warm-up, over all chains. A tuned chain may make several for a draw.
    interrupted : bool
        Whether the run was stopped early.
    mode_labels : array_like of int, shape (chains, draws), optional
        The mode or piece of each draw. They are renumbered from 0, the heaviest first.
    round_trips : array_like of int, shape (chains,), optional
        Under tempering, the times that a position went from the target to the reference and back.

    Examples
    --------
    >>> import numpy as np
    >>> from riemstat.results.draws import Draws
    >>> points = np.random.default_rng(0).normal([0, 5], 1, size=(4, 500, 2))
    >>> draws = Draws(points, np.zeros((4, 500)), names=["a", "b"])
    >>> draws["b"].shape, np.asarray(draws).shape
    ((4, 500), (2000, 2))
    >>> round(float(draws.summary().loc["b", "mean"]), 1)
    5.0
    """

    points: np.ndarray
    log_density: np.ndarray
    _: KW_ONLY
    manifold: Manifold | None = None
    names: Names = None
    method: str = ""
    acceptance_rate: np.ndarray | None = None
    step: np.ndarray | None = None
    failures: dict[str, int] = field(default_factory=dict)
    moves: int | None = None
    interrupted: bool = False
    mode_labels: np.ndarray | None = None
    round_trips: np.ndarray | None = None

    # Without this, Python would iterate by calling draws[0], draws[1], ...
    __iter__ = None

    def __post_init__(self) -> None:
        points = _checked_points(self.points, self.manifold)
        checked: dict[str, Any] = {
            "points": points,
            "moves": None if self.moves is None else int(self.moves),
            "interrupted": bool(self.interrupted),
            "log_density": _shaped(self.log_density, "log_density", points.shape[:2]),
            "failures": {cause: int(count) for cause, count in (self.failures or {}).items()},
        }
        for name in ("acceptance_rate", "step"):
            if getattr(self, name) is not None:
                checked[name] = _shaped(getattr(self, name), name, points.shape[:1])
        if self.round_trips is not None:
            trips = _shaped(self.round_trips, "round_trips", points.shape[:1])
            checked["round_trips"] = trips.astype(int)
        if self.mode_labels is not None:
            labels = _shaped(self.mode_labels, "mode_labels", points.shape[:2])
            checked["mode_labels"] = by_weight(labels)
        if self.names is not None:
            checked["names"] = check_names(self.names, points.shape[2:])
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def labels(self) -> list[str]:
        """One label for each flattened coordinate of a point."""
        return coordinate_labels(self.names, self.points.shape[2:])

    @functools.cached_property
    def aligned_points(self) -> np.ndarray:
        """`points`, each in the coordinates that are nearest to their average.

        So angles do not jump by a turn, and shapes are rotated onto one another. On a manifold
        without periods or a quotient these are `points`.
        """
        if self.manifold is None or not self.log_density.size:
            return self.points
        rows = np.asarray(self)
        geometry = compile_geometry(self.manifold, rows[0])
        return (
            gathered(geometry, rows).reshape(self.points.shape)
            if geometry.has_orbits
            else self.points
        )

    @property
    def modes(self) -> "pd.DataFrame | None":
        """The modes and separate pieces that the draws lie in, or None if there was no search.

        A row for each, the heaviest first, gives its ``weight``, that weight's Monte Carlo error
        ``mcse``, the number of times that a chain ``entered`` it, and its draw of the highest
        ``log_density``, as ``point``.
        """
        if self.mode_labels is None:
            return None
        return mode_table(self.mode_labels, self.points, self.log_density)

    def __getitem__(self, name: str) -> np.ndarray:
        return np.take(_flat(self.points), self._find(name), axis=2)

    def __contains__(self, name: object) -> bool:
        variables = _variables(self)
        return name in variables or name in dict(element_labels(variables))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        joined = self.points.reshape(self.log_density.size, *self.points.shape[2:])
        return np.array(joined, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        chains, draws, *shape = self.points.shape
        parts = [f"{chains} chain{'s' * (chains != 1)} of {draws:,}", f"shape={tuple(shape)}"]
        if self.manifold is not None:
            parts.append(f"manifold={type(self.manifold).__name__}")
        if self.names is not None:
            names = [repr(name) for name in self.names]
            parts.append(f"names=[{', '.join(names[:8] + ['...'] * (len(names) > 8))}]")
        if self.mode_labels is not None and self.mode_labels.any():
            parts.append(f"modes={self.mode_labels.max() + 1}")
        if self.round_trips is not None:
            parts.append(f"round_trips={self.round_trips.sum():,}")
        if self.method:
            parts.append(f"method={self.method!r}")
        if self.acceptance_rate is not None:
            parts.append(f"acceptance_rate={self.acceptance_rate.mean():.2f}")
        if any(self.failures.values()):
            parts.append(f"failures=({describe_failures(self.failures)})")
        return f"Draws({', '.join(parts + ['interrupted'] * self.interrupted)})"

    def summary(self, quantiles: Sequence[float] = (0.025, 0.5, 0.975)) -> "pd.DataFrame":
        """Tabulate each element of each variable, with its diagnostics.

        Parameters
        ----------
        quantiles : sequence of float
            The levels of the quantile columns.

        Returns
        -------
        pandas.DataFrame
            Columns ``mean``, ``sd``, the quantiles, ``mcse`` (the mean's Monte Carlo error),
            ``ess_bulk``, ``ess_tail`` and ``r_hat``. The last four are NaN for a coordinate that
            is constant up to rounding, and for chains of fewer than four draws. Where no chain
            moved, ``r_hat`` is infinite.
        """
        self._require_draws()
        rows = element_labels(_variables(self))
        return summary_table(_flat(self.aligned_points), mixing_of(self), rows, quantiles)

    def to_arviz(self) -> Any:
        """Convert for ArviZ, with the variables in ``posterior`` and ``lp`` in ``sample_stats``.

        Returns
        -------
        xarray.DataTree or arviz.InferenceData
            The second only where an ArviZ older than 1.0, which cannot read trees, is installed.
        """
        return arviz_data(groups_of(self))

    def save(self, path: storage.FilePath) -> None:
        """Write a netCDF file, which `rs.load` and ArviZ open. An old file is replaced atomically.

        Parameters
        ----------
        path : str or path
        """
        storage.write(path, "draws", contents_of(self), groups_of(self))

    def plot_trace(self, names: str | Iterable[str] | None = None) -> "Figure":
        """Plot each chain's path and histogram.

        Parameters
        ----------
        names : str or sequence of str, optional
            Variables or elements to show. By default all, or the 12 with the smallest ESS.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from riemstat.plotting.traces import plot_traces
        from riemstat.results.scene import periods_of

        self._require_draws()
        title = ""
        if names is not None:
            chosen = [names] if isinstance(names, str) else names
            rows = element_labels({name: self._find(name) for name in chosen})
            if not rows:
                raise InputError("names is empty. Name at least one variable, or pass None.")
        elif len(rows := element_labels(_variables(self))) > _MAX_TRACES:
            title = f"The {_MAX_TRACES} of {len(rows)} coordinates with the smallest ESS"
            ess = mixing_of(self).ess[[position for _, position in rows]]
            rows = [rows[row] for row in np.sort(np.argsort(ess, kind="stable")[:_MAX_TRACES])]
        labels, positions = zip(*rows)
        flat, at = _flat(self.aligned_points), list(positions)
        periods = periods_of(self.manifold, flat.shape[2])
        return plot_traces(flat[:, :, at], labels, periods[at], title)

    def plot_surface(
        self, coordinates: Sequence[int | str] | None = None, *, ax: Any = None
    ) -> "Figure":
        """Plot the draws where the manifold embeds them, coloured by log density.

        A surface in three dimensions is drawn too, as far as it lies near the draws. One angle
        gets a polar histogram. Shapes, the points of a quotient that have shape (k, 2) or (k, 3),
        are drawn as aligned landmarks around their mean, with a colour for each landmark.

        Parameters
        ----------
        coordinates : sequence of int or str, optional
            One, two or three coordinates of the embedded point. By default all of them, or the
            three that vary most.
        ax : matplotlib.axes.Axes, optional
            Axes to draw on; they must be 3-D for three coordinates.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from riemstat.results.scene import plot_scene

        self._require_draws()
        # Differences of a log density below 1e-6 are rounding, and would colour as noise.
        varies = np.isfinite(self.log_density).all() and np.ptp(self.log_density) > 1e-6
        return plot_scene(
            np.concatenate(self.aligned_points),
            self.manifold,
            self.labels,
            coordinates=coordinates,
            colour=self.log_density.ravel() if varies else None,
            colour_label="log density",
            ax=ax,
        )

    def plot(self) -> "Figure":
        """Plot the draws in space if they are shapes, angles or have two or three coordinates.

        Otherwise, and for over three angles, plot the traces.
        """
        from riemstat.results.scene import has_picture

        size = _flat(self.points).shape[2]
        return self.plot_surface() if has_picture(self.manifold, size) else self.plot_trace()

    def _find(self, name: str) -> np.ndarray:
        variables = _variables(self)
        if not isinstance(name, str) or name not in self:
            raise InputError(
                f"The draws have no variable {name!r}; they have "
                f"{', '.join(map(repr, variables))}. To index by position, use draws.points."
            )
        if name in variables:
            return variables[name]
        return np.array(dict(element_labels(variables))[name])

    def _require_draws(self) -> None:
        if self.log_density.size == 0:
            raise InputError("There are no draws: the run ended before the first. Run it again.")


def mixing_of(draws: Draws) -> Mixing:
    """Return the R-hat and ESS of each coordinate, and the chains that never moved."""
    flat = _flat(draws.aligned_points)
    all_free = draws.manifold is not None and draws.manifold.dim == flat.shape[2]
    return measure_mixing(flat, all_free=all_free)


def describe_failures(failures: dict[str, int]) -> str:
    """List the causes that occurred, commonest first."""
    ranked = sorted(failures.items(), key=lambda item: -item[1])
    return ", ".join(f"{cause} {count:,}" for cause, count in ranked if count) or "none"


def groups_of(draws: Draws) -> dict[str, Any]:
    """Return the datasets that ArviZ reads."""
    flat = _flat(draws.aligned_points)
    variables = {name: np.take(flat, at, axis=2) for name, at in _variables(draws).items()}
    return arviz_groups(variables, draws.log_density)


def contents_of(draws: Draws) -> storage.Contents:
    """Take draws apart for a file; `draws_from` is the inverse."""
    names = draws.names and {name: at.tolist() for name, at in _variables(draws).items()}
    fields = {"names": names, **{name: getattr(draws, name) for name in _PLAIN_FIELDS}}
    arrays = {name: getattr(draws, name) for name in _ARRAY_FIELDS}
    present = {name: array for name, array in arrays.items() if array is not None}
    if draws.aligned_points is not draws.points:  # a user's manifold is not saved
        present["aligned_points"] = draws.aligned_points
    return storage.Contents(fields, present, draws.manifold)


@storage.reads("draws")
def draws_from(contents: storage.Contents) -> Draws:
    """Put saved draws together again. Fields and arrays that are not theirs are passed over."""
    storage.require_on(contents.manifold, contents.arrays["points"], 2)
    fields = {name: contents.fields[name] for name in ("names", *_PLAIN_FIELDS)}
    arrays: Any = {name: contents.arrays.get(name) for name in _ARRAY_FIELDS}
    draws = Draws(**arrays, **fields, manifold=contents.manifold)
    if "aligned_points" in contents.arrays:
        vars(draws)["aligned_points"] = contents.arrays["aligned_points"]
    return draws


def _flat(points: np.ndarray) -> np.ndarray:
    return points.reshape(*points.shape[:2], int(np.prod(points.shape[2:])))


def _variables(draws: Draws) -> dict[str, np.ndarray]:
    return check_names(draws.names, draws.points.shape[2:])


def _shaped(value: Any, name: str, shape: tuple[int, ...] | None = None) -> np.ndarray:
    try:
        array = np.asarray(value)
        array = array.astype(float, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of real numbers.") from None
    if shape is not None and array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, to match points; got {array.shape}.")
    return array


def _checked_points(value: Any, manifold: Manifold | None) -> np.ndarray:
    points = _shaped(value, "points")
    wrong_shape = manifold is not None and points.shape[2:] != tuple(manifold.shape)
    if points.ndim < 2 or len(points) == 0 or wrong_shape:
        tail = "*shape" if manifold is None else ", ".join(map(str, manifold.shape))
        raise InputError(
            f"points must have shape (chains, draws, {tail}); got {points.shape}. "
            f"For one chain, pass points[None]."
        )
    if not np.isfinite(points).all():
        chain, draw = np.argwhere(~np.isfinite(points))[0][:2]
        raise InputError(f"points is not finite at chain {chain}, draw {draw}. Remove that draw.")
    return points
