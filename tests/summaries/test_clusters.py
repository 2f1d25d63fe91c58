"""Clouds whose points come in clusters, as repeats up to noise and chains with small moves do."""

import clouds
import numpy as np
import pytest

import riemstat as rs


def median_ratio(cloud, truth, own=slice(None)):
    """Of the distances found to the true ones, over the further half of the rows."""
    ratios = []
    for source in (0, 1, 2):
        true = truth(source)[own]
        ratios.append((cloud.distances(source) / np.maximum(true, 1e-9))[true > np.median(true)])
    return np.median(np.concatenate(ratios))


def repeated(points, counts, noise):
    own = np.concatenate([np.arange(len(points)), np.repeat(np.arange(len(points)), counts - 1)])
    return points[own] + noise * np.random.default_rng(1).normal(size=points[own].shape), own


@pytest.mark.parametrize(("copies", "noise"), [(3, 1e-13), (3, 0.01), (40, 1e-6)])
def test_repeats_up_to_noise_leave_a_swiss_roll_as_it_is(copies, noise):
    points, truth = clouds.swiss_roll(1000)
    points, own = repeated(points, copies, noise)
    cloud = rs.PointCloud(points)
    assert cloud.dim == 2
    assert median_ratio(cloud, truth, own) == pytest.approx(1, abs=0.01)


def test_clusters_of_unequal_sizes_among_rotations():
    points, truth = clouds.rotations(1500)
    points, own = repeated(points, np.random.default_rng(2).geometric(0.25, 1500), 1e-7)
    cloud = rs.PointCloud(points)
    assert cloud.dim == 3
    assert median_ratio(cloud, truth, own) == pytest.approx(1, abs=0.02)


def walk_on_sphere(steps):
    points = [np.array([0.0, 0, 1])]
    for step in steps:
        points.append((points[-1] + step) / np.linalg.norm(points[-1] + step))
    points = np.array(points)
    return points, lambda i: np.arccos(np.clip(points @ points[i], -1, 1))


def test_a_chain_of_mostly_small_moves_shows_its_surface():
    rng = np.random.default_rng(0)
    sizes = np.where(rng.random((6000, 1)) < 0.15, 1.0, 1e-3)
    points, truth = walk_on_sphere(sizes * rng.normal(size=(6000, 3)))
    cloud = rs.PointCloud(points)
    assert cloud.dim == 2
    assert median_ratio(cloud, truth) == pytest.approx(1, abs=0.01)


def test_a_tangled_track_warns_unless_it_is_named_as_a_chain():
    t = np.linspace(0, 100, 30_000)
    height, turn = np.sin(t), np.sqrt(2) * t
    points = np.column_stack([np.cos(t) * np.cos(turn), np.cos(t) * np.sin(turn), height])
    with pytest.warns(rs.ConvergenceWarning, match="tangled curve"):
        rs.PointCloud(points).distances(0)
    cloud = rs.PointCloud(points, chains=1)
    assert cloud.dim == 2
    truth = lambda i: np.arccos(np.clip(points @ points[i], -1, 1))
    assert median_ratio(cloud, truth) == pytest.approx(1, abs=0.02)


def test_a_helix_stays_a_curve():
    t = np.linspace(0, 30, 3000)
    cloud = rs.PointCloud(np.column_stack([np.cos(t), np.sin(t), t / 5]))
    assert cloud.dim == 1
    assert cloud.distances(0)[-1] == pytest.approx(30 * np.hypot(1, 0.2), rel=1e-3)


@pytest.mark.parametrize("copies", [1000, 5000])
def test_a_chain_that_stuck_for_most_of_its_run(copies):
    points, truth = clouds.swiss_roll(1000)
    points, own = repeated(points, np.append(np.ones(999, int), copies), 1e-9)
    cloud = rs.PointCloud(points)
    assert cloud.dim == 2
    assert median_ratio(cloud, truth, own) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_the_lines_of_a_grid_are_one_surface(is_shuffled):
    angle, height = np.mgrid[0:5:400j, 0:2:31j].reshape(2, -1)
    order = np.random.default_rng(0).permutation(len(angle)) if is_shuffled else slice(None)
    angle, height = angle[order], height[order]
    cloud = rs.PointCloud(np.column_stack([np.cos(angle), np.sin(angle), height]))
    assert cloud.dim == 2
    truth = lambda i: np.hypot(angle - angle[i], height - height[i])
    assert median_ratio(cloud, truth) == pytest.approx(1, abs=0.01)


def test_a_small_separate_mode_is_no_cluster():
    island = np.random.default_rng(1).normal([10, 30, 0], 0.3, (35, 3))
    with pytest.raises(rs.InputError, match="2 separate pieces"):
        rs.PointCloud(np.vstack([clouds.swiss_roll(2000)[0], island])).distances(0)
