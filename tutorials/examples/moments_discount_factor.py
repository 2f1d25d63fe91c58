"""The stochastic discount factor in daily index returns: Gallant (2022), "Variance-covariance from
a Metropolis chain on a curved, singular manifold", section 4.2.

The prices come with the arch package. Unlike the paper's, they lack dividends and are nominal.
It runs for several minutes.
"""

import numpy as np
import pandas as pd
from arch.data import nasdaq, sp500

import riemstat as rs


def load():
    prices = pd.DataFrame({"S&P 500": sp500.load()["Close"], "NASDAQ": nasdaq.load()["Close"]})
    return 100 * np.log(prices).diff().loc["2010":"2018"]


def moments(y, past, theta):
    market = np.mean(y) / 100
    log_factor = theta["a0"] + theta["a1"] * market + theta.get("a2", 0) * market**2
    errors = 1 - np.exp(log_factor + y / 100)
    return np.concatenate([errors, past[0] * errors])


def log_prior(theta):
    return -(theta["a0"] ** 2 + (theta["a1"] + 1) ** 2 + theta.get("a2", 0) ** 2) / 2


def build(data, quadratic=True):
    return rs.MomentModel(
        data,
        moments,
        theta={"a0": 0.0, "a1": -1.0} | ({"a2": 0.0} if quadratic else {}),
        density=rs.SNP(degree=4, var=1, arch=1),
        density_prior={"standard_errors": 1},
        log_prior=log_prior,
    )


if __name__ == "__main__":
    models = {"linear": build(load(), quadratic=False), "quadratic": build(load())}
    # The default search for modes takes minutes more, and finds no mass that these chains miss.
    options = {"modes": "local", "rng": 0}
    draws = models["quadratic"].sample(**options)
    # Table 8, which calls them a1, a2 and a3.
    published = pd.DataFrame(
        {"paper's mean": [0.0, -0.998, -0.021], "paper's sd": [1.5e-5, 0.011, 0.128]},
        index=["a0", "a1", "a2"],
    )
    table = draws.summary()[["mean", "sd", "ess_bulk", "r_hat"]]
    print(table.join(published, how="inner").to_string(float_format="{:.4g}".format), "\n")
    comparison = rs.model_probabilities(models, tolerance=0.1, **options).assign(paper=[0.19, 0.81])
    print(comparison.round(3).to_string())
    models["quadratic"].density_fit.plot().savefig("moments_discount_factor.png")
