"""Normal laws around framed points: filtered, smoothed or predicted."""

from typing import NamedTuple

import numpy as np

from riemstat._validation import finite_rows
from riemstat.diffusion.filtering.frame_choice import holds_covariances
from riemstat.diffusion.filtering.kalman import Covariance, State
from riemstat.diffusion.filtering.parallel_frame import ParallelFrame
from riemstat.diffusion.filtering.quadrature import normal_nodes
from riemstat.geometry.compiler import properties_of
from riemstat.geometry.manifold import Manifold

_BATCH = 2**22  # numbers in the points that are made at once


def root(covariances: np.ndarray) -> np.ndarray:
    """Return the symmetric roots of matrices that may be singular."""
    values, vectors = np.linalg.eigh(covariances)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :] @ vectors.mT


class Laws(NamedTuple):
    """A covariance is each coordinate's variance, of shape (N, dim), or has shape (N, dim, dim)."""

    frame: ParallelFrame
    framed: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, frame: ParallelFrame, framed: np.ndarray, block: np.ndarray) -> "Laws":
        """Take a block of a filter's covariance."""
        return cls(frame, framed, _by_coordinate(frame, block))

    @property
    def variances(self) -> np.ndarray:
        """Each coordinate's variance."""
        is_full = self.covariance.ndim == 3
        return np.maximum(np.einsum("tii->ti", self.covariance) if is_full else self.covariance, 0)

    def centres(self) -> np.ndarray:
        """Return the points that the laws are around, which are their Fréchet means."""
        return self.frame.exps(self.framed, np.zeros(self.covariance.shape[:2]))[1]

    def around(self, rows: slice, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Map K standard normal vectors to K framed points and K points for each row."""
        framed, covariance = self.framed[rows], self.covariance[rows]
        if covariance.ndim == 3:
            vectors = normals @ root(covariance)
        else:
            vectors = normals * np.sqrt(np.maximum(covariance, 0))[:, None]
        moved = self.frame.exps(np.repeat(framed, len(normals), axis=0), np.concatenate(vectors))
        first, second = (part.reshape(*vectors.shape[:2], *part.shape[1:]) for part in moved)
        return first, second

    def batches(self, count: int) -> list[slice]:
        """Cut the rows so that `count` points around each fit in memory."""
        length = max(1, _BATCH // (count * self.framed[0].size))
        return [slice(first, first + length) for first in range(0, len(self.framed), length)]

    def means(self, manifold: Manifold) -> np.ndarray:
        """Return the expected points, by quadrature; or the centres, where those are no points."""
        centres = self.centres()
        if not has_averages(manifold):
            return centres
        nodes, weights = normal_nodes(manifold.dim)
        parts = (self.around(rows, nodes)[1] for rows in self.batches(len(nodes)))
        averages = np.concatenate([np.tensordot(weights, part, (0, 1)) for part in parts])
        belongs = finite_rows(averages)
        belongs &= manifold.belongs(np.nan_to_num(averages))
        return np.where(belongs.reshape(-1, *[1] * len(manifold.shape)), averages, centres)


def has_averages(manifold: Manifold) -> bool:
    """Tell whether an average of points can mean anything. One of angles does not."""
    return properties_of(manifold).has_no_cut_locus or holds_covariances(manifold)


def _by_coordinate(frame: ParallelFrame, block: np.ndarray) -> np.ndarray:
    return block if block.ndim == 3 else np.repeat(block, frame.sizes, axis=1)


def joint(frame: ParallelFrame, *blocks: np.ndarray) -> np.ndarray:
    """Join four blocks into matrices for (X, M): one for each coordinate, or one for all."""
    parts = [
        b[:, None] if b.ndim == 3 else _by_coordinate(frame, b)[..., None, None] for b in blocks
    ]
    return np.block([parts[:2], parts[2:]])


def joint_covariance(frame: ParallelFrame, covariance: Covariance) -> np.ndarray:
    """Return `joint` of a covariance's blocks."""
    xx, xm, mm = covariance
    return joint(frame, xx, xm, xm.mT if xm.ndim == 3 else xm, mm)


def moved(frame: ParallelFrame, state: State, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Move X and M by joint vectors."""
    of_x, of_m = (part.reshape(len(vectors), -1) for part in np.split(vectors, 2, axis=2))
    return frame.exps(state.x, of_x)[0], frame.exps(state.m, of_m)[0]


def draw_states(
    frame: ParallelFrame, states: State, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw X and M from each law, as framed points."""
    roots = root(joint_covariance(frame, states.covariance))
    return moved(frame, states, roots @ rng.standard_normal((*roots.shape[:-1], 1)))
