"""The four estimators and the intrinsic mean, from clouds without a manifold."""

import clouds
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from tqdm import tqdm

import riemstat as rs
from riemstat.summaries.scale.medoid import find_medoid

ESTIMATORS = ("ec", "ic", "me", "mr")
TOO_SPARSE = pytest.mark.filterwarnings("ignore:.*(off centre|neighbours do not show)")


def test_the_half_sphere_table():
    points = clouds.half_sphere(20_000)
    clouds.assert_half_sphere_table(rs.scale(points), points)


@pytest.mark.parametrize("seed", range(5))
def test_the_default_follows_the_fold(seed):
    points = clouds.fold(2000, seed)
    s = rs.scale(points)
    np.testing.assert_allclose(s.sd("me"), clouds.fold_sd(points, s.intrinsic_mean), rtol=0.05)


def test_the_smallest_box_graph_cuts_across_the_fold():
    points = clouds.fold(2000)
    s = rs.scale(points, delta="smallest")
    assert s.sd("me")[2] / clouds.fold_sd(points, s.intrinsic_mean)[2] == pytest.approx(
        0.29, abs=0.02
    )


@pytest.mark.parametrize("width", [1e-2, 1e-5, 1e-12])
def test_a_thin_coordinate_gains_no_zigzag(width):
    points = clouds.fold(2000) * [1, width, 1]
    s = rs.scale(points)
    assert s.dim == 2
    np.testing.assert_allclose(s.sd("me"), clouds.fold_sd(points, s.intrinsic_mean), rtol=0.05)


@st.composite
def bent_clouds(draw):
    """Random smooth surfaces, of any scale, with repeated rows."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    dim, count = draw(st.integers(1, 3)), draw(st.integers(2, 70))
    flat = rng.uniform(-1, 1, (count, dim))
    waves = np.sin(flat @ rng.normal(0, draw(st.floats(0.1, 2)), (dim, draw(st.integers(0, 3)))))
    points = np.hstack([flat, waves]) * 10.0 ** draw(st.integers(-8, 8))
    return points.repeat(rng.integers(1, 4, count), axis=0)


GRAPHS = st.sampled_from(
    [
        {"neighbors": 35},
        {"neighbors": 35, "shorten": False},
        {"delta": "smallest"},
        {"delta": "smallest", "shorten": True},
    ]
)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(bent_clouds(), GRAPHS)
@pytest.mark.filterwarnings("ignore:.*gap in the cloud")
@TOO_SPARSE
def test_the_trace_laws_hold_on_any_graph(points, graph):
    cloud = rs.PointCloud(points, **graph)
    s = rs.scale(cloud)
    traces = np.array([np.trace(getattr(s, name)) for name in ESTIMATORS])
    assert np.all(traces[:-1] <= traces[1:] * (1 + 1e-9))
    assert np.all(s.sd("me") >= s.sd("ic") * (1 - 1e-12))
    rows = np.flatnonzero((points == s.intrinsic_mean).all(axis=1))
    if len(rows) or graph != {"neighbors": 35}:  # the default graph's mean may lie between rows
        assert traces[3] / np.mean(cloud.distances(rows[0]) ** 2) == pytest.approx(1)
    assert s.variance / traces[3] == pytest.approx(1)
    assert np.linalg.matrix_rank(s.mr) <= s.dim


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(bent_clouds())
@TOO_SPARSE
def test_on_the_complete_graph_me_is_ic(points):
    s = rs.scale(points, delta=1e3)
    np.testing.assert_allclose(s.me, s.ic, atol=1e-12 * s.ic.max())
    np.testing.assert_allclose(s.ec, np.cov(points.T, bias=True), atol=1e-12 * s.ec.max())


def assert_mean_is_brute_force(points, **graph):
    cloud = rs.PointCloud(points, **graph)
    spreads = [np.mean(cloud.distances(i) ** 2) for i in range(len(points))]
    s = rs.scale(cloud)
    best = s.intrinsic_mean
    if not graph:  # the default graph may go on from its best row, to a point between the rows
        best = cloud.graph.nodes.points[
            find_medoid(cloud.graph, None, tqdm(total=0, disable=True)).paths.source
        ]
    np.testing.assert_array_equal(best, points[np.argmin(spreads)])
    assert s.gap == 0
    return s


SURFACES = {
    "fold": clouds.fold,
    "half sphere": clouds.half_sphere,
    "sphere": lambda count, seed: clouds.sphere(count, seed)[0],
    "roll": lambda count, seed: clouds.swiss_roll(count, seed)[0],
    "posterior": clouds.curved_posterior,
}


@pytest.mark.filterwarnings("ignore:.*gap in the cloud")
@pytest.mark.parametrize("graph", [{}, {"shorten": False}, {"delta": "smallest"}], ids=str)
@pytest.mark.parametrize("surface", SURFACES)
@TOO_SPARSE
def test_the_intrinsic_mean_equals_brute_force(surface, graph):
    points = SURFACES[surface](150, 0)
    assert_mean_is_brute_force(np.vstack([points, points[:5].repeat(6, axis=0)]), **graph)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*gap in the cloud")
@pytest.mark.parametrize("graph", [{}, {"shorten": False}], ids=str)
@pytest.mark.parametrize("surface", ["fold", "half sphere", "roll", "posterior"])
def test_the_bounds_save_searches_and_lose_nothing(surface, graph):
    assert assert_mean_is_brute_force(SURFACES[surface](1200, 1), **graph).searches < 300


def test_a_search_cut_short_reports_a_true_gap():
    cloud = rs.PointCloud(clouds.swiss_roll(400)[0], shorten=False)
    with pytest.warns(rs.ConvergenceWarning, match="max_searches"):
        early = rs.scale(cloud, max_searches=1)
    assert early.variance * (1 - early.gap) <= rs.scale(cloud).variance < early.variance


@pytest.mark.parametrize("delta", [None, "smallest"])
def test_the_order_of_the_rows_changes_nothing(delta):
    points = np.round(clouds.half_sphere(600), 2)  # with ties in distance, and repeated rows
    order = np.random.default_rng(0).permutation(len(points))
    first, second = rs.scale(points, delta=delta), rs.scale(points[order], delta=delta)
    pd.testing.assert_frame_equal(first.table(), second.table(), check_exact=True)
    assert first.rectangle().tau == second.rectangle().tau
    np.testing.assert_array_equal(first.cloud.distances(order[0])[order], second.cloud.distances(0))


@pytest.mark.parametrize("delta", [None, "smallest"])
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_change_nothing_else(unit, delta):
    points = clouds.fold(700)
    plain, scaled = rs.scale(points, delta=delta), rs.scale(unit * points, delta=delta)
    for name in ESTIMATORS:
        np.testing.assert_allclose(scaled.sd(name) / unit, plain.sd(name), rtol=1e-7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("delta", [None, "smallest"])
def test_a_constant_coordinate_has_no_variance_and_breaks_nothing(delta):
    points = clouds.half_sphere(400)
    padded = np.insert(points, 1, 0.1, axis=1)
    plain, s = rs.scale(points, delta=delta), rs.scale(padded, delta=delta)
    for name in ESTIMATORS:
        assert not getattr(s, name)[1].any()
        np.testing.assert_allclose(np.delete(s.sd(name), 1), plain.sd(name), rtol=1e-8)
    assert s.table().loc["x[1]"].tolist() == [0.1, 0.1, 0, 0, 0, 0]
    assert s.table()[list(ESTIMATORS)].notna().all(axis=None)
    assert s.rectangle().tau == pytest.approx(plain.rectangle().tau)
    assert s.rectangle().contains(padded).mean() == pytest.approx(0.95, abs=0.003)
    assert s.skewness[1] == 0


def test_two_points_are_enough():
    s = rs.scale([[0, 0], [3, 4], [3, 4], [3, 4]])
    assert s.intrinsic_mean.tolist() == [3, 4]
    np.testing.assert_allclose(s.mr, np.outer([3, 4], [3, 4]) / 4)


def test_the_table_goes_by_the_users_names():
    frame = pd.DataFrame(clouds.half_sphere(300).astype(np.float32), columns=["$a$", "_b", 3])
    before = frame.copy()
    s = rs.scale(frame)
    table = s.table()
    assert list(table.index[:4]) == ["$a$", "_b", "3", "corr($a$, _b)"]
    assert table.loc["corr($a$, _b)", "ec"] == pytest.approx(frame.corr().iloc[0, 1])
    np.testing.assert_allclose(table["ec"][:3], frame.std(ddof=0), rtol=1e-5)
    np.testing.assert_allclose(s.skewness, stats.skew(frame.astype(float)))
    assert list(s.table(["3", 0]).index) == ["3", "$a$", "corr(3, $a$)"]
    pd.testing.assert_frame_equal(frame, before)


@TOO_SPARSE
def test_regressions_among_the_estimators_match_scipy():
    s = rs.scale(clouds.curved_posterior(300))
    above = np.triu_indices(6, 1)
    for of, x, y in [("sd", s.sd("ec"), s.sd("mr")), ("covariance", s.ec[above], s.mr[above])]:
        line = stats.linregress(x, y)
        expected = [line.intercept, line.slope, line.rvalue**2]
        rounding = 1e-14 * np.abs(y).max()  # an intercept may be zero
        np.testing.assert_allclose(s.regressions(of).loc["ec", "mr"], expected, atol=rounding)
    assert len(s.regressions()) == 6


def test_progress_is_shown_when_asked(capsys):
    rs.scale(clouds.fold(100), progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"geodesics": "fast"}, "`geodesics`"),
        ({"geodesics": "exact"}, "needs a `manifold`"),
        ({"log_density": [1, 2]}, "`log_density` has 2 values"),
        ({"max_searches": 0}, "`max_searches`"),
        ({"names": ["a"]}, "names"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(rs.InputError, match=message):
        rs.scale(clouds.fold(30), **options)


def test_matrices_too_large_for_memory_are_refused():
    with pytest.raises(rs.TooLargeError, match="GB"):
        rs.scale(np.eye(2, 150_000))
