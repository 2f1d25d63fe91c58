# %% [markdown]
# # How does the covariance of my assets move, and where will it be next month?
#
# Covariance matrices live in a cone, so a model that adds noise to their entries soon produces
# negative variances. Here the matrix diffuses in a geometry that keeps it inside. The data are
# daily closing prices of the S&P 500 and the NASDAQ Composite, from the `arch` package. A month's
# matrix is the sum of the products of its daily log returns, so a variance of 0.0025 means ±5%.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from arch.data import nasdaq, sp500

import riemstat as rs

prices = pd.DataFrame({"S&P": sp500.load()["Adj Close"], "NASDAQ": nasdaq.load()["Adj Close"]})
monthly = rs.realized_covariance(prices, "M")
print(monthly)
monthly.plot()
plt.show()

# %% [markdown]
# ## Fit
#
# The matrix is pulled towards a mean at the rate `theta`, and shaken with variance `sigma2`.

# %%
fit = rs.fit_ou(rs.SPD(2), monthly, time_unit="M", rng=0)
print(fit)
print(f"A shock halves in {np.log(2) / fit.model.theta:.1f} months.")

# %% [markdown]
# ## Which metric?
#
# A metric says what lies between two matrices. The Euclidean one swells: halfway between two thin
# ellipses it puts a fat one. Under the other two the determinant stays between the ends'.

# %%
rs.plot_geodesics([[4, 1.8], [1.8, 1]], [[1, -1.2], [-1.2, 2]])
plt.show()

# %% [markdown]
# You can write your own. This one is flat in three numbers: the log volatility of the first
# asset, the beta of the second on it, and the log volatility that is left.
# `PullbackMetric` finds everything else from that map.


# %%
def flatten(p):
    return np.array(
        [np.log(p[0, 0]) / 2, p[0, 1] / p[0, 0], np.log(np.linalg.det(p) / p[0, 0]) / 2]
    )


# %%
fits = {"affine-invariant": fit}
for name in ("log-euclidean", "euclidean"):
    fits[name] = rs.fit_ou(rs.SPD(2, name), monthly, time_unit="M", rng=0)
own = rs.SPD(2, rs.PullbackMetric(flatten))
fits["regression"] = rs.fit_ou(own, monthly, time_unit="M", rng=0)
print(rs.compare(fits, rng=0).round(1).to_string())

# %% [markdown]
# A `difference` of more than two or three times its error is evidence. The best of several models
# can still be wrong, so check it.
#
# ## Check
#
# If the model holds, each entry falls uniformly in its forecast from the month before, and
# independently from month to month. Here the small Ljung-Box p-values reject that. The negative
# autocorrelation at lag 1 is the mark of noise in each month's estimate, and the positive ones
# after it say that volatility has a longer memory than one rate can give it. So take the half-life
# above as too short, and the forecast as a rough guide.

# %%
residuals = fit.residuals(rng=0)
print(residuals)
residuals.plot()
plt.show()

# %% [markdown]
# ## Forecast

# %%
forecast = fit.forecast(pd.period_range("2019-01", "2019-12", freq="M"), rng=0)
print(forecast.table(0.9)["corr(S&P, NASDAQ)"].round(3).head(3))
forecast.plot(paths=0)
plt.show()

# %% [markdown]
# ## For your own problem
#
# - Pass your table of prices as `pd.read_csv` gives it, and choose a period that holds many more
#   returns than there are assets. With intraday prices, use `"D"`.
# - If you already have matrices, pass them with their times: `rs.fit_ou(space, matrices, times)`.
#   The table from pandas' `groupby(...).cov()` goes in as it is.
# - Nothing here is special to matrices. With `rs.Sphere(2)` it fits a wandering direction.
# - For a long run, add `checkpoint="run.npz"`, and keep the result with `fit.save("fit.nc")`.
