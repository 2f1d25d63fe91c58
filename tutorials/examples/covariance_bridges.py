"""Brownian bridges between two covariance matrices near the edge of the cone, under three metrics.

After figure 2 of Bui, Pokern and Dellaportas, "Inference for partially observed Riemannian
Ornstein-Uhlenbeck diffusions of covariance matrices". Figures are saved to the current folder.
"""

import warnings

import matplotlib.pyplot as plt

import riemstat as rs

start, end = [[2, 1.999], [1.999, 2]], [[3, 2.435], [2.435, 2]]
model = rs.OrnsteinUhlenbeck(rs.SPD(2), theta=0, sigma2=1)
figure, axes = plt.subplots(
    1, 3, figsize=(15, 5), subplot_kw={"projection": "3d"}, layout="constrained"
)
for ax, metric in zip(axes, ("euclidean", "log-euclidean", "affine-invariant")):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* paths leave")  # which is what the figures show
        bridges = model.with_metric(metric).bridge(start, end, 0.1, paths=200, rng=0)
    print(f"{metric}: {bridges}")
    over_time = bridges.plot()
    over_time.suptitle(f"Bridges under the {metric} metric")
    over_time.savefig(f"bridges_{metric}.png")
    bridges.plot_cone(ax=ax)
    ax.set_title(metric)
figure.savefig("bridges_in_the_cone.png")
rs.plot_geodesics([[4, 1.8], [1.8, 1]], [[1, -1.2], [-1.2, 2]]).savefig("geodesics.png")
