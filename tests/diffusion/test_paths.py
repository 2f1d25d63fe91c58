"""Free paths and bridges, against the laws that they must follow."""

import numpy as np
import pandas as pd
import pytest
from diffusions import IDENTITY, MEAN, matrix
from scipy import stats

import riemstat as rs

MODEL = rs.OrnsteinUhlenbeck(rs.SPD(2), theta=0.5, mean=MEAN, sigma2=1)
START, END = matrix(2, 1, 2), matrix(3, 1, 2)


def log_det(points):
    return np.linalg.slogdet(points)[1]


def assert_mean(values, expected, *, error_under):
    """Independent values' mean is within 4 standard errors, small enough ones to show a bias."""
    mean, error = values.mean(), stats.sem(values)
    assert error < error_under, f"the standard error {error} is too large to tell"
    assert abs(mean - expected) < 4 * error, f"{mean} ± {error}, not {expected}"


@pytest.mark.parametrize(
    ("metric", "scheme"),
    [("affine-invariant", "auto"), ("affine-invariant", "euler"), ("log-euclidean", "auto")],
)
def test_log_determinant_is_a_scalar_process(metric, scheme):
    times = np.array([3, 3.1, 4.5])
    points = MODEL.with_metric(metric).simulate(START, times, paths=10_000, scheme=scheme, rng=0)
    assert points.shape == (10_000, 3, 2, 2)
    assert np.all(points[:, 0] == START)
    logs, decays = log_det(points) - log_det(MEAN), np.exp(-0.5 * np.diff(times))
    scores = (logs[:, 1:] - decays * logs[:, :-1]) / np.sqrt(2 * (1 - decays**2))
    assert stats.kstest(scores.ravel(), "norm").pvalue > 1e-3
    assert_mean(scores[:, 0] * scores[:, 1], 0, error_under=0.012)


def test_stationary_second_moment():
    ends = MODEL.simulate(MEAN, [0, 12], paths=40_000, rng=0)[:, 1]
    assert_mean(MODEL.manifold.squared_dist(ends, MEAN), 3.34417174, error_under=0.016)


def test_one_long_path_has_the_stationary_law():
    path = MODEL.simulate(MEAN, 6.0 * np.arange(2000), rng=0)[0]
    assert_mean(MODEL.manifold.squared_dist(path[1:], MEAN), 3.34417174, error_under=0.07)


def test_brownian_motion_on_the_sphere_damps_its_harmonics():
    model = rs.OrnsteinUhlenbeck(rs.Sphere(2), theta=0, sigma2=2)
    points = model.simulate([0, 0, 1], [0, 0.4], paths=30_000, rng=0)[:, 1]
    np.testing.assert_allclose(np.linalg.norm(points, axis=1), 1)
    assert_mean(points[:, 2], np.exp(-0.8), error_under=0.003)
    assert_mean(1.5 * points[:, 2] ** 2 - 0.5, np.exp(-2.4), error_under=0.003)


def test_the_symmetric_scheme_corrects_for_curvature():
    # E tr(X) grows as exp((n + 1) t / 4). One plain geodesic step misses this by 9 errors.
    model = rs.OrnsteinUhlenbeck(rs.SPD(2), theta=0, sigma2=1)
    ends = model.simulate(IDENTITY, [0, 0.8], paths=400_000, steps=1, rng=0)[:, 1]
    assert_mean(np.trace(ends, axis1=1, axis2=2), 2 * np.exp(0.6), error_under=0.006)


def test_a_batch_of_starts_has_paths_from_each():
    starts = np.exp(np.arange(6.0)).reshape(2, 3, 1, 1) * START
    points = MODEL.simulate(starts, [0, 0.5], paths=500, rng=0)
    assert points.shape == (2, 3, 500, 2, 2, 2)
    np.testing.assert_array_equal(points[:, :, 7, 0], starts)
    first, last = np.moveaxis(
        np.linalg.slogdet(points)[1] - np.linalg.slogdet(MODEL.mean)[1], -1, 0
    )
    errors = last - np.exp(-0.5 * MODEL.theta) * first
    for some in errors.reshape(6, -1):
        assert_mean(some, 0.0, error_under=0.05)


def test_dates_are_counted_in_the_unit():
    dates = ["2024-01-01", "2024-01-08", "2024-01-29"]
    np.testing.assert_array_equal(
        MODEL.simulate(START, dates, time_unit="W", rng=1), MODEL.simulate(START, [0, 1, 4], rng=1)
    )


@pytest.mark.parametrize("time_change", [False, True])
def test_a_bridge_has_the_law_of_the_scalar_bridge_in_its_determinant(time_change):
    bridge = MODEL.bridge(START, END, 3, steps=6, paths=5000, time_change=time_change, rng=0)
    assert bridge.points.shape == (5000, 7, 2, 2)
    assert np.all(bridge.points[:, 0] == START) and np.all(bridge.points[:, -1] == END)
    assert 0.8 < bridge.acceptance_rate < 1
    time = 2.25 if time_change else 1.5
    assert bridge.times[3] == pytest.approx(time)
    early, late, whole = np.sinh(0.5 * np.array([time, 3 - time, 3]))
    first, last = log_det([START, END]) - log_det(MEAN)
    law = stats.norm((first * late + last * early) / whole, np.sqrt(4 * early * late / whole))
    assert stats.kstest(log_det(bridge.points[:, 3]) - log_det(MEAN), law.cdf).pvalue > 1e-3


def test_bridges_are_corrected_where_the_guide_is_poor():
    # A Brownian bridge is the same backwards; a guided proposal is not.
    model = rs.OrnsteinUhlenbeck(rs.Sphere(2), theta=0, sigma2=1)
    angle = 2.8
    ends = np.array([[1, 0, 0], [np.cos(angle), np.sin(angle), 0]])
    bridge = model.bridge(*ends, 1, steps=24, paths=3000, rng=0)
    assert bridge.acceptance_rate < 0.85
    early, late = bridge.points[:, 6], bridge.points[:, 18]
    assert_mean(early @ ends[0] - late @ ends[1], 0, error_under=0.01)
    assert_mean(early[:, 2] ** 2 - late[:, 2] ** 2, 0, error_under=0.008)


def test_midpoints_agree_with_those_of_free_paths_that_end_near_the_target():
    model, kept = rs.OrnsteinUhlenbeck(rs.SPD(2), theta=0, sigma2=1), []
    for seed in range(4):
        free = model.simulate(START, [0, 0.05, 0.1], paths=250_000, rng=seed)
        free = free[np.abs(free[:, 2] - END).max(axis=(1, 2)) < 0.3]
        kept.append(free[model.manifold.dist(free[:, 2], END) < 0.08, 1])
    free = np.concatenate(kept)
    bridged = model.bridge(START, END, 0.1, steps=20, paths=4000, rng=4).points[:, 10]
    assert len(free) > 800
    for statistic in (np.linalg.det, np.linalg.trace):
        assert stats.ks_2samp(statistic(free), statistic(bridged)).pvalue > 0.01


def test_euclidean_paths_that_leave_the_cone_are_flagged():
    model = rs.OrnsteinUhlenbeck(rs.SPD(2, "euclidean"), theta=0, sigma2=1)
    start, end = matrix(2, 1.999, 2), matrix(3, 2.435, 2)
    with pytest.warns(rs.ConvergenceWarning, match="paths leave .* not positive definite"):
        bridge = model.bridge(start, end, 0.1, paths=20, rng=0)
    assert bridge.outside.any()
    np.testing.assert_array_equal(bridge.outside, np.linalg.eigvalsh(bridge.points)[..., 0] <= 0)
    assert "leave the manifold" in repr(bridge)
    with pytest.warns(rs.ConvergenceWarning, match="paths leave"):
        model.simulate(start, [0, 1], paths=20, rng=0)
    assert not model.with_metric("affine-invariant").bridge(start, end, 0.1, rng=0).outside.any()
    for figure in (bridge.plot(), bridge.plot_cone()):
        texts = (figure.legends or [figure.axes[0].get_legend()])[0].get_texts()
        assert any(text.get_text().endswith(("outside", "not positive definite")) for text in texts)


def test_paths_that_overflow_are_an_error():
    model = rs.OrnsteinUhlenbeck(rs.SPD(2, "log-euclidean"), theta=0, sigma2=1)
    with pytest.raises(rs.ConvergenceError, match="could not be followed"):
        model.simulate(IDENTITY, [0, 1e8], paths=20, rng=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rs.OrnsteinUhlenbeck(rs.SPD(2), theta=0, sigma2=0), "`sigma2` must be"),
        (lambda: rs.OrnsteinUhlenbeck(rs.SPD(2), theta=-1, sigma2=1), "`theta` must be"),
        (lambda: rs.OrnsteinUhlenbeck(rs.SPD(2), theta=1, sigma2=1), "`mean` is needed"),
        (lambda: MODEL.simulate([[1, 2], [2, 1]], [0, 1]), "`start`.* not positive definite"),
        (lambda: MODEL.bridge([START, END], END, 1), "`start` must be one point"),
        (lambda: MODEL.simulate([START, -END], [0, 1]), "row 1 of `start`.* not positive"),
        (lambda: MODEL.log_transition([START, END], END, [1, 2, 3]), "must broadcast"),
        (lambda: MODEL.log_transition(START, END, [1, np.nan]), "`duration` must be"),
        (lambda: MODEL.simulate(START, [0, 2, 1]), r"row 2 \(1\) is not after row 1"),
        (lambda: MODEL.simulate(START, [0, np.nan]), "row 1 of `times` holds NaN"),
        (lambda: MODEL.simulate(START, [0, 1], scheme="exact"), "`scheme` must be"),
        (lambda: MODEL.simulate(START, range(10**5), paths=10**9), "Lower `paths`"),
        (lambda: MODEL.bridge(START, [[1, 0], [0.5, 1]], 1), "`end`.* not symmetric"),
        (lambda: MODEL.bridge(START, END, 0), "`duration` must be"),
        (lambda: MODEL.log_transition(START, END, 1, steps="many"), "`steps` must be"),
        (lambda: rs.OrnsteinUhlenbeck(rs.Sphere(2), theta=0, sigma2=1).with_metric(""), "Metric"),
        (lambda: rs.Paths([0, 1], np.zeros((2, 3))), r"points\[None\]"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(rs.InputError, match=message):
        call()


def test_table_and_plot_show_entries_determinant_and_correlation():
    times = pd.date_range("2024-01-01", periods=3, tz="Asia/Tokyo")
    points = np.array([[matrix(4, 1, 1)] * 3, [matrix(4, 1, 1)] * 3])
    paths = rs.Paths(times, points, names=["$a_", "b$"])
    medians = paths.table().xs("median", axis=1, level=1).iloc[0]
    labels = ["var($a_)", "var(b$)", "cov($a_, b$)", "determinant", "corr($a_, b$)"]
    assert medians.to_dict() == pytest.approx(dict(zip(labels, [4, 1, 1, 3, 0.5])))
    figure = paths.plot()
    figure.canvas.draw()
    assert [ax.get_ylabel() for ax in figure.axes] == labels


def test_geodesic_plot_shows_the_euclidean_swelling():
    figure = rs.plot_geodesics(np.diag([4, 0.25]), np.diag([0.25, 4]))
    euclidean, *others = [line.get_ydata() for line in figure.axes[1].lines]
    assert euclidean.max() == pytest.approx(2.125**2)
    np.testing.assert_allclose(others, 1)
    anisotropy = figure.axes[3].lines[0].get_ydata()
    assert anisotropy[[0, 32]] == pytest.approx([3.75 / np.hypot(4, 0.25), 0])
    assert len(figure.axes[0].patches) == 27
