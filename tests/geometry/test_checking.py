"""`check_manifold` passes what is right, and names what is wrong."""

import numpy as np
import pytest
from geometries import BUILT_IN, GEOMETRIES, each_of

import riemstat as rs

# `test_copies.py` checks the source of every built-in one.
QUICK = ["euclidean", "sphere"]
OTHERS = {name: each for name, each in GEOMETRIES.items() if name in QUICK or name not in BUILT_IN}


@each_of(OTHERS, quick=QUICK)
def test_sound_geometries_pass(geometry):
    report = rs.check_manifold(geometry.make(), rng=0)
    assert report.passed, report
    assert len(report.errors) >= 10


def test_progress_is_shown(capsys):
    rs.check_manifold(GEOMETRIES["euclidean"].make(), rng=0, progress=True)
    assert "checking laws: 100%" in capsys.readouterr().err


class Retraction(rs.Sphere):
    def exp(self, tangent_vec, base_point):
        return (base_point + tangent_vec) / np.linalg.norm(base_point + tangent_vec)


class NearOnlyLog(rs.Sphere):
    """Right on the near hemisphere only."""

    def log(self, point, base_point):
        across = point - (point @ base_point) * base_point
        return across * np.arcsin(np.linalg.norm(across)) / np.linalg.norm(across)


class WrongArea(rs.Sphere):
    def area_density(self, point):
        return np.abs(point[0])


class Lopsided(rs.Euclidean):
    def inner_product(self, a, b, base_point):
        return a @ b + 0.1 * a[0] * b[1]


@pytest.mark.parametrize(
    ("kind", "law", "sound_law"),
    [
        (Retraction, "exp solves", "log gives"),
        (NearOnlyLog, "log gives", "exp solves"),
        (WrongArea, "area_density", "exp solves"),
        (Lopsided, "inner_product is symmetric", "to_tangent"),
    ],
)
def test_the_broken_law_is_named(kind, law, sound_law):
    report = rs.check_manifold(kind(2), rng=0)
    assert not report.passed
    assert law in repr(report)
    assert sound_law not in repr(report)
