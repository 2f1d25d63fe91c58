"""Plots and tables of paths, against the angles and entries that the paths were made from."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import riemstat as rs

# Matplotlib's oldest release calls pyparsing by names that are deprecated.
pytestmark = pytest.mark.filterwarnings("error", "ignore:'[a-z]+[A-Z].* deprecated")

TIMES = np.arange(41.0)
OFFSETS = np.linspace(-20, 20, 21)[:, None]  # their central 90% is ±18
TURNING = 170 + 12 * TIMES  # passes 180° twice


def direction(latitude, longitude):
    up, around = np.broadcast_arrays(np.radians(latitude), np.radians(longitude))
    return np.stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)], -1)


def turn(degrees, i, j, size=3):
    """The rotations that take axis i towards axis j."""
    angle = np.radians(degrees)
    found = np.tile(np.eye(size), (*np.shape(angle), 1, 1))
    found[..., i, i] = found[..., j, j] = np.cos(angle)
    found[..., j, i], found[..., i, j] = np.sin(angle), -np.sin(angle)
    return found


def covariances(size, paths=4):
    factors = np.random.default_rng(0).normal(size=(paths, len(TIMES), size, 3 * size))
    return factors @ factors.mT


def drawn(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def labels(figure):
    return [ax.get_ylabel() for ax in figure.axes]


def test_entries_are_chosen_by_label_or_index():
    points = covariances(3)
    paths = rs.Paths(TIMES, points, names=["S&P", "$b_", "c"])
    chosen = ["corr(c, S&P)", (1, 0), "determinant", (-1, -1), "var(c)"]
    expected = {
        "corr(S&P, c)": points[..., 0, 2] / np.sqrt(points[..., 0, 0] * points[..., 2, 2]),
        "cov(S&P, $b_)": points[..., 0, 1],
        "determinant": np.linalg.eigvalsh(points).prod(axis=-1),
        "var(c)": points[..., 2, 2],
    }
    figure, table = paths.plot(entries=chosen), paths.table(entries=chosen)
    figure.canvas.draw()
    assert labels(figure) == list(table.columns.unique(0)) == list(expected)
    for ax, (label, values) in zip(figure.axes, expected.items()):
        np.testing.assert_allclose(drawn(ax, "median").get_ydata(), np.median(values, axis=0))
        np.testing.assert_allclose(table[label, "median"], np.median(values, axis=0))
    assert labels(paths.plot(entries=(0, 1))) == ["cov(S&P, $b_)"]
    assert labels(rs.Paths(TIMES, points[:, :, 0]).plot(entries=np.arange(2))) == ["x[0]", "x[1]"]


@pytest.mark.parametrize("entries", ["var(z)", 0, (0, 2), (0, 0, 0), [], (), 1.5, (True, False)])
def test_unknown_entries_are_answered_with_the_labels(entries):
    paths = rs.Paths(TIMES, covariances(2), names=["a", "b"])
    for method in (paths.plot, paths.table):
        with pytest.raises(rs.InputError, match=r"`entries`.*'var\(a\)'.*'corr\(a, b\)'"):
            method(entries=entries)
    assert not plt.get_fignums()


def test_the_title_tells_what_is_left_out_and_a_choice_is_shown_whole():
    paths = rs.Paths(TIMES, covariances(6))
    title = paths.plot().get_suptitle()
    assert "16 of 37" in title and "entries=" in title
    figure = paths.plot(entries=[(i, j) for i in range(6) for j in range(6)])
    assert len(figure.axes) == 21 and not figure.get_suptitle()
    with pytest.raises(rs.InputError, match=r"37 labels include 'determinant'"):
        paths.table(entries="determinent")


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda a: direction(0, a)[..., :2], {"angle": None}),
        (lambda a: turn(a, 0, 1, 2), {"angle": None}),
        (lambda a: direction(-35, a), {"latitude": -35, "longitude": None}),
        (
            lambda a: turn(a, 0, 1) @ turn(25, 2, 0) @ turn(-70, 1, 2),
            {"yaw": None, "pitch": 25, "roll": -70},
        ),
        (
            lambda a: turn(100, 0, 1) @ turn(-50, 2, 0) @ turn(a, 1, 2),
            {"yaw": 100, "pitch": -50, "roll": None},
        ),
    ],
)
@pytest.mark.parametrize("times", [TIMES, pd.date_range("2024", periods=41, tz="Asia/Tokyo")])
def test_angles_are_unwrapped_with_their_observations(make, expected, times):
    points, seen = make(TURNING + OFFSETS).astype(np.float32), make(TURNING[::4] + 15)
    points[[9, 11], 5] = points[:, 30] = seen[2] = np.nan
    paths = rs.Paths(times, points, _observed=(times[::4], seen))
    table, figure = paths.table(), paths.plot()
    columns = list(table.columns.unique(0))
    assert columns[points[0, 0].size :] == labels(figure)[: len(expected)] == list(expected)
    for ax, (label, constant) in zip(figure.axes, expected.items()):
        median = TURNING if constant is None else np.full(41, constant)
        observed = np.where(np.arange(11) == 2, np.nan, median[::4] + 15 * (constant is None))
        median = np.where(TIMES == 30, np.nan, median)
        np.testing.assert_allclose(drawn(ax, "median").get_ydata(), median, atol=1e-3)
        np.testing.assert_allclose(drawn(ax, "observed").get_ydata(), observed, atol=1e-3)
        band = median[1] + np.array([-18, 0, 18]) * (constant is None)
        np.testing.assert_allclose(table[label].iloc[1], band, atol=1e-3)
        assert labels(paths.plot(entries=label)) == [label]


def test_other_points_have_no_angles():
    reflections = turn(TURNING + OFFSETS, 0, 1) * [1, 1, -1]
    identities = np.tile(np.eye(2), (2, 41, 1, 1))
    longer = 1.001 * direction(0, TURNING + OFFSETS)
    for points, last in ((reflections, "x[2,2]"), (identities, "corr(0, 1)"), (longer, "x[2]")):
        paths = rs.Paths(TIMES, points)
        assert paths.table().columns[-1][0] == last
        with pytest.raises(rs.InputError, match="Only unit 3-vectors"):
            paths.plot_globe()


def test_a_users_name_is_not_overwritten_by_an_angle():
    table = rs.Paths([0], [[[0.0, 1.0]]], names=["angle", "b"]).table()
    medians = table.xs("median", axis=1, level=1).iloc[0].to_dict()
    assert medians == {"angle": 0, "b": 1, "angle (degrees)": 90}


def test_the_globe_is_seen_from_above_the_middle_with_its_far_side_apart():
    longitudes = np.linspace(-120, 120, 121)
    seen = np.array([direction(30, 170), [np.nan] * 3, direction(0, -10)])
    paths = rs.Paths(longitudes, direction(0, 170 + longitudes)[None], _observed=([0, 1, 2], seen))
    figure, ax = plt.subplots()
    assert paths.plot_globe(ax=ax) is figure and "0°, 170°E" in ax.get_title()
    east, sure = np.sin(np.radians(longitudes)), np.abs(np.abs(longitudes) - 90) > 3
    for label, side in (("path", np.abs(longitudes) < 90), ("far side", np.abs(longitudes) > 90)):
        x, y = drawn(ax, label).get_data()
        np.testing.assert_allclose(x[sure], np.where(side, east, np.nan)[sure], atol=1e-9)
        np.testing.assert_allclose(y, 0, atol=1e-9)
    np.testing.assert_allclose(drawn(ax, "observed").get_xydata(), [[0, 0.5]], atol=1e-9)
    assert paths.plot().axes[2].get_title() == ax.get_title()
    with pytest.raises(rs.InputError, match="without a `projection`"):
        paths.plot_globe(ax=plt.figure().add_subplot(projection="3d"))


@pytest.mark.parametrize("latitude", [0, 52, -89.5])
def test_a_short_path_is_seen_close_up(latitude):
    points = direction(latitude + np.linspace(-0.5, 0.5, 41), 180)
    figure = rs.Paths(TIMES, [points, points]).plot_globe(paths=0)
    figure.canvas.draw()
    ax, reach = figure.axes[0], np.sin(np.radians(0.5))
    assert reach < ax.get_ylim()[1] < 2 * reach
    for label, north in (("start", -reach), ("end", reach)):
        np.testing.assert_allclose(drawn(ax, label).get_xydata(), [[0, north]], atol=1e-9)


def test_singular_observations_leave_the_scale_to_the_paths():
    points = covariances(2) * np.geomspace(1e-6, 1e-4, 41)[:, None, None]
    returns = np.random.default_rng(1).normal(0, 0.01, (41, 2))
    seen = returns[:, :, None] * returns[:, None]
    assert np.linalg.det(seen).min() < 0 < np.linalg.det(seen).max()
    seen[0], seen[1], seen[2] = np.nan, 0, points[0, 2]
    figure = rs.Paths(TIMES, points, _observed=(TIMES, seen)).plot(entries="determinant")
    figure.canvas.draw()
    ax = figure.axes[0]
    assert ax.get_yscale() == "log" and ax.get_ylim()[0] > np.linalg.det(points).min() / 10
    assert np.flatnonzero(np.isfinite(drawn(ax, "observed").get_ydata())).tolist() == [2]
    assert "39 observed" in ax.get_title("right")


def test_the_background_is_red_where_a_matrix_is_not_positive_definite():
    points = covariances(2)
    points[2, 10:13] = [[1, 2], [2, 1]]
    ax = rs.Paths(TIMES, points).plot(entries="var(0)").axes[0]
    (shaded,) = ax.collections[-1].get_paths()
    assert (shaded.vertices[:, 0].min(), shaded.vertices[:, 0].max()) == (10, 12)


def test_dates_are_named_in_their_own_time_zone():
    times = pd.date_range("2024-01-01", periods=41, freq="5D", tz="Asia/Tokyo")
    figure = rs.Paths(times, TIMES[None, :, None]).plot()
    figure.canvas.draw()
    assert "Mar" in [text.get_text() for text in figure.axes[0].get_xticklabels()]
