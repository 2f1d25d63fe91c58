"""The example of Pázman's Appendix B: its density, its curvature, and where its rank is lost.

Pázman, "Probability distribution of the multivariate nonlinear least squares estimates" (1984).
"""

import matplotlib.pyplot as plt
import numpy as np

import riemstat as rs


def wave(x, growth, frequency):
    return np.exp(growth * x) * np.sin(frequency * x)


surface = rs.MeanValueSurface.from_curve(wave, [1, 2, 3, 4])
print("On the paper's domain:", rs.regularity(surface, [(0, 10), (0, 2 * np.pi)]), sep="\n")
print("\nAround (0.8, 1):", rs.regularity(surface, [(0.6, 1), (0.85, 1.15)]), sep="\n")


def grid(growths, frequencies):
    return np.stack(np.meshgrid(growths, frequencies), axis=-1)


figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
whole = grid(np.linspace(0, 1, 60), np.linspace(0.05, 6.23, 200))
radii = np.log10(surface.radius_of_curvature(whole))
filled = left.contourf(whole[..., 0], whole[..., 1], radii, 14)
figure.colorbar(filled, label="log₁₀ of the radius, in standard deviations")
left.set(xlabel="growth", ylabel="frequency", title="Least radius of curvature")

truth = [0.3, 2.0]
near = grid(np.linspace(-0.2, 0.6, 200), np.linspace(1.6, 2.4, 200))
for corrected, colour, style in [(True, "C0", "solid"), (False, "C1", "dashed")]:
    density = rs.estimator_density(surface, near, truth, corrected=corrected)
    right.contour(
        near[..., 0], near[..., 1], density, [0.3, 1, 3, 10], colors=colour, linestyles=style
    )
    label = "corrected" if corrected else "equation (9) as printed"
    right.plot([], [], color=colour, linestyle=style, label=label)
right.plot(*truth, "k+", label="truth")
right.set(xlabel="growth", ylabel="frequency", title="Density of the estimate: 0.3, 1, 3 and 10")
right.legend(frameon=False, loc="upper left")
figure.savefig("regression_pazman.png", dpi=150)
