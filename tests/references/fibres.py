"""Totals and means on the fibres of sufficient statistics, by quadrature over sorted points.

With G the constraints' derivative, the area measure is √det(GG') times the co-area measure. In a
chart that solves for some coordinates, the latter is 1 / |det of G's columns for them|.
"""

import math

import numpy as np
from numpy.polynomial import Polynomial
from numpy.polynomial.legendre import leggauss

FIVE = np.array([0.05, 0.2, 0.5, 0.7, 0.9])
_NODES, _WEIGHTS = leggauss(120)


def rule(low, high):
    """Return nodes and weights in the angle of a cosine, which smooths a root at either end."""
    angle, half = np.pi * (_NODES + 1) / 2, (high - low) / 2
    return low + half * (1 - np.cos(angle)), half * np.sin(angle) * np.pi / 2 * _WEIGHTS


def real_roots(polynomial):
    roots = polynomial.roots()
    return np.sort(roots[np.abs(roots.imag) < 1e-9].real)


def largest_when_tied(ties, count, total, product):
    """Return the t of the point (t, ..., t, y, ..., y), with `ties` entries t > y."""
    t, others = Polynomial([0, 1]), count - ties
    roots = real_roots(t**ties * ((total - ties * t) / others) ** others - product)
    return roots[roots > total / count][0]


def triples(total, product, cap=np.inf):
    """Return points x ≤ y ≤ z ≤ cap with this sum and product, and their co-area weights."""
    low, high = (largest_when_tied(ties, 3, total, product) for ties in (2, 1))
    # In w = √(high − z), the element dz / (y − x) is smooth.
    first, last = np.sqrt(max(high - cap, 0)), np.sqrt(high - low)
    w = first + (last - first) * (_NODES + 1) / 2
    z = high - w**2
    # z (y − x)² = z (total − z)² − 4 product, a cubic with the root `high`.
    quadratic = Polynomial([-4 * product, total**2, -2 * total, 1]) // Polynomial([-high, 1])
    gap = w * np.sqrt(-quadratic(z) / z)
    x, y = (total - z - gap) / 2, (total - z + gap) / 2
    return np.column_stack([x, y, z]), (last - first) * _WEIGHTS * w * x * y / gap


def quadruples(total, product):
    """Likewise for four coordinates. The largest is the outer variable, and caps the others."""
    ends = [largest_when_tied(ties, 4, total, product) for ties in (3, 2, 1)]
    points, weights = [], []
    for piece in (ends[:2], ends[1:]):
        for t, weight in zip(*rule(*piece)):
            rest, inner = triples(total - t, product / t, t)
            points.append(np.column_stack([rest, np.full(len(rest), t)]))
            weights.append(weight * inner)
    return np.concatenate(points), np.concatenate(weights)


def gamma_fibre(count, total, product, measure):
    """Return the total measure of Σx = total, Σ log x = log product; and means of max x and Σx²."""
    x, weights = {3: triples, 4: quadruples}[count](total, product)
    if measure == "area":
        weights = weights * np.sqrt(count * np.sum(x**-2, axis=1) - np.sum(1 / x, axis=1) ** 2)
    means = np.average([x[:, -1], np.sum(x**2, axis=1)], axis=1, weights=weights)
    return math.factorial(count) * weights.sum(), *means


def power_sum_gram(x):
    """Return det(GG') for the sums of the first four powers."""
    powers = np.arange(1, 5)[:, None]
    derivative = powers * x ** (powers - 1)
    return np.prod(np.linalg.svd(derivative, compute_uv=False)) ** 2


def power_sum_curve(measure):
    """Return the means of max x and Σx⁵ on the curve through FIVE, within [0, 1]⁵.

    Its points are the roots of P − c, where P has the roots FIVE. They move at the speeds 1 / P'.
    """
    p = Polynomial.fromroots(FIVE)
    levels = p(np.concatenate([[0], real_roots(p.deriv()), [1]]))
    c, weights = rule(levels[::2].max(), levels[1::2].min())
    x = np.array([real_roots(p - level) for level in c])
    weights = weights * np.linalg.norm(1 / p.deriv()(x), axis=1)
    if measure == "coarea":
        weights = weights / np.sqrt([power_sum_gram(point) for point in x])
    return np.average([x[:, -1], np.sum(x**5, axis=1)], axis=1, weights=weights)


def references():
    fibres, gibbs = "manifolds/test_fibres.py", "sampling/test_gibbs.py"
    for case, literals in {
        (3, 6, 6, "area"): ("9.21109537", "2.99736094", "14.08399009"),
        (3, 6, 6, "coarea"): ("11.58936424", "3.03064258", "14.12838685"),
        (4, 10, 24, "area"): ("68.81318756", "4.07211150", "30.38237769"),
        (4, 10, 24, "coarea"): ("65.75835270", "4.15057626", "30.58456798"),
    }.items():
        names = [f"gamma {case}: {name}" for name in ("total", "mean max x", "mean Σx²")]
        yield from zip((fibres, gibbs, gibbs), names, literals, gamma_fibre(*case))
    yield fibres, "power sums: det GG'", "0.0445026124", power_sum_gram(FIVE)
    yield gibbs, "power sums, area: mean max x", "0.88858882", power_sum_curve("area")[0]
    largest, fifth = power_sum_curve("coarea")
    yield gibbs, "power sums, coarea: mean max x", "0.88616837", largest
    yield gibbs, "power sums, coarea: mean Σx⁵", "0.78819883", fifth
