"""Orthonormal Hermite polynomials, and quadrature rules built on Gauss-Hermite nodes."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss


class Rule(NamedTuple):
    """Standardized nodes, of shape (nodes, k), and what a density makes their weights from."""

    nodes: np.ndarray
    table: np.ndarray


def hermite(z: Any, degree: int) -> list[Any]:
    """Return h_0(z) to h_degree(z), orthonormal under the standard normal; in NumPy or JAX."""
    values = [0 * z + 1, z]
    for j in range(1, degree):
        values.append((z * values[j] - math.sqrt(j) * values[j - 1]) * (j + 1) ** -0.5)
    return values[: degree + 1]


def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights for expectations under the standard normal."""
    nodes, weights = hermegauss(count)
    return nodes, weights / weights.sum()


def grid(count: int, width: int) -> np.ndarray:
    """Return the indices of a tensor grid, of shape (count^width, width)."""
    return np.array(list(itertools.product(range(count), repeat=width)), int)


def lebesgue_rule(count: int, width: int) -> Rule:
    """Return the rule whose table holds weights for a plain integral over all of space."""
    nodes, weights = gauss(count)
    weights = weights * np.sqrt(2 * np.pi) * np.exp(nodes**2 / 2)
    at = grid(count, width)
    return Rule(nodes[at], weights[at].prod(axis=1))


def product_rule(count: int, powers: np.ndarray) -> Rule:
    """Return the rule for a polynomial with these terms: node i has the weight a' table[i] a.

    The moment function alone is interpolated at the nodes, and its interpolant is integrated
    exactly against P(z)² φ(z). So `count` nodes an axis are exact for degree count - 1 whatever P
    is, and never less exact than Gauss's weights times P² at the nodes.
    """
    degree = int(powers.max())
    nodes, weights = gauss(count)
    fine, fine_weights = gauss(count + degree + 1)
    # Lagrange's polynomials, by the discrete orthogonality of h_0 to h_(count - 1).
    cardinal = (weights * hermite(nodes, count - 1)).T @ np.array(hermite(fine, count - 1))
    terms = np.array(hermite(fine, degree))
    one_axis = np.einsum("if,af,bf->iab", cardinal * fine_weights, terms, terms)
    if count > 2 * degree:  # the same table, without cancellation in the far nodes' tiny weights
        terms = np.array(hermite(nodes, degree))
        one_axis = np.einsum("i,ai,bi->iab", weights, terms, terms)
    at = grid(count, powers.shape[1])
    table = np.ones((len(at), len(powers), len(powers)))
    for index, power in zip(at.T, powers.T):
        table *= one_axis[np.ix_(index, power, power)]
    return Rule(nodes[at], table)
