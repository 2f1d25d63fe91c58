"""Textbook moment models, on public and on simulated data."""

import numpy as np
import pandas as pd

import riemstat as rs


def linear_model(y, x, z=None, **options):
    """E z (y − b₀ − x'b) = 0. The instruments are a constant and `z`, by default x."""
    z = x if z is None else z
    data = pd.concat([y, x, z], axis=1)
    data = data.loc[:, ~data.columns.duplicated()]
    regressors, instruments = (data.columns.get_indexer(part.columns) for part in (x, z))

    def moments(row, past, theta):
        error = row[0] - theta["constant"] - row[regressors] @ theta["b"]
        return np.append(1, row[instruments]) * error

    guess = {"constant": 0.0, "b": np.zeros(x.shape[1])}
    return rs.MomentModel(data, moments, guess, **{"density": "empirical", **options})


def engel():
    """Food expenditure and income."""
    from statsmodels.datasets import engel

    data = engel.load_pandas().data
    return data["foodexp"], data[["income"]]


def mroz(*further_instruments):
    """Log wages; education, experience and its square; and the instruments."""
    from linearmodels.datasets import mroz

    data = mroz.load().dropna()
    instruments = ["exper", "expersq", "motheduc", "fatheduc", *further_instruments]
    return data["lwage"], data[["educ", "exper", "expersq"]], data[instruments]


def two_groups(seed, rows=500):
    """A slope of 1 on a 0/1 regressor, whose smaller group has three times the noise."""
    rng = np.random.default_rng(seed)
    x = 1.0 * (rng.uniform(size=rows) < 0.3)
    y = 2 + x + (1 + 2 * x) * rng.standard_normal(rows)
    return pd.Series(y, name="y"), pd.DataFrame({"x": x})


def instrumented(seed, rows=500, regressors=1, instruments=1, strength=1.0):
    """Jointly normal data, with slopes of 1 on endogenous regressors."""
    rng = np.random.default_rng(seed)
    z, error = rng.standard_normal((rows, instruments)), rng.standard_normal(rows)
    loadings = np.eye(instruments, regressors) + 0.1
    x = strength * z @ loadings + 0.5 * error[:, None] + rng.standard_normal((rows, regressors))
    y = pd.Series(2 + x.sum(axis=1) + error, name="y")
    return y, pd.DataFrame(x).add_prefix("x"), pd.DataFrame(z).add_prefix("z")
