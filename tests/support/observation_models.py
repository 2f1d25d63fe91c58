"""Users' own noises."""

import numpy as np
from scipy.special import gammaln

import riemstat as rs


class Counts(rs.ObservationModel):
    """The hidden point is the log of a Poisson rate."""

    def log_density(self, observation, point):
        return observation * point[0] - np.exp(point[0]) - gammaln(observation + 1)

    def draw(self, point, rng):
        return rng.poisson(np.exp(point[0]))


class NoisySum(rs.ObservationModel):
    """Only a weighted sum of two coordinates is seen."""

    fitted, variance = ("variance",), 0.3

    def log_density(self, observation, point):
        error = observation - point[0] - 2 * point[1]
        return -(error**2 / self.variance + np.log(2 * np.pi * self.variance)) / 2

    def draw(self, point, rng):
        return rng.normal(point[0] + 2 * point[1], self.variance**0.5)


class Fisher(rs.ObservationModel):
    """The von Mises-Fisher law on the sphere."""

    fitted, kappa = ("kappa",), 20.0

    def log_density(self, observation, point):
        mass = 2 * np.pi * (1 - np.exp(-2 * self.kappa)) / self.kappa
        return self.kappa * (point @ observation - 1) - np.log(mass)

    def draw(self, point, rng):
        height = 1 + np.log1p(rng.random() * np.expm1(-2 * self.kappa)) / self.kappa
        side = np.cross(point, rng.standard_normal(3))
        return height * point + (1 - height**2) ** 0.5 * side / np.linalg.norm(side)
