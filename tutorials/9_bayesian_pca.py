# %% [markdown]
# # How many principal components do my data have, and how sure are they?
#
# Probabilistic PCA takes each row as normal, with covariance W diag(s²) W' + σ² I (Tipping and
# Bishop, "Probabilistic principal component analysis"). The k axes in W are orthonormal, so W is a
# point of a Stiefel manifold. The data are six social measures of the US states in 2009, from
# statsmodels' `statecrime`, which has them from the Statistical Abstract of the United States.

# %%
import arviz as az
import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import statecrime

import riemstat as rs

table = statecrime.load_pandas().data.drop("District of Columbia")
table = table[["violent", "murder", "single", "poverty", "hs_grad", "urban"]]
data = ((table - table.mean()) / table.std()).to_numpy()
size = data.shape[1]

# %% [markdown]
# ## The model
#
# Each part has its own space, so the density needs no Jacobian and no walls. W is uniform, which
# takes no term at all. Ordering the log scales fixes which axis is which.


# %%
def log_likelihood(p):
    noise, variances = p["noise"] ** 2, np.exp(2 * p["log_scales"])
    along = (data @ p["W"]) ** 2 @ (variances / (variances + noise))
    log_det = size * np.log(noise) + np.log1p(variances / noise).sum()
    return -(((data**2).sum(axis=1) - along) / noise + log_det + size * np.log(2 * np.pi)) / 2


def log_density(p):
    prior = -np.sum(p["log_scales"] ** 2) / 2 - p["noise"] ** 2 / 2
    return prior + log_likelihood(p).sum()


def covariance(p):
    return p["W"] * np.exp(2 * p["log_scales"]) @ p["W"].T + p["noise"] ** 2 * np.eye(size)


# %% [markdown]
# An axis and its negative are the same model, so the posterior has 2ᵏ copies of each mode, and the
# entries of W have no R-hat worth reading. The covariance is identified. Given as `derived`, it is
# what the run is judged on.

# %%
fits = {}
for k in (1, 2, 3):
    space = rs.Product(W=rs.Stiefel(size, k), log_scales=rs.Ordered(k), noise=rs.Positive())
    fits[k] = rs.sample(
        space, log_density, derived={"cov": covariance}, log_likelihood=log_likelihood, rng=0
    )

# %% [markdown]
# ## Choosing k
#
# Leave-one-out cross-validation scores each model by how well it predicts a state that it has not
# seen. Read a difference beside its standard error, `dse`. ArviZ warns where one state has so much
# weight that its term is unsure. A fourth axis, which is left out here for time, scores no better.

# %%
ranking = az.compare({f"k = {k}": draws.to_arviz() for k, draws in fits.items()})
print(ranking.round(2).to_string())
best = fits[int(ranking.index[0][-1])]
print(best.summary().filter(regex="^(log_scales|noise)", axis=0).round(3).to_string())
print("BFMI, which should be over 0.3:", np.round(az.bfmi(best.to_arviz()), 2))

# %% [markdown]
# ## The axes
#
# To show W, give each draw's axes the signs that agree with those of the mean covariance.

# %%
k = best["W"].shape[-1]
reference = np.linalg.eigh(best["cov"].mean(axis=(0, 1)))[1][:, -k:]
loadings = best.apply(lambda p: p["W"] * np.sign(np.sum(p["W"] * reference, axis=0)))
low, middle, high = np.quantile(loadings[..., ::-1], [0.05, 0.5, 0.95], axis=(0, 1))

figure, axes = plt.subplots(1, k, figsize=(3.3 * k, 3), sharey=True, squeeze=False, layout="tight")
for at, ax in enumerate(axes[0]):
    ax.hlines(table.columns, low[:, at], high[:, at])
    ax.plot(middle[:, at], table.columns, "o")
    ax.axvline(0, color="0.7", linewidth=1)
    ax.set(title=f"Axis {at + 1}", xlabel="loading: median and 90% interval", xlim=(-1, 1))
figure.savefig("loadings.png", dpi=120)
