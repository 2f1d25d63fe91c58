"""Laws with several modes or pieces, whose weights are known from quadrature or closed forms."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import dblquad, quad
from scipy.special import ive, logsumexp

import riemstat as rs

AXES, POLE = np.array([1.0, 2, 3]), np.array([0, 0, 3.0])


class Case(NamedTuple):
    manifold: rs.Manifold
    log_density: Callable | None
    is_in_heavier: Callable
    weight: float
    integral: float


def case(manifold, log_density, is_in_heavier, heavier, lighter):
    return Case(
        manifold, log_density, is_in_heavier, heavier / (heavier + lighter), heavier + lighter
    )


def narrow_and_wide(x):
    narrow = np.log(0.8 / 0.1**2) - np.sum((x - POLE) ** 2) / (2 * 0.1**2)
    return np.logaddexp(narrow, np.log(0.2 / 0.5**2) - np.sum((x + POLE) ** 2) / (2 * 0.5**2))


def on_ellipsoid(first, last):
    def integrand(turn, tilt):
        unit = np.array([np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), np.cos(tilt)])
        area = AXES.prod() * np.linalg.norm(unit / AXES) * np.sin(tilt)
        return area * np.exp(narrow_and_wide(AXES * unit))

    return 4 * dblquad(integrand, first, last, 0, np.pi / 2, epsabs=1e-6)[0]


def on_rotations(sign):
    """A turn through t has the trace 1 + 2 cos t, and SO(3) has the volume 16 √2 π²."""
    integrand = lambda t: (1 - np.cos(t)) / np.pi * np.exp(sign * (1 + 2 * np.cos(t)))
    return 16 * np.sqrt(2) * np.pi**2 * quad(integrand, 0, np.pi)[0]


CASES = {
    "ellipsoid": case(
        rs.LevelSet(lambda x: np.sum((x / AXES) ** 2) - 1, shape=3),
        narrow_and_wide,
        lambda x: x[..., 2] > 0,
        on_ellipsoid(0, np.pi / 2),
        on_ellipsoid(np.pi / 2, np.pi),
    ),
    "orthogonal": case(
        rs.LevelSet(lambda r: r.T @ r - np.eye(3), shape=(3, 3)),
        np.trace,
        lambda r: np.linalg.det(r) > 0,
        on_rotations(1),
        on_rotations(-1),
    ),
    "circles": case(
        rs.LevelSet(lambda x: (x @ x - 1) * ((x[0] - 20) ** 2 + x[1] ** 2 - 9), shape=2),
        None,
        lambda x: x[..., 0] > 10,
        6 * np.pi,
        2 * np.pi,
    ),
}


def ring(dim=None):
    """Six unit bonds at tetrahedral angles, centred."""

    def constraint(atoms):
        bonds = np.roll(atoms, -1, axis=0) - atoms
        cosines = np.sum(bonds * np.roll(bonds, 1, axis=0), axis=1)
        return np.concatenate([np.sum(bonds**2, axis=1) - 1, cosines - 1 / 3, atoms.sum(axis=0)])

    return rs.LevelSet(constraint, shape=(6, 3), dim=dim)


def ring_handedness(atoms):
    return np.sign(np.linalg.det(np.diff(atoms, axis=-2)[..., :3, :]))


def von_mises_fisher_mixture():
    """Return the log density on the 10-sphere, and the components' centres and weights."""
    centres = np.random.default_rng(0).normal(size=(8, 11))
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    kappas, weights = np.linspace(80, 40, 8), np.arange(1, 9) / 36
    levels = np.log(weights) + 4.5 * np.log(kappas) - np.log(ive(4.5, kappas)) - kappas
    return lambda x: logsumexp(levels + kappas * (centres @ x)), centres, weights
