"""What the later rows say of each state, and the better likelihood that follows from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._engine.compiling.cache import compiled
from riemstat._numerics import dense
from riemstat.diffusion.filtering.kalman import Step, Update, evidence_of
from riemstat.diffusion.filtering.parallel_frame import ParallelFrame
from riemstat.diffusion.state_space.laws import Laws, joint, joint_covariance, moved

_CALL_SIZE = 2**15


class _Message(NamedTuple):
    """The gradient of the later rows' log density by a centre, and minus its Hessian."""

    slope: Array
    bend: Array


@compiled
def _carry_back(last: _Message, rows: tuple[Array, ...]) -> tuple[_Message, _Message]:
    product = jax.vmap(dense.matmul)

    def back(later: _Message, row: tuple[Array, ...]) -> tuple[_Message, _Message]:
        carry, slope, bend = row
        bend += product(product(carry, later.bend), carry.mT)
        return _Message(slope + product(carry, later.slope), bend), later

    return lax.scan(back, last, rows, reverse=True)


def _smoothed(frame: ParallelFrame, steps: Step) -> tuple[np.ndarray, np.ndarray]:
    """Return the joint means, as offsets from the filtered ones, and the joint covariances.

    This is the backward recursion of Durbin and Koopman, "Time series analysis by state space
    methods", section 4.4, which inverts no matrix. Series may be laid end to end.
    """
    (a, b, c), information = steps.decay, steps.evidence.information
    decay, weight = joint(frame, a, b, 0 * a, c), joint(frame, information, *[0 * a] * 3)
    kept = np.eye(decay.shape[-1]) - weight @ joint_covariance(frame, steps.spread)
    score = np.reshape(steps.evidence.score, (*decay.shape[:2], -1, 1))
    score = np.concatenate([score, 0 * score], axis=2)
    rows = decay.mT @ kept, decay.mT @ score, decay.mT @ weight @ decay

    length, count = max(1, _CALL_SIZE // decay[0].size), len(decay)
    rows = jax.tree.map(lambda a: np.pad(a, [(0, -count % length), *[(0, 0)] * 3]), rows)
    last, parts = _Message(0 * score[0], 0 * decay[0]), []
    for first in reversed(range(0, count, length)):
        last, part = _carry_back(last, tuple(each[first : first + length] for each in rows))
        parts.append(part)
    slopes, bends = (np.concatenate(each)[:count] for each in zip(*reversed(parts)))
    filtered = joint_covariance(frame, steps.state.covariance)
    return filtered @ slopes, filtered - filtered @ bends @ filtered


def smooth(frame: ParallelFrame, steps: Step) -> tuple[Laws, Laws]:
    """Return the laws of X and of M given all rows."""
    offsets, covariance = _smoothed(frame, steps)
    (x, m), half = moved(frame, steps.state, offsets), covariance.shape[-1] // 2
    xx, mm = covariance[..., :half, :half], covariance[..., half:, half:]
    shape = (len(x), -1) if steps.spread.xx.ndim == 2 else steps.spread.xx.shape
    return Laws(frame, x, xx.reshape(shape)), Laws(frame, m, mm.reshape(shape))


def refined_terms(
    frame: ParallelFrame, update: Update, steps: Step, noise: np.ndarray, data: tuple
) -> np.ndarray:
    """Return terms of a flat model's log likelihood in which the filter's errors mostly cancel.

    The filter puts a normal factor in the place of each row's density. Here each density is put
    back in turn, with all the other rows' factors around it. That is the evidence of Minka,
    "Expectation propagation for approximate Bayesian inference", whose error is of second order in
    the factors'.
    """
    offsets, covariance = _smoothed(frame, steps)
    half = covariance.shape[-1] // 2
    offset, smoothed = offsets[..., :half, :], covariance[..., :half, :half]
    predicted, filtered = (
        joint_covariance(frame, each)[..., :half, :half]
        for each in (steps.spread, steps.state.covariance)
    )
    score, precision = np.reshape(steps.evidence.score, offset.shape), _inverse(smoothed)
    cavity = _inverse(precision + _inverse(predicted) - _inverse(filtered))
    pull = precision @ offset - score
    centre = cavity @ pull
    squares = pull * centre - offset * (precision @ offset) - score * (predicted @ score)
    logs = _log_det(cavity) + _log_det(filtered) - _log_det(smoothed) - _log_det(predicted)
    rows = steps.state.x, centre.reshape(len(centre), -1), cavity.reshape(steps.spread.xx.shape)
    terms = frame.over_rows(_evidence, (frame, update), (*rows, noise, data))
    terms += (logs.sum(axis=1) + squares.sum(axis=(1, 2, 3))) / 2
    # A density that is not log-concave can leave the others no normal law.
    return np.where(np.isfinite(terms), terms, steps.evidence.log_density)


def _inverse(matrices: np.ndarray) -> np.ndarray:
    if matrices.shape[-1] == 1:
        return 1 / matrices
    is_sound = np.isfinite(_log_det(matrices))[..., None, None]
    return np.where(
        is_sound, np.linalg.inv(np.where(is_sound, matrices, np.eye(matrices.shape[-1]))), np.nan
    )


def _log_det(matrices: np.ndarray) -> np.ndarray:
    return (
        np.log(matrices[..., 0, 0]) if matrices.shape[-1] == 1 else np.linalg.slogdet(matrices)[1]
    )


def _evidence(
    shared: tuple[ParallelFrame, Update],
    x: Array,
    shift: Array,
    variance: Array,
    noise: Array,
    row: tuple,
) -> Array:
    frame, update = shared
    return jnp.asarray(
        evidence_of(update, frame, frame.move(x, shift), variance, noise, row).log_density
    )
