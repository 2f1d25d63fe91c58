"""No answer changes when each point is replaced by another member of its orbit."""

import functools

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from orbits import axes, rotated, with_signs, with_turns

import riemstat as rs

SPACES = {
    "angles": (rs.FlatTorus(2), with_turns),
    "axes": (axes(), with_signs),
    "triangles": (rs.KendallShapes(3, 2), rotated),
}
COUNT = 40


def distances(manifold, x):
    return manifold.dist(x[1:], x[0]), manifold.norm(manifold.log(x[1:], x[0]), x[0])


def means(manifold, x):
    found = rs.frechet_mean(manifold, x), rs.frechet_median(manifold, x)
    return [part for each in found for part in (each.point, each.variance)]


def scale(manifold, x):
    found = rs.scale(x, manifold=manifold)
    box, graph = found.rectangle(0.8), rs.PointCloud(x, manifold=manifold)
    inside = box.contains(x).sum()
    return (
        found.table().fillna(0),
        box.lower,
        inside,
        found.chart_rectangle().tau,
        graph.distances(0),
    )


def summaries(manifold, x):
    draws = rs.Draws(
        x.reshape(2, -1, *manifold.shape), np.zeros((2, COUNT // 2)), manifold=manifold
    )
    return [draws.summary()[["mean", "sd", "50%", "ess_bulk"]]]


def chains(manifold, x):
    options = {"draws": 3, "warmup": 0, "chains": 1, "step": 0.05, "method": "walk", "rng": 0}
    return [rs.sample(manifold, start=x[0], **options).points]


def diffusions(manifold, x):
    model = rs.OrnsteinUhlenbeck(manifold, theta=1.0, sigma2=0.05, mean=x[0])
    return (
        model.simulate(x[1], [0, 1], steps=4, rng=0),
        model.bridge(x[1], x[2], 1.0, steps=4, rng=0).points,
        model.log_transition(x[1:4], x[2:5], 1.0, steps=4, paths=64, rng=0, return_error=True)[0],
        rs.fit_ou(manifold, x, np.arange(COUNT), method="mode").model.sigma2,
    )


ALGORITHMS = distances, means, scale, summaries, chains, diffusions


@functools.cache
def sample_and_answers(name):
    """Points near the seam or the cut locus of the fixed member, and what is found from them."""
    manifold, rng = SPACES[name][0], np.random.default_rng(0)
    centre = np.full(2, 3.1) if name == "angles" else manifold.random_point(rng=rng)
    coords = np.zeros((COUNT, manifold.dim))
    for at in range(1, COUNT):
        coords[at] = 0.6 * coords[at - 1] + 0.15 * rng.standard_normal(manifold.dim)
    points = manifold.exp(manifold.from_frame_coords(coords, centre), centre)
    return points, [algorithm(manifold, points) for algorithm in ALGORITHMS]


@pytest.mark.slow
@pytest.mark.parametrize("name", SPACES)
@settings(max_examples=3, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32))
def test_no_answer_depends_on_the_member_of_an_orbit(name, seed):
    (manifold, other_members), (points, answers) = SPACES[name], sample_and_answers(name)
    others = other_members(points, np.random.default_rng(seed))
    for algorithm, expected in zip(ALGORITHMS, answers):
        for found, wanted in zip(algorithm(manifold, others), expected, strict=True):
            np.testing.assert_allclose(found, wanted, 1e-5, 1e-6, err_msg=algorithm.__name__)
