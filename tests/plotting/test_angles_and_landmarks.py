"""Plots of points that have many coordinates, against the points that they were made from."""

import numpy as np
import pytest
from circles import wrapped
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from scipy.stats import special_ortho_group

import riemstat as rs

# Matplotlib's oldest release calls pyparsing by names that are deprecated.
pytestmark = pytest.mark.filterwarnings("error", "ignore:'[a-z]+[A-Z].* deprecated")


def draws_of(space, points):
    return rs.Draws(points[None], np.zeros((1, len(points))), manifold=space)


def ticks(axis):
    axis.figure.canvas.draw()
    return {text.get_text(): at for text, at in zip(axis.get_ticklabels(), axis.get_ticklocs())}


def longest_stroke(ax):
    return max(np.nanmax(np.abs(np.diff(line.get_ydata())), initial=0) for line in ax.lines)


def labelled(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def shapes(dim, count=60):
    """A space, a shape, and copies of it that are a little disturbed and turned at random."""
    space, rng = rs.KendallShapes(4, dim), np.random.default_rng(0)
    shape = space.projection(rng.normal(size=space.shape))
    turns = special_ortho_group.rvs(dim, count, random_state=0)
    return space, shape, space.projection((shape + rng.normal(0, 0.01, (count, 4, dim))) @ turns)


def assert_shows(ax, label, shape):
    line = labelled(ax, label)
    drawn = np.transpose(line.get_data_3d()) if ax.name == "3d" else line.get_xydata()
    assert_allclose(pdist(drawn[:-1]), pdist(shape), atol=0.01)
    assert ax.get_aspect() in ("equal", 1)
    assert (ax.name == "3d") == (shape.shape[1] == 3)
    ax.figure.canvas.draw()
    return drawn[:-1]


def test_one_angle_is_a_polar_histogram_whose_areas_are_counts():
    angles = np.repeat([3.1, -1.5], [40, 10])[:, None]
    (ax,) = draws_of(rs.FlatTorus(1), angles).plot().axes
    bars = [bar for bar in ax.patches if bar.get_height()]
    assert ax.name == "polar"
    assert_allclose([bar.get_center()[0] for bar in bars], [3.1, 2 * np.pi - 1.5], atol=0.07)
    assert_allclose([bar.get_height() for bar in bars], [1, 0.5])
    assert ticks(ax.xaxis)["−π/2"] == pytest.approx(1.5 * np.pi)


@pytest.mark.parametrize("plot", [rs.Draws.plot, lambda draws: rs.scale(draws).plot()])
def test_a_cloud_at_the_seam_is_in_one_piece(plot):
    points = np.random.default_rng(0).normal([3, 0], 0.4, (200, 2))
    space = rs.Product(rs.FlatTorus(1), rs.Euclidean(1))
    ax = plot(draws_of(space, np.column_stack([wrapped(points[:, 0]), points[:, 1]]))).axes[0]
    assert_allclose(ax.collections[0].get_offsets(), points, atol=1e-12)
    assert ticks(ax.xaxis)["π"] == pytest.approx(np.pi)
    assert "π" not in "".join(ticks(ax.yaxis))


def test_a_trace_is_not_drawn_across_the_seam():
    ax = draws_of(rs.FlatTorus(1), wrapped(0.3 * np.arange(100))[:, None]).plot_trace().axes[0]
    assert longest_stroke(ax) == pytest.approx(0.3)
    assert np.isfinite(ax.lines[0].get_ydata()).sum() == 100


def test_paths_of_hours_go_on_round_the_clock():
    class Clock(rs.Manifold):
        def inner_product(self, a, b, base_point):
            return a @ b

    hours = 10 + np.arange(20.0) + np.linspace(-2, 2, 21)[:, None]
    paths = rs.Paths(range(20), hours[..., None] % 24, manifold=Clock(1, periods=24))
    lower, upper = paths.band()
    assert_allclose(upper - lower, 3.6)
    assert_allclose(paths.table()["x[0]", "lower"], lower[:, 0])
    (ax,) = paths.plot().axes
    assert_allclose(labelled(ax, "median").get_ydata(), hours[10])
    assert longest_stroke(ax) == pytest.approx(1)
    assert {"12", "18", "24"} <= set(ticks(ax.yaxis))


def test_paths_must_suit_their_manifold():
    with pytest.raises(rs.InputError, match=r"FlatTorus\(2\) have shape \(2,\)"):
        rs.Paths([0], np.zeros((1, 1, 3)), manifold=rs.FlatTorus(2))


@pytest.mark.parametrize("dim", [2, 3])
def test_draws_and_paths_of_shapes_are_aligned_landmarks(dim):
    space, shape, points = shapes(dim)
    paths = rs.Paths(range(6), points.reshape(10, 6, 4, dim), manifold=space)
    assert np.ptp(paths.band(), axis=0).max() < 0.07
    for figure in (draws_of(space, points).plot(), paths.plot()):
        mean = assert_shows(ax := figure.axes[-1], "mean shape", shape)
        assert len(ax.collections) == 4
        for cloud, place in zip(ax.collections, mean if dim == 2 else ()):
            assert np.abs(cloud.get_offsets() - place).max() < 0.05


def test_the_scale_of_shapes_has_a_rectangle_round_each_landmark():
    space, shape, points = shapes(2)
    scale = rs.scale(draws_of(space, points))
    (ax,) = scale.plot().axes
    mean = assert_shows(ax, "intrinsic mean", shape)
    boxes = [line.get_xydata() for line in ax.lines if line.get_color() == "C3"]
    assert_allclose([np.nanmean(box, axis=0) for box in boxes], mean, atol=1e-9)
    assert scale.plot([0, 3]).axes[0].get_xlabel() == scale.labels[0]
