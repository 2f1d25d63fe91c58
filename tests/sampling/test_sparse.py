"""Constraints with sparse Jacobians, which are found with nothing declared."""

import numpy as np
import pytest
from monte_carlo import assert_mean

import riemstat as rs
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.derived.constraint import pattern_of
from riemstat.sampling.density import DensityTarget
from riemstat.sampling.target import Whitening


def is_sparse(manifold):
    return pattern_of(compile_geometry(manifold)) is not None


def links(x):
    return np.sum(np.diff(np.concatenate([np.zeros((1, 3)), x]), axis=0) ** 2, axis=1) - 1


def shuffled_ring(x):
    """A band only after reordering; and a term that is read on one side of a test."""
    bonds = np.roll(x, 1, axis=0) - x
    far = np.where(x[:, 0] > 0, np.roll(x[:, 1], 3), 0.0)
    return (np.sum(bonds**2, axis=1) + 0.1 * far - 1)[np.arange(len(x)) * 7 % len(x)]


@pytest.mark.parametrize(
    ("count", "is_coarea"),
    [(60, False), *[pytest.param(*x, marks=pytest.mark.slow) for x in [(60, True), (40, False)]]],
)
def test_the_sparse_form_gives_the_dense_forms_weights_and_gradients(count, is_coarea):
    ring, rng = rs.LevelSet(shuffled_ring, shape=(count, 3)), np.random.default_rng(1)
    points, scale = ring.random_point(3, rng=rng), rng.uniform(0.3, 3, 3 * count)
    whitenings = [Whitening(scale, 1 / scale)]
    if count < 50:  # S is dense; the second makes the rows nearly parallel
        mixed = np.diag(scale) + rng.normal(0, 0.05, (120, 120))
        whitenings = [Whitening(s, np.linalg.inv(s)) for s in (mixed, mixed * [1e4, *[1] * 119])]
    targets = [
        DensityTarget(ring, lambda x: np.sin(x).sum(), points[0], is_coarea, form)
        for form in (True, False)
    ]
    assert [target.compiled.pattern is None for target in targets] == [False, True]
    for whitening in whitenings:
        sparse, dense = (x.evaluate(points.reshape(3, -1), True, whitening)[0] for x in targets)
        for name in ("log_weight", "log_density", "gradient"):
            np.testing.assert_allclose(getattr(sparse, name), getattr(dense, name), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "hinge",
    [lambda z: np.maximum(z, 0) ** 2, lambda z: z * (np.sign(z) + 1), lambda z: (z + abs(z)) ** 2],
    ids=["maximum", "sign", "abs"],
)
def test_a_term_that_vanishes_where_the_pattern_is_found_is_in_it(hinge):
    graph = lambda z: z + hinge(np.roll(z, 1) - 50)
    space = rs.LevelSet(lambda x: x[0] - graph(x[1]), shape=(2, 80))
    assert is_sparse(space)
    z, vector = np.linspace(51, 52, 80), np.random.default_rng(0).normal(size=(2, 80))
    rise, run = space.to_tangent(vector, np.array([graph(z), z]))
    slopes = (graph(z + 1e-4 * run) - graph(z - 1e-4 * run)) / 2e-4
    np.testing.assert_allclose(rise, slopes, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["walk", "hamiltonian"])
def test_the_links_of_a_chain_are_independent_and_uniform(method):
    chain = rs.LevelSet(links, shape=(60, 3))
    step, thin = (0.15, 100) if method == "walk" else (0.2, 1)
    with np.errstate(all="ignore"), pytest.warns(rs.ConvergenceWarning):  # the far end is slow
        draws = rs.sample(
            chain,
            measure="coarea",
            method=method,
            step=step,
            thin=thin,
            draws=400,
            warmup=30,
            rng=0,
        )
    assert is_sparse(chain)
    bonds = np.diff(draws.points, axis=2)
    cosines = np.sum(bonds[:, :, 1:] * bonds[:, :, :-1], axis=-1)
    assert_mean(np.mean(cosines**2, axis=-1), 1 / 3, error_under=0.003)


@pytest.mark.slow
def test_a_linear_sde_given_exact_observations_is_gaussian():
    steps, keep, noise = 1000, 0.95, 0.3
    times, seen = np.arange(1, steps + 1), np.arange(9, steps, 10)
    lags, firsts = np.abs(times[:, None] - times), np.minimum(times[:, None], times)
    covariance = noise**2 * keep**lags * (1 - keep ** (2 * firsts)) / (1 - keep**2)
    data = (np.linalg.cholesky(covariance) @ np.random.default_rng(0).normal(size=steps))[seen]
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    mean, variance = gain @ data, np.diag(covariance - gain @ covariance[seen])

    def constraint(z):
        path, shocks = z
        before = np.concatenate([np.zeros(1), path[:-1]])
        return np.concatenate([path - keep * before - noise * shocks, path[seen] - data])

    paths = rs.LevelSet(constraint, shape=(2, steps))
    options = {"measure": "coarea", "chains": 1, "warmup": 300, "draws": 800, "rng": 0}
    draws = rs.sample(paths, lambda z: -z[1] @ z[1] / 2, **options)
    assert is_sparse(paths)
    free = np.setdiff1d(np.arange(steps), seen)
    scores = (draws.points[:, :, 0, free] - mean[free]) / np.sqrt(variance[free])
    assert_mean(scores[..., ::100], 0.0, error_under=0.05)
    assert_mean(np.mean(scores**2, axis=2), 1.0, error_under=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraint",
    [
        lambda x: np.append(links(x), x.sum()),
        lambda x: np.append(links(x), 2 * links(x)[0]),
        lambda x: links(x) + np.sort(x[:, 0]) / 100,
        lambda x: np.append(links(x)[1:], x[0, 0] + np.exp(-1e4 * (x**2).sum(axis=1)).sum()),
        lambda x: np.diff(x.ravel(), 4),
    ],
    ids=["a full row", "redundant", "sorted", "underflowing", "ill-conditioned"],
)
def test_other_constraints_stay_dense(constraint):
    space = rs.LevelSet(constraint, shape=(51, 3))
    assert not is_sparse(space)
    assert np.abs(constraint(space.random_point(rng=0))).max() < 1e-10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::riemstat.ConvergenceWarning")  # the chains are short
def test_a_run_that_was_saved_in_the_dense_form_resumes_in_it(tmp_path, monkeypatch):
    chain, path = rs.LevelSet(links, shape=(51, 3)), tmp_path / "run"
    options = {"method": "walk", "warmup": 20, "draws": 20, "chains": 1, "modes": "local", "rng": 0}
    with monkeypatch.context() as patch:
        patch.setattr("riemstat.sampling.density.pattern_for_sampling", lambda _: None)
        saved = rs.sample(chain, checkpoint=path, **options)
    np.testing.assert_array_equal(rs.sample(chain, checkpoint=path, **options).points, saved.points)
