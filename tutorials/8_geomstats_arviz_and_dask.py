# %% [markdown]
# # I already use geomstats, ArviZ and Dask. How does this fit in?
#
# This needs riemstat's extra `tutorials`. The data are the 50 large cities that geomstats ships.

# %%
import logging

import arviz
import matplotlib.pyplot as plt
import numpy as np
from distributed import Client, LocalCluster
from geomstats.datasets.utils import load_cities
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.learning.kmeans import RiemannianKMeans

import riemstat as rs

logging.getLogger().setLevel(logging.WARNING)  # importing geomstats turns on every INFO message
cities = load_cities()[0] * [-1, -1, 1]  # geomstats turns the globe by 180°

# %% [markdown]
# ## Its spaces in our algorithms, and our geometries in its estimators

# %%
sphere = rs.from_geomstats(Hypersphere(2))
median = rs.frechet_median(sphere, cities).point

mine = rs.LevelSet(lambda x: x @ x - 1, shape=3)
clusters = RiemannianKMeans(rs.to_geomstats(mine), 3, init=cities[:3].copy()).fit(cities)


def on_map(points):
    x, y, z = np.transpose(points)
    return np.degrees([np.arctan2(y, x), np.arcsin(z)])


figure, ax = plt.subplots(figsize=(9, 4.8), layout="constrained")
for label in range(3):
    ax.plot(*on_map(cities[clusters.labels_ == label]), "o", label=f"cluster {label + 1}")
ax.plot(*on_map(median), "k*", markersize=15, label="Fréchet median")
ax.set(xlabel="longitude (°)", ylabel="latitude (°)", xlim=(-180, 180), ylim=(-90, 90))
ax.legend(loc="lower left")
figure.savefig("cities.png", dpi=120)

# %% [markdown]
# ## Chains on a cluster
#
# Take the posterior of the cities' mean direction, under a von Mises-Fisher law of concentration
# 1.5. The draws for a seed are the same wherever the chains run. With worker processes, a script
# must keep this part under `if __name__ == "__main__"`; these workers are threads.

# %%
log_posterior = lambda direction: 1.5 * np.sum(cities @ direction)
options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
    draws = rs.sample(
        sphere, log_posterior, names=["x", "y", "z"], rng=0, executor=client.get_executor()
    )
print("Same as here:", np.array_equal(draws.points, rs.sample(sphere, log_posterior, rng=0).points))

# %% [markdown]
# ## On disk, and in ArviZ

# %%
draws.save("direction.nc")
print(rs.load("direction.nc"))
print(arviz.summary(arviz.from_netcdf("direction.nc")))

# %% [markdown]
# ## For your own problem
#
# - Point `Client` at your scheduler; its workers need riemstat installed.
# - For a long run add `checkpoint="run.checkpoint"`. After a crash, the same call resumes.
# - A file holds no code, so open draws on your own geometry with `rs.load(path, manifold=...)`.
