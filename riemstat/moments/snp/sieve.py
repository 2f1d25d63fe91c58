"""The SNP sieve, in JAX: z = mean + root u, where u has the density P(u)² φ(u) / |a|²."""

import dataclasses
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from riemstat._numerics import dense
from riemstat.moments.snp.forms import Condition, History, Layout, labels_of, split
from riemstat.moments.snp.hermite import Rule, hermite, product_rule

_SQUARINGS = 32


class Parts(NamedTuple):
    """The parameters, in Gallant's notation."""

    a: Any  # without the constant term, which is 1
    b0: Any
    B: Any  # (var, k, k)
    C: Any  # (k, e): the slopes on the exogenous columns
    R: Any  # the upper triangle, column by column
    P: Any  # (arch, k): diagonals
    Q: Any  # (garch,)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sieve:
    """The form of an `SNP` for `width` columns, given `exogenous` more."""

    width: int
    degree: int
    interactions: int
    var: int
    arch: int
    garch: int
    exogenous: int = 0

    @functools.cached_property
    def powers(self) -> np.ndarray:
        """The degree of each term of P in each coordinate. The constant comes first."""
        axes = np.eye(self.width, dtype=int)
        terms = [0 * axes[0], *[j * axis for axis in axes for j in range(1, self.degree + 1)]]
        for total in range(2, self.interactions + 1):
            choices = itertools.combinations_with_replacement(range(self.width), total)
            terms += [axes[list(chosen)].sum(axis=0) for chosen in choices if len(set(chosen)) > 1]
        return np.array(terms)

    @property
    def triangle(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of R's entries."""
        return np.tril_indices(self.width)[::-1]

    @property
    def _layout(self) -> Layout:
        k = self.width
        shapes = (len(self.powers) - 1,), (k,), (self.var, k, k), (k, self.exogenous)
        variance = (k * (k + 1) // 2,), (self.arch, k), (self.garch,)
        return tuple(zip(Parts._fields, (*shapes, *variance)))

    def parts(self, rho: Any) -> Parts:
        """Split the flat vector; in NumPy the parts are views."""
        return Parts(**split(self._layout, rho))

    @property
    def labels(self) -> list[str]:
        k = self.width

        def by_lag(letter: str, count: int, shape: tuple[int, ...]) -> list[str]:
            return labels_of(tuple((f"{letter}{lag + 1}", shape) for lag in range(count)))

        return [
            *[f"a[{','.join(map(str, power))}]" for power in self.powers[1:]],
            *labels_of((("b0", (k,)),)),
            *by_lag("B", self.var, (k, k)),
            *labels_of((("C", (k, self.exogenous)),)),
            *[f"R[{row},{column}]" for row, column in zip(*self.triangle)],
            *by_lag("P", self.arch, (k,)),
            *by_lag("Q", self.garch, ()),
        ]

    def start(self) -> np.ndarray:
        rho = np.zeros(len(self.labels))
        parts = self.parts(rho)
        parts.P[:] = np.sqrt((0.1 if self.garch else 0.2) / max(self.arch, 1))
        parts.Q[:] = np.sqrt(0.8 / max(self.garch, 1))
        parts.R[:] = np.equal(*self.triangle) * np.sqrt(1 - self.persistence(parts)[0])
        return rho

    def rule(self, count: int) -> Rule:
        return product_rule(count, self.powers)

    def persistence(self, parts: Parts) -> Any:
        """Return the sum of each variance's ARCH and GARCH coefficients."""
        return (parts.P**2).sum(axis=0) + (parts.Q**2).sum()

    @property
    def memory(self) -> int:
        return self.var + self.arch

    @property
    def lost_rows(self) -> int:
        return self.var

    @property
    def is_recursive(self) -> bool:
        return self.garch > 0

    @property
    def has_zeros(self) -> bool:
        return self.degree > 0

    def condition(self, rho: Array, history: History) -> Condition:
        # Entries are kept apart, each an array over time, since XLA vectorizes those well.
        parts, k, (past, length, x) = self.parts(rho), self.width, history
        ones = jnp.ones(len(length))

        def mean(lag: int, i: int) -> Array:
            pairs = itertools.product(range(self.var), range(k))
            level = parts.b0[i] * ones + sum(slope * row for slope, row in zip(parts.C[i], x[lag]))
            return level + sum(parts.B[j, i, m] * past[lag + j, m] for j, m in pairs)

        rows, columns = self.triangle
        entry = {pair: at for at, pair in enumerate(zip(rows.tolist(), columns.tolist()))}
        errors = [[past[lag, i] - mean(lag + 1, i) for i in range(k)] for lag in range(self.arch)]
        series: list[Any] = []
        for i, j in entry:
            total = sum(parts.R[entry[i, m]] * parts.R[entry[j, m]] for m in range(j, k))
            for lag, error in enumerate(errors):
                # Before the sample, products of errors and covariances are the identity.
                product = jnp.where(length > self.var + lag, error[i] * error[j], 1.0 * (i == j))
                total = total + parts.P[lag, i] * parts.P[lag, j] * product
            series.append(total)
        if self.garch:
            series = list(_recur(jnp.stack(series, axis=1), parts.Q**2, 1.0 * (rows == columns)).T)
        root = _upper_root(dict(zip(entry, series)), k, ones)
        return Condition(jnp.stack([mean(0, i) for i in range(k)]), root, past[:0], x[0, :0])

    def _terms(self, u: Any) -> list[Any]:
        values = [hermite(axis, self.degree) for axis in u]
        return [math.prod(v[j] for v, j in zip(values, power) if j) for power in self.powers[1:]]

    def polynomial(self, a: Any, u: Any) -> Any:
        """Return P at k arrays of coordinates; in NumPy or JAX."""
        constant = hermite(u[0], 0)[0]
        return sum((coefficient * term for coefficient, term in zip(a, self._terms(u))), constant)

    def log_density(
        self,
        rho: Array,
        condition: Condition,
        z: Array,
        softening: Array | float = 0.0,
        blur: Array | None = None,
    ) -> Array:
        """Both options fill the zeros of P.

        `softening` mixes in a normal density. `blur` replaces P² by its mean, were each
        coefficient to have that variance.
        """
        mean, root, u = condition.mean, condition.root, dict[int, Array]()
        for i in reversed(range(self.width)):
            u[i] = (z[i] - mean[i] - sum(root[i, j] * u[j] for j in u)) / root[i, i]
        height = 1 / math.prod(root[i, i] for i in u)
        if self.degree:
            a, axes = self.parts(rho).a, [u[i] for i in sorted(u)]
            squared = self.polynomial(a, axes) ** 2
            if blur is not None:
                squared += blur * sum(term**2 for term in self._terms(axes))
            height = height * (squared + softening) * (1 / (1 + jnp.sum(a**2) + softening))
        return jnp.log(height) - sum(axis**2 + math.log(2 * math.pi) for axis in u.values()) / 2

    def weights(self, rho: Array, condition: Condition, rule: Rule) -> Array:
        a = jnp.concatenate([jnp.ones(1), self.parts(rho).a])
        return (jnp.sum(rule.table * a * a[:, None], axis=(1, 2)) / jnp.sum(a**2))[:, None]

    def support(self, rho: Array) -> Array:
        parts = self.parts(rho)
        diagonal = [parts.R[at] for at in np.flatnonzero(np.equal(*self.triangle))]
        conditions = [jnp.stack(diagonal), parts.P[:, 0], parts.Q]
        if self.arch:
            conditions.append(1 - self.persistence(parts))
        if self.var:
            conditions.append(1.0 * _is_stable(lax.stop_gradient(parts.B))[None])
        return jnp.concatenate(conditions)


def _recur(inputs: Array, weights: Array, before: np.ndarray) -> Array:
    """Return s_t = inputs_t + sum_j weights_j s_(t-j)."""

    def step(recent: tuple[ArrayLike, ...], value: Array) -> tuple[tuple[ArrayLike, ...], Array]:
        value += sum(weights[lag] * past for lag, past in enumerate(recent))
        return (value, *recent[:-1]), value

    first: tuple[ArrayLike, ...] = (before,) * len(weights)
    return lax.scan(step, first, inputs)[1]


def _upper_root(covariance: dict[tuple[int, int], Array], k: int, ones: Array) -> Array:
    """Cholesky's method from the last column back, on all times at once."""
    root: dict[tuple[int, int], Array] = {}
    for j in reversed(range(k)):
        for i in reversed(range(j + 1)):
            rest = covariance[i, j] - sum(root[i, m] * root[j, m] for m in range(j + 1, k))
            root[i, j] = jnp.sqrt(rest) if i == j else rest / root[j, j]
    return jnp.array([[ones * root.get((i, j), 0.0) for j in range(k)] for i in range(k)])


def _is_stable(matrices: Array) -> Array:
    """Tell whether the companion matrix's powers vanish. An eigensolver cannot join a kernel."""
    lags, k, _ = matrices.shape
    companion = jnp.concatenate([jnp.hstack(list(matrices)), jnp.eye((lags - 1) * k, lags * k)])
    power = lax.fori_loop(0, _SQUARINGS, lambda _, m: dense.matmul(m, m), companion)
    return jnp.all(jnp.abs(power) < 1e-3)
