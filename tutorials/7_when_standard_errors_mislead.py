# %% [markdown]
# # Can I trust the standard errors from `curve_fit`?
#
# They come from replacing the model by its tangent plane at the estimate. That is harmless for
# some models and badly wrong for others, and nothing in `curve_fit`'s output tells which.
#
# The data are Marske's measurements of the oxygen that a sample of stream water consumes, as
# printed in Bates and Watts, "Nonlinear regression analysis and its applications". The demand
# rises to a limit, and we want that limit and the rate.

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import curve_fit

import riemstat as rs

days = np.array([1.0, 2, 3, 4, 5, 7])
demand = np.array([8.3, 10.3, 19.0, 16.0, 15.6, 19.8])  # mg/l


def rise(t, limit, rate):
    return limit * (1 - np.exp(-rate * t))


estimate, covariance = curve_fit(rise, days, demand, [20, 0.5])
print("curve_fit:", estimate, "±", np.sqrt(np.diag(covariance)))

# %% [markdown]
# ## The same fit, with a diagnosis
#
# `from_curve` takes the same function. The estimates and errors agree, but there is a warning:
# the data allow values well beyond these intervals. The one for the rate even holds negative
# rates, which would make the demand negative.

# %%
surface = rs.MeanValueSurface.from_curve(rise, days, bounds=(0, None))
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always", rs.CurvatureWarning)
    fit = rs.least_squares(surface, demand, [20, 0.5])
print(fit, caught[-1].message, sep="\n\n")

# %% [markdown]
# ## How much harm is done?
#
# Simulate the experiment, refit, and count how often each kind of 95% region holds the truth.
# Wald's, which is what standard errors give, misses more than twice as often as it should.
# Each interval alone misses about as often as it should, but mostly by ending too low.

# %%
coverage = fit.coverage(0.95, replicates=100_000, rng=0)
print(coverage)

# %% [markdown]
# ## What to report instead
#
# The exact region has its level whatever the curvature. Here it is unbounded: six points cannot
# rule out a demand that jumps to its limit at once, nor one that never levels off. For one
# parameter at a time, the profile likelihood intervals are finite, and far from symmetric.

# %%
print(fit.region(0.95))
print("limit:", fit.interval("limit"), "rate:", fit.interval("rate"))

figure = fit.plot(limits=[(5, 60), (-0.4, 4)])
figure.axes[0].set(xlabel="limit (mg/l)", ylabel="rate (per day)")

# %% [markdown]
# Any function of the parameters has such an interval, and so has the curve at each time. The band
# shows why the limit is so uncertain: a slow rise to a high level fits nearly as well.

# %%
print("days to half of the limit:", fit.interval(lambda theta: np.log(2) / theta[1]))
figure = fit.plot_curve(np.linspace(0, 10, 41))
figure.axes[0].set_ylabel("demand (mg/l)")
figure.axes[1].set_xlabel("days")

# %% [markdown]
# ## Why: the estimate is not normal
#
# Pázman's formula gives the estimate's density with no simulation. Summed over the limit, it
# follows the simulated rates closely, and the normal curve does not.

# %%
limits, rates = np.linspace(8, 150, 500), np.linspace(0.02, 1.6, 120)
grid = np.stack(np.meshgrid(limits, rates), axis=-1)
density = np.trapezoid(rs.estimator_density(fit.surface, grid, fit.estimate), limits, axis=1)
error = fit.standard_errors[1]
normal = np.exp(-(((rates - fit["rate"]) / error) ** 2) / 2) / (error * np.sqrt(2 * np.pi))

figure, ax = plt.subplots(layout="constrained")
counts, edges = np.histogram(coverage.estimates[:, 1], 80, (0, 1.6))
heights = counts / coverage.replicates / np.diff(edges)
ax.stairs(heights, edges, fill=True, color="0.85", label="simulated fits")
ax.plot(rates, density, label="Pázman's density")
ax.plot(rates, normal, "--", label="normal approximation")
ax.set(xlabel="estimated rate (per day)", ylabel="density")
ax.legend(frameon=False)

# %% [markdown]
# ## A cure: other parameters
#
# Most of the curvature here is of the parameter-effects kind, which depends on how the model is
# written. Ask for the demand on day 4 in place of the limit, and for the share that is left after
# two days in place of the rate. The curve is the same, and Wald's region nearly keeps its level.


# %%
def rise_rewritten(t, day_4, left):
    return day_4 * (1 - left ** (t / 2)) / (1 - left**2)


with warnings.catch_warnings():
    warnings.simplefilter("ignore", rs.CurvatureWarning)
    better = rs.least_squares(
        rs.MeanValueSurface.from_curve(rise_rewritten, days), demand, [16, 0.4]
    )
print(better.curvature, better.coverage(replicates=100_000, rng=0), sep="\n")
plt.show()

# %% [markdown]
# ## For your own problem
#
# - Pass your function and predictors to `from_curve`, and give `bounds` wherever a parameter has
#   no meaning beyond them.
# - Where you gave `curve_fit` a vector `sigma=s`, pass `covariance=s**2` to the surface. For
#   `absolute_sigma=True`, pass `sigma=1` to `least_squares`.
# - With no warning, report `fit.summary()`. With a `CurvatureWarning`, report `fit.interval`, or a
#   region that keeps its level in `fit.coverage()`.
# - With an `UnequalVarianceWarning`, fit again with `errors="robust"`.
# - All of this takes the model as right, so look at the residuals in `fit.plot_curve()` too.
