# %% [markdown]
# # Bayes under moment conditions, on real returns
#
# Asset pricing says that one discount factor prices every asset: E[factor × gross return] = 1,
# given anything known the day before. GMM would estimate the factor with a weighting matrix. Here
# the same moment function gives a posterior.
#
# The data are two years of daily S&P 500 and NASDAQ returns, in percent, from the arch package.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from arch.data import nasdaq, sp500

import riemstat as rs

prices = pd.DataFrame({"S&P 500": sp500.load()["Close"], "NASDAQ": nasdaq.load()["Close"]})
returns = 100 * np.log(prices).diff().loc["2017":"2018"]

# %% [markdown]
# The conditions say nothing of the returns' law, so a flexible density stands in for it. This one
# has a lag in the mean and an ARCH variance. A `degree` above 0 would add skewness and heavy tails,
# for a longer run; the plot shows what is missed without them.

# %%
density = rs.SNP(var=1, arch=1)
density.fit(returns).plot()

# %% [markdown]
# The factor's logarithm is linear in the market's return. Two pricing errors, and each times its
# asset's last return, make four conditions on two parameters. The function takes one day.


# %%
def moments(y, past, theta):
    errors = 1 - np.exp(theta["a0"] + theta["a1"] * np.mean(y) / 100 + y / 100)
    return np.concatenate([errors, past[0] * errors])


model = rs.MomentModel(
    returns,
    moments,
    theta={"a0": 0.0, "a1": -1.0},
    density=density,
    log_prior=lambda theta: -(theta["a0"] ** 2 + (theta["a1"] + 1) ** 2) / 2,
)
print(model, model.manifold)

# %% [markdown]
# The posterior lives on the level set where all four hold. The model has found a point of it and
# checked its quadrature, and the chains tune themselves.

# %%
draws = model.sample(draws=400, warmup=300, rng=0)
print(draws.summary().loc[["a0", "a1"]].to_string())
draws.plot_trace(["a0", "a1"])
plt.show()

# %% [markdown]
# A slope near −1 is the factor of an investor with logarithmic utility, who holds the market. To
# compare this form with a quadratic one by `rs.model_probabilities`, see
# `examples/moments_discount_factor.py`.
