import jax
import numpy as np
import pytest

from riemstat._numerics.row_space import quick_row_space


@pytest.mark.parametrize("shape", [(1, 3), (3, 5), (6, 9), (12, 20), (30, 90), (40, 50)])
@pytest.mark.parametrize("decades", [0, 6], ids=["well apart", "nearly parallel"])
def test_a_row_space_agrees_with_the_singular_value_decomposition(shape, decades):
    left, _, right = np.linalg.svd(np.random.default_rng(0).normal(size=shape), full_matrices=False)
    values = np.logspace(0, -decades - 1, shape[0])
    matrix = left * values @ right
    with jax.enable_x64(True):
        basis, mixing, log_volume = map(np.asarray, quick_row_space(matrix, shape[0]))
    # Rounding may grow with the condition number, but not with its square.
    tolerance = 1e-13 / values[-1]
    assert np.abs(basis.T @ basis - right.T @ right).max() < tolerance
    assert np.abs(mixing @ matrix - basis).max() < tolerance
    assert abs(log_volume - np.log(values).sum()) < tolerance
