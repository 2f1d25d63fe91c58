# %% [markdown]
# # Is my rainfall Gamma? An exact answer from a small sample
#
# Hydrologists often fit a Gamma law to rainfall. The tables of the usual goodness-of-fit tests
# assume that its parameters are known, and these were fitted to the same few values. An exact test
# needs no table.
#
# The data are thirty years of March precipitation in Minneapolis and St Paul, in inches, from
# Hinkley, "On quick choice of power transformation" (1977).

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import riemstat as rs

rain = np.ravel(
    [
        [0.77, 1.74, 0.81, 1.20, 1.95, 1.20, 0.47, 1.43, 3.37, 2.20],
        [3.00, 3.09, 1.51, 2.10, 0.52, 1.62, 1.31, 0.32, 0.59, 0.81],
        [2.81, 1.87, 1.18, 1.35, 4.75, 2.48, 0.96, 1.89, 0.90, 2.05],
    ]
)
result = rs.gamma_test(rain, rng=0)
print(result, result.fit)
result.plot()

# %% [markdown]
# The data fit better than nearly every replicate, so nothing speaks against the Gamma law.
#
# ## What the data were compared with
#
# The sum and the product hold all that a Gamma sample says about its shape and scale. Given those
# two, its law is the same for every shape and scale. The samples that share them form a manifold,
# the fibre, and we can draw from it.

# %%
fibre = rs.GammaFibre.through(rain)
others = np.asarray(rs.sample(fibre, method="gibbs", measure="coarea", rng=0))[::40]

figure, ax = plt.subplots(layout="constrained")
lines = [ax.ecdf(other, color="0.7", linewidth=0.5) for other in others]
lines[0].set_label("samples with the same sum and product")
ax.ecdf(rain, color="C3", linewidth=2, label="data")
ax.set(xlabel="March precipitation (inches)", ylabel="share of years with no more")
ax.legend(frameon=False, loc="lower right")

# %% [markdown]
# ## Ask about what matters to you
#
# A drain is built for the wettest year. Any function of the sample can be the statistic, if its
# large values speak against the model. Choose it before you look at the data.


# %%
def wettest_year(x):
    return x.max()


print(rs.gamma_test(rain, statistic=wettest_year, rng=0))

# %% [markdown]
# ## Your own family
#
# Write the density as exp(log_base(t) + θ · sufficient(t)). The inverse Gaussian law has
# `sufficient` = (t, 1/t) and the base t^(-3/2). The exponential law has `sufficient` = t and a flat
# base. A named statistic also needs the maximum likelihood fit.

# %%
families = {
    "inverse Gaussian": {
        "sufficient": lambda t: [t, 1 / t],
        "log_base": lambda t: -1.5 * np.log(t),
        "cdf": stats.invgauss(*stats.invgauss.fit(rain, floc=0)),
    },
    "exponential": {"sufficient": lambda t: t, "cdf": stats.expon(scale=rain.mean())},
}
figure, axes = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
for ax, (name, family) in zip(axes, families.items()):
    result = rs.conditional_test(
        rain, statistic="anderson-darling", support=lambda t: t > 0, rng=0, **family
    )
    print(name, result)
    result.plot(ax)
    ax.set_title(name)

# %% [markdown]
# Thirty values rule out the exponential law, and cannot tell the inverse Gaussian from the Gamma.
#
# ## Has it changed?
#
# Labels and covariates go in `fixed`, and stay as they are in every replicate. A function with a
# second argument gets them. If all thirty years share one Gamma law, how unusual is the gap between
# the first half and the second?

# %%
half = np.repeat(["early", "late"], 15)


def gap_between_halves(x, half):
    return abs(x[half == "late"].mean() - x[half == "early"].mean())


print(
    rs.conditional_test(
        rain, lambda t: [t, np.log(t)], gap_between_halves, fixed=half, replicates=499, rng=0
    )
)

# %% [markdown]
# ## For your own problem
#
# - Replace `rain`. Dry months are zeros, which a Gamma law cannot give: test the wet ones.
# - If only amounts above some level were recorded, pass it to `gamma_test` as `minimum`.
# - For another family, change `sufficient`, `log_base`, `support` and `cdf`. With a statistic of
#   your own you need no `cdf`.
# - The observations must be independent, and rounded only finely beside their spread.
# - If a warning says that the chain remembers its start, raise `sweeps`.
