"""A demand curve, with a supply shifter as the instrument: Gallant (2022), "Variance-covariance
from a Metropolis chain on a curved, singular manifold", section 4.1.

Under this likelihood the third moment is a multiple of the first. The model says so, and drops it.
"""

import numpy as np
import pandas as pd

import riemstat as rs


def simulate(seed, n=501):
    noise = np.random.default_rng(seed).standard_normal((n, 3))
    shifter = np.zeros(n)
    for t in range(n):
        shifter[t] = (3 + 0.2 * shifter[t - 1]) * noise[t, 0]
    demand, supply = 12 + 0.1 * noise[:, 1], 3 + shifter + 0.1 * noise[:, 2]
    price = (demand - supply) / (4 + 2)
    return pd.DataFrame({"log price": price, "log quantity": demand - 2 * price, "x": shifter})


def moments(y, past, theta):
    price, quantity, shifter = y
    error = quantity - theta["a1"] - theta["a2"] * price
    return [error, shifter * error, past[0, 2] * error]


def build(data):
    return rs.MomentModel(
        data,
        moments,
        theta={"a1": 10.0, "a2": -1.0},
        density=rs.SNP(arch=1),
        log_prior=lambda theta: -((theta["a1"] - 12) ** 2 + (theta["a2"] + 2) ** 2) / (2 * 2**2),
        support=lambda theta: [theta["a1"], -theta["a2"]],
    )


if __name__ == "__main__":
    draws = build(simulate(0)).sample(rng=0)
    # Table 2, from another simulation.
    published = pd.DataFrame(
        {"truth": [12, -2], "paper's mean": [11.9869, -1.9969], "paper's sd": [0.0106, 0.0068]},
        index=["a1", "a2"],
    )
    table = draws.summary()[["mean", "sd", "ess_bulk", "r_hat"]]
    print(table.join(published, how="inner").round(4).to_string())
    correlation = np.corrcoef(draws["a1"].ravel(), draws["a2"].ravel())[0, 1]
    print(f"\ncorr(a1, a2) = {correlation:.3f}; the paper has -0.953")
    draws.plot_trace(["a1", "a2"]).savefig("moments_demand.png")
