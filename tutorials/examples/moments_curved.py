"""A curved posterior: Gallant (2022), "Variance-covariance from a Metropolis chain on a curved,
singular manifold", section 4.3. Two conditions tie one parameter to a bivariate normal.

The model warns that this posterior, which is the paper's, is too narrow: the second condition uses
the last row, whose sampling error the posterior leaves out.
"""

import numpy as np
import pandas as pd

import riemstat as rs


def simulate(seed):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((501, 2)) @ np.linalg.cholesky([[5, 6.12372], [6.12372, 15]]).T


def moments(y, past, theta):
    return [
        y[0] ** 2 + y[1] ** 2 - 4 * theta["theta"],
        (y[0] - past[0, 0]) ** 2 - 2 * theta["theta"],
    ]


def build(data, measure="area"):
    return rs.MomentModel(
        data,
        moments,
        theta={"theta": 1.0},
        measure=measure,
        density_prior={"sd": 5.0},
        log_prior=lambda theta: -(((theta["theta"] - 5) / 5) ** 2) / 2,
        support=lambda theta: theta["theta"],
    )


if __name__ == "__main__":
    model = build(simulate(0))
    draws = model.sample(rng=0)
    # Table 13, from another simulation. Its sd of R[0,1] is that of a symmetric root.
    published = pd.DataFrame(
        {
            "paper's mean": [5.3791, 0.0030, 0.0108, 0.9975, -0.0112, 1.0294],
            "paper's sd": [0.1554, 0.0449, 0.0467, 0.0302, 0.0211, 0.0105],
        },
        index=list(model.names),
    )
    print(draws.summary()[["mean", "sd", "ess_bulk", "r_hat"]].join(published).round(4).to_string())
    correlation = np.corrcoef(draws["rho.R[0,1]"].ravel(), draws["theta"].ravel())[0, 1]
    print(f"\ncorr(R[0,1], theta) = {correlation:.2f}; the paper has 0.80\n")
    print(rs.scale(draws).table().round(4).to_string())
    draws.plot_surface(["rho.b0[0]", "rho.R[0,0]", "theta"]).savefig("moments_curved.png")
