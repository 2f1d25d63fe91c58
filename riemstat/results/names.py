"""Names for the coordinates of a point."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from riemstat.errors import InputError
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.named_parts import positions_by_name
from riemstat.geometry.product import layout_of

Names = Iterable[str] | Mapping[str, Any] | None


def check_names(names: Names, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Check `names` against a point's shape, and say where each variable lies in the point.

    Parameters
    ----------
    names : None, sequence of str, or mapping
        None calls the whole point ``x``. A sequence names each flattened coordinate. A mapping
        takes a name to an index, a slice or an array of indices into the flattened point.
    shape : tuple of int
        The shape of one point.

    Returns
    -------
    dict of str to ndarray of int
        Each array has its variable's shape. The dict is itself a valid `names`.

    Examples
    --------
    >>> from riemstat.results.names import check_names
    >>> check_names({"rate": 0, "mean": slice(1, 3)}, (3,))
    {'rate': array(0), 'mean': array([1, 2])}
    """
    positions = np.arange(int(np.prod(shape)))
    if names is None:
        return {"x": positions.reshape(shape)}
    if isinstance(names, str | bytes | set | frozenset) or not isinstance(names, Iterable):
        raise InputError(
            f"names must be a list with one string for each coordinate, or a dict from a name "
            f"to its indices; got {names!r}."
        )
    keys = list(names)
    for row, name in enumerate(keys):
        if not isinstance(name, str) or not name:
            raise InputError(f"names must be non-empty strings; entry {row} is {name!r}.")
    if isinstance(names, Mapping):
        if not keys:
            raise InputError("names is empty. Name at least one variable, or pass None.")
        variables = {str(key): _select(positions, key, names[key]) for key in keys}
        _refuse_repeats([label for label, _ in element_labels(variables)])
        return variables
    if len(keys) != positions.size:
        raise InputError(
            f"names has {len(keys)} entries, but a point of shape {tuple(shape)} has "
            f"{positions.size} coordinates. Give one name for each, or a dict of indices."
        )
    _refuse_repeats(keys)
    return {str(name): np.array(position) for position, name in enumerate(keys)}


def names_on(manifold: Manifold | None, names: Names) -> Names:
    """Return the names given, or else those of a product's parts, if it has any."""
    layout = layout_of(manifold)
    return positions_by_name(layout) if names is None and layout else names


def element_labels(variables: Mapping[str, np.ndarray]) -> list[tuple[str, int]]:
    """A label such as ``mean[0,1]`` for every element of every variable, with its position."""
    return [
        (f"{name}[{','.join(map(str, at))}]" if at else name, int(index[at]))
        for name, index in variables.items()
        for at in np.ndindex(index.shape)
    ]


def coordinate_labels(names: Names, shape: tuple[int, ...]) -> list[str]:
    """One label for each flattened coordinate: its first name, or else its place in ``x``."""
    labels = [label for label, _ in element_labels(check_names(None, shape))]
    named = {position: label for label, position in element_labels(check_names(names, shape))[::-1]}
    taken = set(named.values())
    return [
        named.get(position, f"unnamed {label}" if label in taken else label)
        for position, label in enumerate(labels)
    ]


def _select(positions: np.ndarray, name: str, index: Any) -> np.ndarray:
    try:
        # A tuple is a list of indices here, since the flattened point has one axis.
        chosen = np.array(positions[index if isinstance(index, slice) else np.asarray(index)])
    except (IndexError, TypeError, ValueError):
        chosen = np.empty(0)
    if chosen.size == 0 or isinstance(index, bool):
        raise InputError(
            f"names[{name!r}] is {index!r}, which does not select among the {positions.size} "
            f"coordinates of a flattened point. Use an integer, a slice or an array of integers "
            f"below {positions.size}."
        )
    return chosen


def _refuse_repeats(labels: list[str]) -> None:
    seen = set()
    for label in labels:
        if label in seen:
            raise InputError(f"names has {label!r} twice. Give each coordinate its own name.")
        seen.add(label)
