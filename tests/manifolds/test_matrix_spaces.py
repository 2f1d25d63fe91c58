"""Rotations, frames and subspaces, against SciPy and closed forms."""

import numpy as np
import pytest
from scipy import linalg, optimize, special
from scipy.spatial.transform import Rotation

import riemstat as rs
from riemstat.results.mixing import measure_mixing
from riemstat.sampling import sample as sample_module

pytestmark = pytest.mark.filterwarnings("error::riemstat.RiemstatWarning")


def assert_mean(values, expected):
    """`values` has shape (chains, draws)."""
    ess = min(measure_mixing(1.0 * values[..., None]).ess[0], values.size)
    assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(ess)


def mean_cosine(n, concentration):
    """Of von Mises and Fisher's law, on the sphere in n dimensions."""
    return special.ive(n / 2, concentration) / special.ive(n / 2 - 1, concentration)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rs.Rotations(1), "`n` must be a whole number of at least 2"),
        (lambda: rs.Stiefel(2, 3), "The dimension comes first"),
        (lambda: rs.Stiefel(3, 0), "`p` must be"),
        (lambda: rs.Grassmann(3, 3), "must be less than `n`"),
        (lambda: rs.Rotations(2).to_scipy(np.eye(2)), "three dimensions"),
        (lambda: rs.Rotations(3).from_scipy(np.eye(3)), "must be SciPy's Rotation"),
        (lambda: rs.Rotations(3).dist(-np.eye(3), np.eye(3)), "is a reflection"),
        (lambda: rs.Rotations(3).dist(2 * np.eye(3), np.eye(3)), "not orthonormal"),
        (lambda: rs.Grassmann(4, 2).dist(np.eye(4), np.eye(4)), "`from_basis`"),
        (lambda: rs.Grassmann(4, 2).from_basis(np.ones((4, 2))), "are dependent"),
        (lambda: rs.Grassmann(4, 2).from_basis(np.eye(2, 4)), "a vector in each column"),
        (lambda: rs.Stiefel(3, 3).dist(-np.eye(3), np.eye(3)), "other a reflection"),
        (lambda: rs.Product(turn=rs.Stiefel(2, 2)).log([0, 1, 1, 0], [1, 0, 0, 1]), "'turn', one"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(rs.InputError, match=message):
        build()


def test_rotations_agree_with_scipy_at_every_angle():
    space, angles = rs.Rotations(3), np.array([1e-9, 0.1, 1.5, 1.6, 3, np.pi - 1e-7, np.pi])
    turns = Rotation.from_rotvec(angles[:, None] * rs.Sphere(2).random_point(7, rng=0))
    np.testing.assert_allclose(space.dist(turns, Rotation.identity()), angles, rtol=1e-13)
    assert space.to_scipy(space.from_scipy(turns)).approx_equal(turns).all()
    assert space.to_scipy(turns[2].as_matrix()).single
    assert space.belongs([turns[0], turns[1]]).all()


def test_the_mean_rotation_is_that_of_an_independent_iteration():
    turns = Rotation.from_rotvec([2, 0, 1] + 0.5 * np.random.default_rng(0).normal(size=(50, 3)))
    mean = turns.mean()
    for _ in range(60):
        mean = mean * Rotation.from_rotvec((mean.inv() * turns).as_rotvec().mean(axis=0))
    found = rs.frechet_mean(rs.Rotations(3), turns).point
    np.testing.assert_allclose(found, mean.as_matrix(), atol=1e-8)


def test_large_rotations_have_scipys_logarithm():
    space = rs.Rotations(5)
    points = space.random_point(20, rng=0)
    expected = [linalg.logm(point).real for point in points]
    np.testing.assert_allclose(space.log(points, np.eye(5)), expected, atol=1e-10)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_projections_are_the_nearest_points(scale):
    matrices = np.random.default_rng(0).normal(size=(8, 4, 4))
    frames = [linalg.polar(each[:, :2])[0] for each in matrices]
    np.testing.assert_allclose(rs.Stiefel(4, 2).projection(scale * matrices[..., :2]), frames)
    turns = [Rotation.align_vectors(each[:3, :3].T, np.eye(3))[0].as_matrix() for each in matrices]
    np.testing.assert_allclose(rs.Rotations(3).projection(scale * matrices[:, :3, :3]), turns)
    top = np.linalg.eigh(matrices + matrices.mT)[1][..., 2:]
    np.testing.assert_allclose(rs.Grassmann(4, 2).projection(scale * matrices), top @ top.mT)


def test_perpendicular_planes_are_pi_apart():
    space = rs.Grassmann(4, 2)
    planes = np.concatenate([[np.diag([1.0, 1, 0, 0])], space.random_point(9, rng=0)])
    np.testing.assert_allclose(space.dist(planes, np.eye(4) - planes), np.pi, rtol=1e-14)
    with pytest.raises(rs.CutLocusError):
        space.log(np.eye(4) - planes[0], planes[0])


@pytest.mark.parametrize("angles", [(1e-11, 3e-11), (1e-9, np.pi / 2 - 1e-8), (0.7, np.pi / 2)])
def test_subspaces_are_their_principal_angles_apart(angles):
    space = rs.Grassmann(4, 2)
    turned = space.from_basis(np.vstack([np.diag(np.cos(angles)), np.diag(np.sin(angles))]))
    found = space.dist(turned, np.diag([1, 1, 0, 0]))
    assert found == pytest.approx(np.sqrt(2) * np.hypot(*angles), rel=1e-12, abs=0)


def test_wide_subspaces_agree_with_scipy():
    space, bases = rs.Grassmann(5, 3), np.random.default_rng(0).normal(size=(2, 6, 5, 3))
    expected = [np.sqrt(2) * np.linalg.norm(linalg.subspace_angles(*x)) for x in zip(*bases)]
    points = space.from_basis(bases)
    np.testing.assert_allclose(space.dist(*points), expected)
    np.testing.assert_allclose(space.from_basis(space.to_basis(points)), points, atol=1e-14)


@pytest.mark.slow
def test_far_frames_have_the_distance_of_a_search_over_their_completions():
    space, origin, rng = rs.Stiefel(8, 4), np.eye(8, 4), np.random.default_rng(0)
    # From this one's nearest completion, a descent ends at a longer geodesic.
    frame = space.projection(rng.normal(size=(200, 8, 4))[12] / 10 + origin * [-1, -1, -1, 1])
    rotation = np.hstack([frame, linalg.null_space(frame.T)])
    rotation[:, -1] *= np.linalg.det(rotation)
    log = space.log(frame, origin)
    np.testing.assert_allclose(space.exp(log, origin), frame, atol=1e-11)

    def length(angles):
        turn = np.zeros((8, 8))
        turn[4:, 4:][np.triu_indices(4, 1)] = angles
        values = np.linalg.eigvals(rotation @ linalg.expm(turn - turn.T))
        return np.linalg.norm(np.angle(values)) / np.sqrt(2)

    least = min(optimize.minimize(length, start).fun for start in rng.normal(size=(20, 6)))
    assert space.norm(log, origin) == pytest.approx(least)


def test_random_points_are_uniform():
    traces = np.trace(rs.Rotations(3).random_point(4000, rng=0), axis1=1, axis2=2)[None]
    assert_mean(traces, 0)
    assert_mean(traces**2, 1)
    assert_mean(rs.Stiefel(5, 2).random_point(4000, rng=0)[None, :, 0, 0], 0)
    assert_mean(rs.Grassmann(5, 2).random_point(4000, rng=0)[None, :, 0, 0] ** 2, 2 * 4 / (5 * 7))


@pytest.mark.slow
def test_expanded_factors_are_sampled_beside_a_constrained_one():
    space = rs.Product(rs.Stiefel(12, 3), rs.Sphere(2), rs.Grassmann(7, 5))
    draws = rs.sample(space, lambda x: 10 * x[2] + 5 * x[36] + 6 * x[39], modes="local", rng=0)
    frames, directions, projectors = space.split(draws.points)
    assert_mean(frames[..., 0, 2], mean_cosine(12, 10))
    assert_mean(directions[..., 0], mean_cosine(3, 5))
    # Under the uniform law P₀₀ is Beta(p / 2, (n − p) / 2).
    expected = 5 / 7 * special.hyp1f1(3.5, 4.5, 6) / special.hyp1f1(2.5, 3.5, 6)
    assert_mean(projectors[..., 0, 0], expected)


@pytest.mark.slow
def test_a_run_on_the_constraint_resumes_there(tmp_path, monkeypatch):
    run = lambda name: (
        rs.sample(
            rs.Sphere(39), draws=3, warmup=0, chains=1, rng=0, checkpoint=tmp_path / name
        ).points
    )
    with monkeypatch.context() as patch:
        patch.setattr(sample_module, "saved_settings", lambda _: {})
        constrained = run("old")
    np.testing.assert_array_equal(run("old"), constrained)
    expanded = run("new")
    assert not np.allclose(expanded, constrained)
    np.testing.assert_array_equal(run("new"), expanded)


def test_what_is_no_expansion_is_refused():
    class Mine(rs.Sphere):
        def parameter_expansion(self):
            return "polar"

    with pytest.raises(rs.InputError, match="rs.ParameterExpansion"):
        rs.sample(Mine(2), rng=0)


@pytest.mark.slow
@pytest.mark.parametrize("space", [rs.Stiefel(4, 2), rs.Grassmann(4, 2)], ids=repr)
def test_the_laws_hold(space):
    assert rs.check_manifold(space, rng=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "volume"),
    [
        (rs.Rotations(3), 8 * np.pi**2),
        (rs.Stiefel(3, 2), 8 * np.pi**2),
        (rs.Grassmann(3, 1), 4 * np.pi),  # half a sphere of radius √2
    ],
    ids=repr,
)
def test_volumes(space, volume):
    options = {"method": "walk", "modes": "local", "chains": 8}
    runs = [rs.normalizing_constant(space, **options, rng=seed) for seed in range(4)]
    error = np.sum([run.log_value - np.log(volume) for run in runs])
    assert abs(error) < 3 * np.linalg.norm([run.standard_error for run in runs])


@pytest.mark.slow
def test_the_modes_of_subspaces_are_weighed_whatever_their_bases():
    def log_density(projector):
        return np.logaddexp(60 * projector[0, 0], np.log(3) + 60 * projector[1, 1])

    draws = rs.sample(rs.Grassmann(6, 1), log_density, draws=500, warmup=400, rng=0)
    assert len(draws.modes) == 2
    assert_mean(draws.points[..., 1, 1] > 0.5, 0.75)
