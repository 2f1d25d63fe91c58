# %% [markdown]
# # How does the covariance of my assets move, and where will it be next month?
#
# Covariance matrices live in a cone, so a model that adds noise to their entries soon produces
# negative variances. Here the matrix diffuses in a geometry that keeps it inside. The data are
# daily closing prices of the S&P 500 and the NASDAQ Composite, from the `arch` package. Each matrix
# is the sum of the products of five daily log returns, so a variance of 0.0004 means ±2% a week.
# The years 1999 to 2010 are for fitting, and the eight after them are kept back for a test.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from arch.data import nasdaq, sp500

import riemstat as rs

prices = pd.DataFrame({"S&P": sp500.load()["Adj Close"], "NASDAQ": nasdaq.load()["Adj Close"]})
everything = rs.realized_covariance(prices, 5)
past = rs.realized_covariance(prices[: 5 * 603 + 1], 5)
weeks = np.arange(len(past))  # trading time, in which a holiday counts for nothing
print(past)
past.plot()
plt.show()

# %% [markdown]
# ## A first fit
#
# The matrix is pulled towards a mean at the rate `theta`, and shaken with variance `sigma2`.

# %%
exact = rs.fit_ou(rs.SPD(2, "log-euclidean"), past, weeks, rng=0)
print(exact)
print(f"A shock halves in {np.log(2) / exact.model.theta:.1f} weeks.")

# %% [markdown]
# Do not believe that yet. If the model holds, each entry falls uniformly in its forecast from the
# weeks before, and independently from week to week. The Ljung-Box p-values reject that, and the
# lines under the table say what to try.

# %%
print(exact.residuals(rng=0))

# %% [markdown]
# ## Noise, volume and shape, and a second time scale
#
# Five returns give only a rough estimate of their covariance: it has a Wishart law around a hidden
# matrix. `split` lets the overall size of that matrix move at another pace than its shape, and
# `moving_mean` lets the level that it returns to wander too. `method="mode"` finds only the
# posterior's peak, which is quick, and is enough to compare models.

# %%
options = {"noise": "wishart", "split": True, "moving_mean": True}
fits = {"no noise": exact}
for count in (1, 2, 3):
    some = dict(list(options.items())[:count])
    fits[" + ".join(some)] = rs.fit_ou(rs.SPD(2), past, weeks, **some, method="mode", rng=0)
print(rs.compare(fits, rng=0).round(1).to_string())

# %% [markdown]
# A `difference` of more than two or three times its error is evidence. The noise matters most.
#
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
metrics = {name: name for name in ("affine-invariant", "log-euclidean")}
metrics["regression"] = rs.PullbackMetric(flatten)
fits = {
    name: rs.fit_ou(rs.SPD(2, metric), past, weeks, noise="wishart", method="mode", rng=0)
    for name, metric in metrics.items()
}
print(rs.compare(fits).round(1).to_string())

# %% [markdown]
# ## The full model, and its checks
#
# With `split`, each line gives the volume's value and then the shape's.

# %%
fit = rs.fit_ou(rs.SPD(2), past, weeks, **options, rng=0)
print(fit)
residuals = fit.residuals(rng=0)
print(residuals)
residuals.plot()
plt.show()

# %% [markdown]
# No test rejects it, and there is no more advice. The fast rates are uncertain, since the noise
# hides much of what happens within a few weeks.
#
# Here is the hidden matrix, given all the weeks.

# %%
fit.states().plot(entries=["var(S&P)", "corr(S&P, NASDAQ)"])
plt.show()

# %% [markdown]
# ## Does it forecast?
#
# `rolling_forecast` runs through all twenty years with the parameters as fitted, and forecasts each
# week from those before. Two common rivals get the same chance: an exponentially weighted average
# (EWMA), and Corsi's regression on the last 1, 5 and 22 matrices (HAR). Both are fitted to the same
# weeks. QLIKE and the Frobenius norm are losses, so less is better.

# %%
matrices, first = everything.matrices, len(past)
table = pd.DataFrame(matrices.reshape(-1, 4))


def losses(forecasts, rows):
    """Row t of `forecasts` is for the matrix in row t + 1."""
    made, seen = np.reshape(forecasts, (-1, 2, 2))[:-1][rows], matrices[1:][rows]
    ratios = np.linalg.solve(made, seen)
    qlike = np.trace(ratios, axis1=1, axis2=2) - np.linalg.slogdet(ratios)[1] - 2
    frobenius = np.linalg.norm(made - seen, axis=(1, 2))
    return {"QLIKE": qlike.mean(), "Frobenius × 10⁴": 1e4 * frobenius.mean()}


fitted, tested = slice(21, first - 1), slice(first - 1, None)
averages = [table.ewm(alpha=weight).mean() for weight in np.arange(0.02, 0.6, 0.01)]
ewma = min(averages, key=lambda each: losses(each, fitted)["QLIKE"])

level = table[:first].mean().to_numpy()
lags = np.stack([table.rolling(count).mean() - level for count in (1, 5, 22)], axis=-1)
later = table.to_numpy()[1:] - level
har = level + lags @ np.linalg.lstsq(lags[fitted].reshape(-1, 3), later[fitted].ravel())[0]

every_week = np.arange(len(everything))
ahead = fit.rolling_forecast(everything, every_week, rng=0)
forecasts = {
    "the last matrix": matrices,
    "no noise": exact.rolling_forecast(everything, every_week).mean,
    "HAR": har,
    "EWMA": ewma,
    "the full model": ahead.mean,
}
print(pd.DataFrame({name: losses(each, tested) for name, each in forecasts.items()}).T.round(3))

lower, upper = (end[:-1][tested] for end in ahead.band(0.9, of=np.linalg.det))
determinants = np.linalg.det(matrices[first:])
covered = np.mean((lower < determinants) & (determinants < upper))
print(f"The 90% band for the determinant covers {covered:.0%} of the weeks that were kept back.")

# %% [markdown]
# ## Next month
#
# `mean()` is the expected matrix, and the one to report. The median lies below it.

# %%
forecast = fit.forecast(range(1, 27), start=everything.matrices, rng=0)
print(forecast.mean()[:4].sum(axis=0))
forecast.plot(paths=0, entries=["var(S&P)", "corr(S&P, NASDAQ)"])
plt.show()

# %% [markdown]
# ## For your own problem
#
# - Pass your table of prices as `pd.read_csv` gives it. With intraday prices, use the period `"D"`.
#   If a period holds fewer returns than there are assets, add `keep_singular=True`.
# - Or skip the matrices: `noise="returns"` takes `np.log(prices).diff()`.
# - If you already have matrices, pass them with their times: `rs.fit_ou(space, matrices, times)`.
#   The table from pandas' `groupby(...).cov()` goes in as it is.
# - Nothing here is special to matrices. With `rs.Sphere(2)` and `noise="normal"` it tracks a
#   wandering direction.
# - For a long run, add `checkpoint="run.npz"`, and keep the result with `fit.save("fit.nc")`.
