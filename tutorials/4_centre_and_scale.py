# %% [markdown]
# # My draws lie on a curved surface. What do I put in the table?
#
# The average of such draws is off the surface, so it breaks the very constraint that the model
# imposes. Here a sample is summarized as Gallant proposes in "Variance-covariance from a
# Metropolis chain on a curved, singular manifold".
#
# The data are the sunspot numbers of 1700 to 1730, from the National Geophysical Data Center by way
# of statsmodels. We fit a wave, a cos(ωt) + b sin(ωt), whose amplitude we take as known, with a
# vague enough error that the phase is uncertain. So (a, b, period) lies on a cylinder.

# %%
import numpy as np
from statsmodels.datasets import sunspots

import riemstat as rs

counts = sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()[:31]
years = np.arange(31.0)
swings = np.sqrt(counts) - np.sqrt(counts).mean()
amplitude, noise = 3.0, 3.5


def log_likelihood(p):
    angles = 2 * np.pi * years / p[2]
    return -np.sum((swings - p[0] * np.cos(angles) - p[1] * np.sin(angles)) ** 2) / (2 * noise**2)


cylinder = rs.LevelSet(
    lambda p: p[0] ** 2 + p[1] ** 2 - amplitude**2,
    shape=3,
    support=lambda p: np.array([p[2] - 9, 14 - p[2]]),
)
draws = rs.sample(cylinder, log_likelihood, names=["a", "b", "period (years)"], rng=0)

# %% [markdown]
# ## The table
#
# The intrinsic mean keeps the amplitude, and the plain average does not. For standard deviations
# report `me`, which follows each coordinate along the surface; for correlations, `ic`.

# %%
s = rs.scale(draws)
print(s.table().round(3).to_string())
for name in ("extrinsic_mean", "intrinsic_mean"):
    print(f"amplitude at the {name}: {np.hypot(*getattr(s, name)[:2]):.3f}")
s.plot().savefig("scale.png", dpi=120)

# %% [markdown]
# ## A region
#
# These intervals hold 95% of the draws all at once. They are symmetric, so they reach values that
# the amplitude rules out, such as a < -3. A rectangle on the tangent plane hugs the surface more
# closely, and the region of highest density is the smallest of all.

# %%
rectangle = s.rectangle(0.95)
print(f"τ = {rectangle.tau:.2f}", rectangle.table().round(2), sep="\n")
s.chart_rectangle(0.95).plot().savefig("chart_rectangle.png", dpi=120)
print(s.highest_density(0.95))

# %% [markdown]
# ## Draws from another program
#
# With only an array, the surface is learned from the points, and paths run through the cloud.

# %%
learned = rs.scale(np.asarray(draws))
print("me with the true geodesics:", s.sd("me").round(3))
print("me from the cloud alone:   ", learned.sd("me").round(3))

# %% [markdown]
# ## For your own problem
#
# - Pass any array or DataFrame of draws, with `manifold=` if you can write the constraint.
# - Distances mix your coordinates' units, so choose units in which they are comparable.
# - If `ec`, `ic` and `me` agree, the surface is nearly flat where the draws are.
