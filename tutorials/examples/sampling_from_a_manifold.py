"""Three illustrations from Diaconis, Holmes and Shahshahani, "Sampling from a manifold".

Saves torus.png, gamma_chart.png and local_chain.png in the current folder.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.distance import cdist

import riemstat as rs

rng = np.random.default_rng(0)
MAJOR, MINOR = 1.0, 0.9
torus = rs.Torus(MAJOR, MINOR)


def on_torus(tube, axis):
    radius = MAJOR + MINOR * np.cos(tube)
    return np.column_stack([radius * np.cos(axis), radius * np.sin(axis), MINOR * np.sin(tube)])


def plot_tube_angles(ax, angles):
    ax.hist(angles, np.linspace(0, 2 * np.pi, 25), density=True, color="0.75", label="draws")
    grid = np.linspace(0, 2 * np.pi, 200)
    ax.plot(grid, (1 + MINOR / MAJOR * np.cos(grid)) / (2 * np.pi), "C3", label="area measure")
    ax.set(xlabel="angle around the tube (radians)", ylabel="density", ylim=(0, 0.38))
    ax.legend(frameon=False, loc="upper center")


# Example 1A. Uniform angles crowd the inside of the ring, where there is little area.
figure, axes = plt.subplots(2, 2, figsize=(9, 8), layout="constrained")
clouds = {
    "uniform angles": on_torus(*rng.uniform(0, 2 * np.pi, (2, 5000))),
    "uniform on the surface": torus.random_point(5000, rng=rng),
}
for (title, points), (above, below) in zip(clouds.items(), axes.T):
    above.scatter(*points[:, :2].T, s=3, linewidths=0)
    above.set(title=f"{title}, from above", xlabel="x", ylabel="y", aspect="equal")
    plot_tube_angles(below, torus.to_coords(points)[:, 0])
figure.savefig("torus.png", dpi=120)

# Section 2.2. Metropolis in the chart of the Gamma fibre, whose target is the area density.
fibre = rs.GammaFibre(4, total=10, log_product=np.log(24))


def chart_density(coords):
    rest = 10 - coords.sum(axis=1)
    inside = (coords > 0).all(axis=1) & (rest > 0) & (coords.prod(axis=1) * rest**2 > 4 * 24)
    density = np.zeros(len(coords))
    density[inside] = fibre.area_density(fibre.from_coords(coords[inside]))
    return density


coords = np.tile([3.0, 4.0], (100, 1))  # a hundred chains side by side
density, visited = chart_density(coords), []
for _ in range(3000):
    proposed = coords + rng.uniform(-1, 1, coords.shape)
    new_density = chart_density(proposed)
    accepted = rng.uniform(size=len(coords)) * density < new_density
    coords = np.where(accepted[:, None], proposed, coords)
    density = np.where(accepted, new_density, density)
    visited.append(coords)
samplers = {
    "Metropolis in the chart": fibre.from_coords(np.concatenate(visited[500:])),
    "Gibbs": np.asarray(rs.sample(fibre, method="gibbs", draws=25_000, rng=rng)),
}
figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for name, points in samplers.items():
    print(f"{name}: mean of the largest value {points.max(axis=1).mean():.3f} (exactly 4.072)")
    for ax, values in zip(axes, (points[:, 2], points.max(axis=1))):
        edges = np.linspace(np.floor(values.min()), 5, 41)
        ax.hist(values, edges, density=True, histtype="step", linewidth=1.5, label=name)
axes[0].set(xlabel="third value", ylabel="density")
axes[1].set(xlabel="largest value", ylabel="density")
axes[0].legend(frameon=False)
figure.suptitle("The area measure on four values with sum 10 and product 24")
figure.savefig("gamma_chart.png", dpi=120)

# Example 3C. Drawing by area from a ball around the present point favours the points whose ball
# holds most area. Accepting with the ratio of the two balls' areas repairs it.
tube, axis = (part.ravel() for part in (np.mgrid[:48, :48] + 0.5) * np.pi / 24)
cells = on_torus(tube, axis)
areas = (cdist(cells, cells) < 1.5) * torus.area_density(cells)
ball_areas, cumulative = areas.sum(axis=1), areas.cumsum(axis=1)
figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for ax, is_repaired in zip(axes, (False, True)):
    at, path = 0, []
    for level, coin in rng.uniform(size=(100_000, 2)):
        to = np.searchsorted(cumulative[at], level * cumulative[at, -1])
        if not is_repaired or coin < ball_areas[at] / ball_areas[to]:
            at = to
        path.append(at)
    title = "with the Metropolis test" if is_repaired else "local draws alone"
    print(f"{title}: mean cosine of the angle {np.cos(tube[path]).mean():.3f} (exactly 0.450)")
    plot_tube_angles(ax, tube[path])
    ax.set_title(title)
figure.savefig("local_chain.png", dpi=120)
