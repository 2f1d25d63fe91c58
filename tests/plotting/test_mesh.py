"""The mesh made from a nearest-point map, against known areas."""

import numpy as np
import pytest

from riemstat.plotting.mesh import surface_mesh


def area(faces):
    diagonals = np.cross(faces[:, 2] - faces[:, 0], faces[:, 3] - faces[:, 1])
    return np.linalg.norm(diagonals, axis=1).sum() / 2


def onto_sphere(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def onto_torus(vectors):
    ring = 2 * onto_sphere(vectors * [1, 1, 0])
    return ring + 0.7 * onto_sphere(vectors - ring)


@pytest.mark.parametrize("unit", [1.0, 1e-8])
@pytest.mark.parametrize(
    ("project", "expected"), [(onto_sphere, 4 * np.pi), (onto_torus, 4 * np.pi**2 * 2 * 0.7)]
)
def test_the_mesh_covers_a_closed_surface_once(project, expected, unit):
    points = project(np.random.default_rng(0).standard_normal((50, 3)))
    faces = surface_mesh(unit * points, lambda vectors: unit * project(vectors / unit))
    assert area(faces / unit) == pytest.approx(expected, rel=0.02)


def test_failed_projections_leave_a_hole():
    def onto_upper_half(vectors):
        return np.where(vectors[:, 2:] > 0, onto_sphere(vectors), np.nan)

    points = np.abs(onto_sphere(np.random.default_rng(0).standard_normal((200, 3))))
    faces = surface_mesh(points, onto_upper_half)
    assert np.all(faces[..., 2] > 0)
    assert np.pi / 2 < area(faces) < 2 * np.pi
