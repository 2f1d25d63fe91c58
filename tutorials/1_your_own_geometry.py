# %% [markdown]
# # My data live on a surface that no library has. How do I work on it?
#
# Describe the surface in the way that is easiest for you: by an equation, a parametrization or a
# metric. Here one surface, the bowl z = (x² + y²) / 2, is written all three ways.

# %%
import time

import matplotlib.pyplot as plt
import numpy as np

import riemstat as rs

by_equation = rs.LevelSet(lambda p: p[2] - (p[0] ** 2 + p[1] ** 2) / 2, shape=3)
by_parameters = rs.ParametricSurface(lambda p: np.array([p[0], p[1], p @ p / 2]), dim=2)


class Bowl(rs.Manifold):
    def inner_product(self, a, b, base_point):
        return a @ b + (a @ base_point) * (b @ base_point)  # dx² + dy² + dz²


by_metric = Bowl(dim=2)

# %% [markdown]
# Each now has geodesics, though none was written. The level set's points are (x, y, z), and the
# others' are (x, y). The first call of a method compiles it, which takes a few seconds.

# %%
start, end = np.array([-2.0, -0.5]), np.array([2.0, -0.5])
lifted = by_parameters.embed([start, end])
print(f"by equation   {by_equation.dist(*lifted):.9f}")
print(f"by parameters {by_parameters.dist(start, end):.9f}")
print(f"by metric     {by_metric.dist(start, end):.9f}")

# %%
t = np.linspace(0, 1, 50)
path = by_metric.exp(t[:, None] * by_metric.log(end, start), start)
grid = np.stack(np.meshgrid(*[np.linspace(-2.4, 2.4, 61)] * 2), axis=-1)

figure, ax = plt.subplots(figsize=(6.5, 5), layout="constrained")
filled = ax.contourf(grid[..., 0], grid[..., 1], by_metric.scalar_curvature(grid), cmap="Blues")
figure.colorbar(filled, label="scalar curvature")
ax.plot(*np.transpose([start, end]), "k--o", label="straight in x and y")
ax.plot(*path.T, "C1", linewidth=2.5, label="shortest on the bowl")
ax.set(xlabel="x", ylabel="y", aspect="equal", title="The bowl from above")
ax.legend(loc="upper right")
figure.savefig("own_geometry.png", dpi=120)

# %% [markdown]
# ## A closed form, for speed
#
# A derived `log` solves differential equations. If you know a formula, override the method. Take
# the shares of a whole under Fisher's metric: the square root maps them to a sphere.


# %%
class Shares(rs.LevelSet):
    def constraint(self, x):
        return np.sum(x) - 1

    def support(self, x):
        return x

    def inner_product(self, a, b, base_point):
        return np.sum(a * b / base_point)


class QuickShares(Shares):
    def log(self, point, base_point):
        root = np.sqrt(base_point)
        cosine = np.sqrt(point) @ root
        across = np.sqrt(point) - cosine * root
        sine = np.linalg.norm(across)
        return 2 * root * across * np.arctan2(sine, cosine) / sine


class CarelessShares(Shares):
    def log(self, point, base_point):
        return point - base_point


# %% [markdown]
# A wrong formula would spoil every later result, so check it against the metric.

# %%
shares = np.random.default_rng(0).dirichlet([4, 6, 10], 2000)
for kind in (QuickShares, CarelessShares):
    print(kind.__name__, rs.check_manifold(kind(shape=3), shares[:5], rng=0))

for space in (Shares(shape=3), QuickShares(shape=3)):
    rs.frechet_mean(space, shares[:200])  # compiles
    began = time.perf_counter()
    mean = rs.frechet_mean(space, shares).point
    print(f"{type(space).__name__:12} mean {mean.round(8)} in {time.perf_counter() - began:.3f} s")

# %% [markdown]
# ## For your own problem
#
# - Use a `LevelSet` for a closed surface, or for several equations; `shape` may be a matrix's.
# - Write each function for one point, with NumPy on whole arrays, and `np.where` in place of `if`.
# - Start with no closed forms. Add them where time matters, and run `check_manifold` each time.
