"""One step of a filter, in JAX. In flat space, with normal noise, it is Kalman's.

The hidden point X and the moving mean M have a joint normal law around two framed points. M's frame
is carried from the long-run mean M₀, and X's from M, so equal coordinates are parallel vectors. A
block of their covariance is a number for each factor, of shape (factors, lanes), unless the noise
tells more of some directions than of others. Then it is a matrix, of shape (dim, dim, lanes).
"""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._numerics.batch_last import matmul_tn
from riemstat.diffusion.filtering.parallel_frame import STATIC, ParallelFrame
from riemstat.geometry.signatures import Array as Leaf

FOREVER = 1e200  # a gap after which the law is the stationary one
_APART = 1 + 1e-4  # the least ratio of the two rates


class Parameters(NamedTuple):
    """Rates and variances for each factor, M₀ as a framed point, and the noise's parameters.

    Without a moving mean, M's rate and variance are zero.
    """

    theta: Leaf
    sigma2: Leaf
    mean_theta: Leaf
    mean_sigma2: Leaf
    mean: Leaf
    noise: Leaf


class Covariance(NamedTuple):
    """The blocks of the covariance of X and M."""

    xx: Leaf
    xm: Leaf
    mm: Leaf


class State(NamedTuple):
    """A normal law, and the derivatives of its two centres by M₀."""

    x: Leaf
    m: Leaf
    covariance: Covariance
    x_by_mean: Leaf
    m_by_mean: Leaf


class Evidence(NamedTuple):
    """A log predictive density, its gradient by X's centre, and minus its Hessian."""

    log_density: Leaf
    score: Leaf
    information: Leaf


class Decay(NamedTuple):
    """In flat space X − M₀ becomes a (X − M₀) + b (M − M₀), and M − M₀ becomes c (M − M₀)."""

    a: Leaf
    b: Leaf
    c: Leaf


class Step(NamedTuple):
    """The law after an observation, and what led to it. `spread` is the predicted covariance."""

    state: State
    evidence: Evidence
    decay: Decay
    spread: Covariance
    mean_score: Leaf
    mean_information: Leaf


class Update(Protocol):
    """What a kind of noise does with one row. It is a pytree."""

    @property
    def is_isotropic(self) -> bool:
        """Whether it takes a number for each factor. If not, it takes matrices, in one lane."""

    @property
    def has_callbacks(self) -> bool:
        """Whether it runs the user's code in Python."""

    def __call__(
        self, frame: ParallelFrame, x: Array, variance: Array, noise: Array, row: tuple
    ) -> Evidence: ...


def evidence_of(update: Update, frame: ParallelFrame, *lanes: Array | tuple) -> Evidence:
    """Apply an update to any number of lanes."""
    apply = lambda arguments: update(frame, *arguments)
    if update.is_isotropic:
        return apply(lanes)
    found = lax.map(apply, jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0)[..., None], lanes))
    return Evidence(*[jnp.moveaxis(part[..., 0], 0, -1) for part in found])


def shrinkage(curvature: Array) -> Array:
    """Return 1 − z / 3 to first order, in a form that stays positive."""
    return jnp.where(curvature > 0, 1 / (1 + jnp.abs(curvature) / 3), 1 - curvature / 3)


def _integral(rate: Array, time: Array) -> Array:
    """Return ∫ exp(−rate s) ds from 0 to `time`."""
    return jnp.where(rate > 0, -jnp.expm1(-rate * time) / rate, time)


def _decay(theta: Array, mean_theta: Array, time: Array) -> Decay:
    a, c = jnp.exp(-theta * time), jnp.exp(-mean_theta * time)
    return Decay(a, _lead(theta, mean_theta) * (c - a), c)


def _lead(theta: Array, mean_theta: Array) -> Array:
    return jnp.where(theta > 0, theta / (theta - mean_theta), 0.0)


def _gain(
    theta: Array, sigma2: Array, mean_theta: Array, mean_sigma2: Array, time: Array
) -> Covariance:
    """Return the covariance that the noise adds in flat space."""
    fast, both, slow = (_integral(r, time) for r in (2 * theta, theta + mean_theta, 2 * mean_theta))
    lead = _lead(theta, mean_theta)
    followed = jnp.maximum(mean_sigma2 * lead**2 * (slow - 2 * both + fast), 0.0)
    return Covariance(
        sigma2 * fast + followed, mean_sigma2 * lead * (slow - both), mean_sigma2 * slow
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Dynamics:
    """The hidden process on a frame."""

    frame: ParallelFrame
    is_moving: bool = dataclasses.field(metadata=STATIC)

    def predict(self, parameters: Parameters, state: State, gap: Array) -> tuple[State, Decay]:
        """Let time pass.

        Let ρ be the Ricci curvature, P the variance and r² the squared distance to the mean for
        each direction. To first order in ρ, the centre moves at the rate θ (1 + 2ρP / 3), and

            dP / dt = σ² (1 − ρP / 3) − 2θP (1 − ρr² / 3).
        """
        frame, (theta, sigma2, mean_theta, mean_sigma2, mean, _) = self.frame, parameters
        m, m_pull, m_rate, to_m = mean, mean_theta, mean_theta, jnp.zeros(())
        xx, mm = self._variances(state.covariance.xx), self._variances(state.covariance.mm)
        if self.is_moving:
            to_m = frame.log(mean, state.m)[0]
            m_pull, m_rate, mean_sigma2 = self._curved(mean_theta, mean_sigma2, mm, to_m, gap)
            m = frame.move(mean, frame.each_coordinate(jnp.exp(-m_pull * gap)) * to_m)
        to_x = frame.log(m, state.x)[0]
        x_pull, x_rate, sigma2 = self._curved(theta, sigma2, xx, to_x, gap)
        x_pull, x_rate = jnp.maximum(x_pull, _APART * m_pull), jnp.maximum(x_rate, _APART * m_rate)
        a, b, c = pull = _decay(x_pull, m_pull, gap)
        x = frame.move(m, self._times(a, to_x) + self._times(b + (a - 1) * c, to_m))

        decay = a, b, c = Decay(*map(self._operator, _decay(x_rate, m_rate, gap), [state] * 3))
        gain = _gain(x_rate, sigma2, m_rate, mean_sigma2, gap)
        (xx, xm, mm), gain = state.covariance, Covariance(*[self._operator(q, state) for q in gain])
        x_with_m = _sum(a, xm, b, mm)
        covariance = Covariance(
            _product(_sum(a, xx, b, _transposed(xm)), a) + _product(x_with_m, b) + gain[0],
            _product(x_with_m, c) + gain[1],
            _product(_product(c, mm), c) + gain[2],
        )
        a, b, c, rest, m_rest = (
            self._operator(k, state) for k in (*pull, 1 - pull.a - pull.b, 1 - pull.c)
        )
        by_mean = _sum(a, state.x_by_mean, b, state.m_by_mean) + rest
        return State(x, m, covariance, by_mean, _product(c, state.m_by_mean) + m_rest), decay

    def _curved(
        self, theta: Array, sigma2: Array, variance: Array, offset: Array, gap: Array
    ) -> tuple[Array, Array, Array]:
        """Return the centre's rate, the variance's and σ², corrected halfway across the gap."""
        if self.frame.is_flat:
            return theta, theta, sigma2
        ricci, left = self.frame.ricci[:, None], jnp.exp(-theta * gap)
        spread = ricci * (left * variance + sigma2 * _integral(2 * theta, gap / 2))
        reach = ricci * left * self.frame.mean_squares(offset)
        return theta / shrinkage(2 * spread), theta * shrinkage(reach), sigma2 * shrinkage(spread)

    def correct(self, state: State, evidence: Evidence) -> State:
        """Condition on an observation.

        The evidence gives the mean a and the variance P in normal coordinates at the old centre.
        The Fréchet mean is at a (1 + ρP / 3), and the variance there is P (1 − ρ |a|² / 3 dim).
        """
        frame, (xx, xm, mm), (_, score, information) = self.frame, state.covariance, evidence
        x_gain, m_gain = _product(xx, information), _product(_transposed(xm), information)
        of_x, of_m = self._times(xx, score), self._times(_transposed(xm), score)
        xx, xm, mm = xx - _product(x_gain, xx), xm - _product(x_gain, xm), mm - _product(m_gain, xm)
        if not frame.is_flat:
            ricci = frame.ricci[:, None]
            of_x /= frame.each_coordinate(shrinkage(ricci * self._variances(xx)))
            stretch = self._operator(jnp.sqrt(shrinkage(ricci * frame.mean_squares(of_x))), state)
            xx, xm = _product(_product(stretch, xx), stretch), _product(stretch, xm)
        return self.shift(state, of_x, of_m)._replace(
            covariance=Covariance((xx + _transposed(xx)) / 2, xm, mm),
            x_by_mean=state.x_by_mean - _product(x_gain, state.x_by_mean),
            m_by_mean=state.m_by_mean - _product(m_gain, state.x_by_mean),
        )

    def shift(self, state: State, of_x: Array, of_m: Array) -> State:
        """Move the two centres."""
        m = self.frame.move(state.m, of_m) if self.is_moving else state.m
        return state._replace(x=self.frame.move(state.x, of_x), m=m)

    def step(
        self,
        update: Update,
        parameters: Parameters,
        state: State,
        gap: Array,
        is_seen: Array,
        row: tuple,
    ) -> Step:
        """Predict, and correct by the row unless it is missing."""
        ahead, decay = self.predict(parameters, state, gap)
        found = evidence_of(update, self.frame, ahead.x, ahead.covariance.xx, parameters.noise, row)
        evidence = Evidence(*[jnp.where(is_seen, part, 0.0) for part in found])
        by_mean = _transposed(ahead.x_by_mean)
        return Step(
            self.correct(ahead, evidence),
            evidence,
            decay,
            ahead.covariance,
            self._times(by_mean, evidence.score),
            _product(_product(by_mean, evidence.information), ahead.x_by_mean),
        )

    def _times(self, block: Array, vector: Array) -> Array:
        if block.ndim == 3:
            return jnp.sum(block * vector, axis=1)
        return self.frame.each_coordinate(block) * vector

    def _operator(self, values: Array, like: State) -> Array:
        """Return a number for each factor in the form of a state's blocks."""
        if like.covariance.xx.ndim == 2:
            return values
        return self.frame.each_coordinate(values) * np.eye(sum(self.frame.sizes))[..., None]

    def _variances(self, block: Array) -> Array:
        if block.ndim == 2:
            return block
        return self.frame.mean_squares(jnp.sqrt(jnp.abs(block[np.diag_indices(len(block))])))


def _product(left: Array, right: Array) -> Array:
    if left.ndim == 2:
        return left * right
    if left.shape[-1] == 1:
        return (left[..., 0] @ right[..., 0])[..., None]
    return matmul_tn(_transposed(left), right)


def _sum(a: Array, first: Array, b: Array, second: Array) -> Array:
    return _product(a, first) + _product(b, second)


def _transposed(block: Array) -> Array:
    return jnp.swapaxes(block, 0, 1) if block.ndim == 3 else block


def run_rows(
    dynamics: Dynamics,
    update: Update,
    parameters: Parameters,
    state: State,
    rows: tuple,
    count: Array,
) -> Step:
    """Filter the first `count` rows, each of which is a gap, whether it is seen, and its data."""

    @jax.jit
    def step(state: State, at: Array) -> Step:
        row = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, at, keepdims=False), rows)
        return dynamics.step(update, parameters, state, *row)

    def fill(at: Array, carried: tuple[State, Step]) -> tuple[State, Step]:
        found = step(carried[0], at)
        write = lambda stack, part: lax.dynamic_update_index_in_dim(stack, part, at, 0)
        return found.state, jax.tree.map(write, carried[1], found)

    shapes = step.eval_shape(state, jnp.zeros((), int))
    empty = jax.tree.map(lambda s: jnp.zeros((len(rows[0]), *s.shape)), shapes)
    return lax.fori_loop(jnp.zeros((), int), count, fill, (state, empty))[1]
