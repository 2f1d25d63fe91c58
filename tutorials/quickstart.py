"""The mean of real cities on the Earth's ellipsoid, a sample on it, and means of covariances."""

import logging

import matplotlib.pyplot as plt
import numpy as np
from arch.data import nasdaq, sp500
from geomstats.datasets.utils import load_cities

import riemstat as rs

logging.getLogger().setLevel(logging.WARNING)  # importing geomstats turns on every INFO message


class Earth(rs.LevelSet):
    axes = np.array([6378.137, 6378.137, 6356.752314])  # WGS84, in km

    def constraint(self, x):
        return np.sum((x / self.axes) ** 2) - 1


# Geodesics come from the constraint. geomstats gives each city's vertical, turned by 180°.
earth = Earth(shape=3)
verticals = load_cities()[0] * [-1, -1, 1]
cities = verticals * earth.axes**2 / np.linalg.norm(verticals * earth.axes, axis=1, keepdims=True)
mean = rs.frechet_mean(earth, cities)
x, y, z = mean.point / earth.axes**2
latitude, longitude = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
print(f"Mean of {len(cities)} large cities: {latitude:.2f}° N, {longitude:.2f}° E")
print(f"Root mean square distance from it: {np.sqrt(mean.variance):,.0f} km\n")


def log_density(x):  # a bump 800 km wide on each city
    return np.log(np.sum(np.exp(-np.sum((x - cities) ** 2, axis=1) / (2 * 800**2)) + 1e-3))


draws = rs.sample(earth, log_density, names=["x (km)", "y (km)", "z (km)"], thin=3, rng=0)
print(draws.summary().round(2).to_string(), "\n")

# One covariance matrix for each month of daily returns, in percent.
prices = sp500.load()[["Adj Close"]].assign(nasdaq=nasdaq.load()["Adj Close"])
returns = 100 * np.log(prices).diff().dropna()
covariances = [month.cov() for _, month in returns.resample("MS")]
print(f"Mean of {len(covariances)} monthly covariances, S&P 500 and NASDAQ")
for metric in ("affine-invariant", "euclidean"):
    print(metric, rs.frechet_mean(rs.SPD(2, metric), covariances).point.round(3), sep="\n")

ax = plt.figure(figsize=(8, 7), layout="constrained").add_subplot(projection="3d")
draws.plot_surface(ax=ax)
ax.scatter(
    *mean.point, color="red", marker="*", s=250, zorder=9, label="Fréchet mean of the cities"
)
ax.view_init(30, longitude)
ax.legend()
plt.savefig("quickstart.png", dpi=120)
print("\nSaved quickstart.png")
