# %% [markdown]
# # How do I draw points evenly on a surface, or from a density on it?
#
# Uniform angles do not give uniform points on a torus: its inner side has less area, and gets
# crowded. The example is from Diaconis, Holmes and Shahshahani, "Sampling from a manifold".

# %%
import matplotlib.pyplot as plt
import numpy as np

import riemstat as rs

major, minor = 1.0, 0.7


def ring(x):
    return (np.hypot(x[0], x[1]) - major) ** 2 + x[2] ** 2 - minor**2


torus = rs.LevelSet(ring, shape=3)
draws = rs.sample(torus, names=["x", "y", "z"], draws=2000, rng=0)
x, y, z = np.asarray(draws).T

tube, axis = np.random.default_rng(0).uniform(-np.pi, np.pi, (2, len(x)))
naive = (major + minor * np.cos(tube)) * np.array([np.cos(axis), np.sin(axis)])

figure, axes = plt.subplots(1, 3, figsize=(13, 4.3), layout="constrained")
for ax, points, title in zip(axes, (naive, (x, y)), ("Uniform angles", "rs.sample")):
    ax.plot(*points, ".", markersize=1.5)
    ax.set(xlabel="x", ylabel="y", aspect="equal", title=title)
angles = np.linspace(-np.pi, np.pi, 200)
axes[2].hist(np.arctan2(z, np.hypot(x, y) - major), 40, density=True, label="rs.sample")
axes[2].plot(angles, (1 + minor / major * np.cos(angles)) / (2 * np.pi), label="even in area")
axes[2].axhline(1 / (2 * np.pi), color="k", linestyle="--", label="uniform angles")
axes[2].set(xlabel="angle around the tube (radians)", ylabel="density", ylim=(0, 0.38))
axes[2].legend()
figure.savefig("torus.png", dpi=120)

# %% [markdown]
# ## Can I trust the draws?
#
# Look for R-hat under 1.01 and an effective sample size of several hundred. Failed proposals are
# normal on a curved surface: they are rejected, and cost only time.

# %%
print(draws)
print(draws.summary().round(3).to_string())
draws.plot_trace().savefig("torus_traces.png", dpi=120)

# %% [markdown]
# ## A density on the surface, or a law conditioned on it?
#
# Take a normal law in the plane, and learn that x y = 1. Restricting the normal density to that
# curve is one law. Conditioning on the value of x y is another, since the strip where x y is near 1
# is wider in some places. That second law is `measure="coarea"`. A simulation tells them apart.

# %%
curve = rs.LevelSet(lambda p: p[0] * p[1] - 1, shape=2, support=lambda p: p)
normal = lambda p: -p @ p / 18
plane = np.abs(np.random.default_rng(1).normal(0, 3, (4_000_000, 2)))
strip = plane[np.abs(plane.prod(axis=1) - 1) < 0.02]

figure, ax = plt.subplots(figsize=(7, 4.3), layout="constrained")
bins = np.linspace(-2.6, 2.6, 40)
ax.hist(np.log(strip[:, 0]), bins, density=True, color="0.8", label="normal draws with x y near 1")
for measure in ("area", "coarea"):
    sample = rs.sample(curve, normal, measure=measure, draws=10_000, rng=0)
    logs = np.log(np.asarray(sample)[:, 0])
    ax.hist(logs, bins, density=True, histtype="step", linewidth=2, label=f"measure={measure!r}")
ax.set(xlabel="log x", ylabel="density", ylim=(0, 0.55))
ax.legend()
figure.savefig("two_measures.png", dpi=120)

# %% [markdown]
# ## How large is the surface?
#
# The integral of a flat density is the area, which for a torus is 4π² R r.

# %%
area = rs.normalizing_constant(torus, rng=0)
estimate = np.exp(area.log_value)
print(f"area {estimate:.2f} ± {estimate * area.standard_error:.2f}", end="; ")
print(f"exactly {4 * np.pi**2 * major * minor:.2f}")

# %% [markdown]
# ## For your own problem
#
# - Swap in your constraint, and give inequalities as `support`.
# - Use `measure="coarea"` if your density belongs to the whole space and the constraint is data.
# - If R-hat is high, raise `warmup` and `thin`. Without a `start`, separate modes and pieces are
#   searched for, and `draws.modes` gives their weights.
