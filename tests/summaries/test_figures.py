"""What the plots of clouds and regions put on their axes."""

import clouds
import numpy as np
import pytest

import riemstat as rs

NAMES = ["$\\nosuchcommand$", "_hidden", "z"]


@pytest.fixture(scope="module")
def s():
    points = clouds.half_sphere(400)
    return rs.scale(points, names=NAMES, log_density=points[:, 2])


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


@pytest.mark.parametrize("coordinates", [[0], [0, 1], None])
def test_every_plot_draws_in_any_number_of_coordinates(s, coordinates):
    for result in (s, s.cloud, s.rectangle(), s.chart_rectangle(), s.highest_density()):
        figure = result.plot(coordinates=coordinates)
        figure.canvas.draw()
        assert figure.axes[0].get_xlabel() == NAMES[0]


def test_the_scale_plot_shows_the_chosen_sides_of_the_rectangle(s):
    ax, box = s.plot(["z", 0], level=0.8).axes[0], s.rectangle(0.8)
    np.testing.assert_array_equal(np.nanmax(line(ax, "80% rectangle"), axis=0), box.upper[[2, 0]])
    np.testing.assert_array_equal(line(ax, "intrinsic mean")[0], s.intrinsic_mean[[2, 0]])
    np.testing.assert_allclose(line(ax, "geodesics")[0], s.intrinsic_mean[[2, 0]])


def test_a_rectangle_in_some_coordinates_plots_those(s):
    ax = s.rectangle(coordinates=[2, 1]).plot().axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("z", "_hidden")


def test_a_legend_keeps_the_users_names():
    figure = rs.scale_by_delta(clouds.fold(60), [2, 4], names=NAMES).plot()
    figure.canvas.draw()
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == NAMES


def test_the_legends_dots_are_larger_than_the_clouds():
    ax = rs.scale(clouds.half_sphere(300)).chart_rectangle().plot().axes[0]
    assert ax.get_legend().legend_handles[0].get_sizes()[0] > 4 * ax.collections[0].get_sizes()[0]
