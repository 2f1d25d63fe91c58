"""What the plots of `Draws` put on their axes."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import riemstat as rs
from riemstat.errors import InputError
from riemstat.results.draws import Draws

POINTS = np.random.default_rng(0).standard_normal((2, 200, 20))
AWKWARD = ["$\\nosuchcommand$", "_hidden", "50% & $1"]


def as_draws(points, **options):
    return Draws(points, -np.sum(POINTS[..., :2] ** 2, axis=2), **options)


@pytest.mark.filterwarnings("error")
def test_traces_show_each_chain_under_its_literal_name():
    points = POINTS[..., :3] * [1e-20, 1, 0] + [0, 0, 1e8]
    figure = as_draws(points, names=AWKWARD).plot_trace()
    figure.canvas.draw()
    traces = figure.axes[::2]
    assert [ax.get_ylabel() for ax in traces] == AWKWARD
    np.testing.assert_array_equal(traces[1].lines[1].get_ydata(), points[1, :, 1])


def test_of_many_traces_the_worst_are_shown():
    points = POINTS.copy()
    points[..., 19] = np.cumsum(points[..., 19], axis=1)
    labels = [ax.get_ylabel() for ax in as_draws(points).plot().axes[::2]]
    assert len(labels) == 12
    assert "x[19]" in labels
    assert as_draws(points).plot_trace("x[4]").axes[0].get_ylabel() == "x[4]"


@pytest.mark.parametrize("size", [1, 2, 3])
def test_few_coordinates_are_plotted_as_they_are(size):
    figure = as_draws(POINTS[..., :size], names=AWKWARD[:size]).plot_surface()
    figure.canvas.draw()
    assert figure.axes[0].get_xlabel() == AWKWARD[0]
    assert (figure.axes[0].name == "3d") == (size == 3)


def test_of_many_coordinates_three_distinct_ones_are_chosen():
    ax = as_draws(POINTS[..., [0, 1, 1, 2, 3]] * [2, 5, 5, 1, 3]).plot_surface().axes[0]
    assert [ax.get_xlabel(), ax.get_ylabel(), ax.get_zlabel()] == ["x[0]", "x[1]", "x[4]"]


def test_chosen_coordinates_go_on_the_given_axes():
    _, ax = plt.subplots()
    as_draws(POINTS).plot_surface(["x[7]", 2], ax=ax)
    np.testing.assert_array_equal(
        ax.collections[0].get_offsets(), POINTS.reshape(-1, 20)[:, [7, 2]]
    )
    with pytest.raises(InputError, match="projection='3d'"):
        as_draws(POINTS).plot_surface(ax=ax)


@pytest.mark.parametrize("coordinates", [[0, 1, 2, 3], [0, 0], ["y"], [20], [], [0.5]])
def test_bad_coordinates_are_refused(coordinates):
    with pytest.raises(InputError, match="coordinates"):
        as_draws(POINTS).plot_surface(coordinates)


@pytest.mark.parametrize(("height", "is_true_to_shape"), [(1.5, True), (4, False)])
def test_a_tall_cloud_is_squashed_so_that_its_labels_fit(height, is_true_to_shape):
    points = np.clip(POINTS[..., :3], -1, 1) * [1, 1, height]
    sides = as_draws(points).plot_surface().axes[0].get_box_aspect()
    assert (sides[2] / sides[0] == pytest.approx(height, rel=0.05)) == is_true_to_shape


def test_draws_a_little_off_a_level_set_keep_their_names():
    points = POINTS[..., :4] * (1 + 1e-7) / np.linalg.norm(POINTS[..., :4], axis=2, keepdims=True)
    draws = as_draws(points, manifold=rs.LevelSet(lambda x: x @ x - 1, shape=4), names=list("abcd"))
    assert draws.plot_surface(["d", "a"]).axes[0].get_xlabel() == "d"


def test_a_level_set_is_drawn_beyond_its_draws():
    ellipsoid = rs.LevelSet(lambda x: np.sum((x / np.array([1, 2, 3])) ** 2) - 1, shape=3)
    points = POINTS[..., :3] + [0, 0, 1]
    points = [1, 2, 3] * points / np.linalg.norm(points, axis=2, keepdims=True)
    points[..., 2] = np.abs(points[..., 2])
    figure = as_draws(points, manifold=ellipsoid).plot()
    figure.canvas.draw()
    surface, _ = figure.axes[0].collections
    assert len(surface.get_paths()) > 500
    assert figure.axes[0].get_zlim()[0] < -0.7


def test_a_parametric_surface_is_drawn_in_space():
    bowl = rs.ParametricSurface(lambda p: np.array([p[0], p[1], p @ p]), dim=2)
    ax = as_draws(POINTS[..., :2] / 3, manifold=bowl).plot_surface().axes[0]
    assert (ax.get_zlabel(), len(ax.collections)) == ("embedded[2]", 2)
