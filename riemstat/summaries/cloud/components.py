"""Whether a cloud hangs together, and the smallest Δ at which it does."""

import numpy as np

from riemstat._limits import core_count
from riemstat.errors import InputError
from riemstat.summaries.cloud.nodes import Nodes


def box_coordinates(nodes: Nodes) -> np.ndarray:
    """The points in units of the box's sides, so that Δ bounds the largest difference.

    A side is the coordinate's largest move within a chain, or else its standard deviation.
    """
    centred = nodes.points - nodes.mean
    sides = np.sqrt(nodes.weights @ centred**2)
    if nodes.chains is not None:
        chains = centred[nodes.node_of_row].reshape(nodes.chains, -1, centred.shape[1])
        moves = np.abs(np.diff(chains, axis=1)).max(axis=(0, 1), initial=0.0)
        sides = np.where(moves > 0, moves, sides)
    return centred / np.where(nodes.constant, np.inf, sides)


def label_components(count: int, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """For each node, the number of its connected component."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    edges = coo_array((np.ones(len(starts), dtype=bool), (starts, ends)), shape=(count, count))
    return connected_components(edges, directed=False)[1]


def grow_boxes(boxes: np.ndarray, limit: float = np.inf) -> tuple[float, np.ndarray]:
    """Raise Δ until the cloud is connected or Δ reaches `limit`. Return Δ and the components.

    Every component must reach its nearest outside point, so the longest such link is a lower bound
    on the connecting Δ. Adding all those links at least halves their number (Borůvka).
    """
    from scipy.spatial import KDTree

    count = len(boxes)
    gaps, near = KDTree(boxes).query(boxes, min(count, 6), p=np.inf, workers=core_count())
    starts, ends, gaps = np.repeat(np.arange(count), near.shape[1]), near.ravel(), gaps.ravel()
    delta = gaps[1 :: near.shape[1]].max()
    while True:
        delta = min(delta, limit)
        components = label_components(count, starts[gaps <= delta], ends[gaps <= delta])
        if components.max() == 0:
            return float(delta), components
        inner, outer, links = _shortest_links(boxes, components)
        if links.min() > limit:
            return float(limit), components
        starts, ends, gaps = map(np.append, (starts, ends, gaps), (inner, outer, links))
        delta = max(delta, links.max())


def _shortest_links(boxes: np.ndarray, components: np.ndarray) -> tuple[np.ndarray, ...]:
    """The shortest link out of each component but the largest."""
    from scipy.spatial import KDTree

    minor = components != np.bincount(components).argmax()
    gaps, partners = np.full(len(boxes), np.inf), np.zeros(len(boxes), dtype=int)
    # Any two components are on opposite sides of one of these splits: their labels differ in a bit.
    splits = [(minor, ~minor)]
    for bit in range(int(components.max()).bit_length()):
        odd = (components >> bit) % 2 == 1
        splits += [(minor & odd, minor & ~odd), (minor & ~odd, minor & odd)]
    for asking, answering in splits:
        if asking.any() and answering.any():
            found, at = KDTree(boxes[answering]).query(
                boxes[asking], p=np.inf, workers=core_count()
            )
            closer = found < gaps[asking]
            improved = np.flatnonzero(asking)[closer]
            gaps[improved] = found[closer]
            partners[improved] = np.flatnonzero(answering)[at[closer]]
    order = np.flatnonzero(minor)[np.argsort(gaps[minor], kind="stable")]
    best = order[np.unique(components[order], return_index=True)[1]]
    return best, partners[best], gaps[best]


def disconnected_error(nodes: Nodes, components: np.ndarray, setting: str) -> InputError:
    """The error for a cloud that `setting` leaves in pieces."""
    sizes = np.bincount(components, nodes.counts).astype(int)
    order = np.argsort(-sizes, kind="stable")
    listed: list[int | str] = [*sizes[order[:8]], *["..."] * (len(sizes) > 8)]
    stray = nodes.first_row[components != order[0]].min()
    delta = grow_boxes(box_coordinates(nodes))[0]
    digit = 10.0 ** (np.floor(np.log10(delta or 1.0)) - 3)
    exact = "" if nodes.manifold is None else " `scale` can also use geodesics='exact'."
    return InputError(
        f"With {setting}, `points` falls into {len(sizes)} separate pieces, of "
        f"{', '.join(map(str, listed))} rows; row {stray} is the first outside the largest. "
        f"Summarize each piece by itself, or join them with "
        f"delta={(np.floor(delta / digit) + 1) * digit:.5g}.{exact}"
    )
