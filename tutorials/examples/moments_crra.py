"""Risk aversion from the consumption Euler equation: Gallant, "Nonparametric Bayes subject to
overidentified moment conditions" (slides).

US consumption comes with statsmodels, and Kenneth French's market returns with arch 9 or later.
The slides use other data, so their figures are only a guide. It runs for several minutes.
"""

import numpy as np
import pandas as pd
from arch.data import frenchdata
from statsmodels.datasets import macrodata

import riemstat as rs

GUESS = {"beta": 0.99, "gamma": 2.0}


def load():
    """Return quarterly real log stock returns, and log growth of consumption per head."""
    macro = macrodata.load_pandas().data
    macro.index = pd.period_range("1959Q1", periods=len(macro), freq="Q")
    factors = frenchdata.load()
    monthly = np.log1p((factors["Mkt-RF"] + factors["RF"]) / 100)
    returns = monthly.groupby(monthly.index.to_period("Q")).sum() - np.log(macro["cpi"]).diff()
    growth = np.log(macro["realcons"] / macro["pop"]).diff()
    return pd.DataFrame({"returns": returns, "growth": growth}).dropna()


def moments(y, past, theta):
    error = 1 - theta["beta"] * np.exp(y[0] - theta["gamma"] * y[1])
    return np.array([error, past[0, 0] * error, past[0, 1] * error])


def log_prior(theta):
    return -(((theta["beta"] - 0.9975) / 0.001) ** 2 + ((theta["gamma"] - 4) / 2) ** 2) / 2


def build(data):
    return rs.MomentModel(
        data,
        moments,
        theta=GUESS,
        density=rs.SNP(degree=4, var=1, arch=1, garch=1),
        log_prior=log_prior,
        support=lambda t: [t["beta"], 0.99999 - t["beta"], t["gamma"], 100 - t["gamma"]],
    )


if __name__ == "__main__":
    data = load()
    weightings = {
        "1 and returns": [1, 1, 0],
        "1 and growth": [1, 0, 1],
        "returns and growth": [0, 1, 1],
        "all three": [1, 1, 1],
    }
    free = rs.MomentModel(data, moments, GUESS, density="empirical")
    estimates = [free.gmm(np.diag(weights)).estimate for weights in weightings.values()]
    table = pd.DataFrame(estimates, weightings, list(GUESS))
    table["slides' beta"] = [0.9994, 0.9811, 0.9999, 0.9993]
    table["slides' gamma"] = [3.96, 0.44, 3.88, 3.94]
    print("GMM's answer moves with the instruments that it weights:", table.round(4), sep="\n")

    model = build(data)
    # The default search for modes takes minutes more, and finds no mass that these chains miss.
    options = {"modes": "local", "rng": 0}
    draws = model.sample(**options)
    # Under the λ-prior some of the sieve's coefficients mix slowly, and a warning says so.
    runs = [
        ("On the level set", draws, [0.9980, 3.05], [0.0010, 0.717]),
        (
            "The λ-prior, λ = 10",
            model.sample(penalty=10, **options),
            [0.9980, 4.53],
            [0.0010, 1.225],
        ),
    ]
    for title, run, means, sds in runs:
        table = run.summary().loc[["beta", "gamma"], ["mean", "sd", "ess_bulk", "r_hat"]]
        table["slides' mean"], table["slides' sd"] = means, sds
        print(f"\n{title}:", table.round(4).to_string(), sep="\n")
    draws.plot_trace(["beta", "gamma"]).savefig("moments_crra.png")
