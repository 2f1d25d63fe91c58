import numpy as np

from riemstat._engine.compiling.cache import compiled
from riemstat._numerics.batch_last import right_singular


def test_singular_vectors_where_the_values_nearly_coincide():
    noise = np.random.default_rng(0).standard_normal((64, 3, 3))
    for size in 10.0 ** -np.arange(1, 12):
        matrices = np.eye(3) + size * (noise + noise.mT) / 2
        values, rows = compiled(right_singular)(np.moveaxis(matrices, 0, -1))
        rebuilt = np.einsum("kb,kib,kjb->bij", values, rows, rows)
        np.testing.assert_allclose(rebuilt, matrices, rtol=0, atol=1e-11)
