"""The cloud with each coordinate in its own standard deviations, so that units hide nothing."""

from dataclasses import dataclass

import numpy as np

from riemstat.summaries.cloud.nodes import ROUNDING, Nodes

_SOLVER_ERROR = 1e-7


@dataclass(frozen=True, eq=False)
class Span:
    """The smallest flat space that holds the cloud: a node is the mean plus `scores @ axes`."""

    scores: np.ndarray  # (nodes, rank), along the standardized cloud's principal axes
    axes: np.ndarray  # (rank, size)

    def flat_chart(self) -> tuple[np.ndarray, np.ndarray]:
        """An orthonormal frame, and the nodes' offsets from the mean in it."""
        frame, mixing = _orthonormalize(self.axes)
        return frame, self.scores @ mixing


def find_span(nodes: Nodes) -> Span:
    units = np.where(nodes.constant, np.inf, nodes.sd)
    standard = (nodes.points - nodes.mean) / units
    _, widths, rotation = np.linalg.svd(np.linalg.qr(standard, mode="r"), full_matrices=False)
    # A coordinate far from zero is rounded coarsely for its spread.
    noise = max(_SOLVER_ERROR, ROUNDING / 64 * np.max(np.abs(nodes.mean) / units))
    rotation = rotation[: max(1, np.sum(widths > noise * np.sqrt(len(nodes))))]
    return Span(standard @ rotation.T, rotation * np.where(nodes.constant, 0.0, nodes.sd))


def _orthonormalize(axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factor `axes` as `mixing @ frame`. Sorting and pivoting keep small coordinates accurate."""
    from scipy.linalg import qr

    order = np.argsort(-np.abs(axes).max(axis=0), kind="stable")
    columns, triangle, pivots = qr(axes.T[order], mode="economic", pivoting=True)
    return columns[np.argsort(order)].T, triangle.T[np.argsort(pivots)]


def quadratic_terms(values: np.ndarray) -> np.ndarray:
    """Columns for a regression on a constant (first), `values` and their products."""
    first, second = np.triu_indices(values.shape[1])
    return np.column_stack([np.ones(len(values)), values, values[:, first] * values[:, second]])
