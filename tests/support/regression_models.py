"""Two classic data sets, as printed in Bates and Watts (1988), and textbook models."""

import numpy as np

# Treloar (1974): reaction rates of an enzyme treated with puromycin.
CONCENTRATION = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2)
RATE = np.array([76.0, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200])

# Marske (1967): biochemical oxygen demand.
DAYS = np.array([1.0, 2, 3, 4, 5, 7])
DEMAND = np.array([8.3, 10.3, 19, 16, 15.6, 19.8])


def michaelis_menten(x, top, half):
    return top * x / (half + x)


def rise(t, limit, rate):
    return limit * (1 - np.exp(-rate * t))


def gompertz(x, top, lag, rate):
    return top * np.exp(-lag * np.exp(-rate * x))


def decay(x, size, rate, floor):
    return size * np.exp(-rate * x) + floor


def hill(dose, bottom, top, ed50, slope):
    return bottom + (top - bottom) / (1 + (ed50 / dose) ** slope)


# A dose-response experiment whose noise grows with the response.
DOSES = np.repeat(np.geomspace(0.03, 30, 8), 5)
HILL = np.array([1, 10, 1, 1.2])
RESPONSE = hill(DOSES, *HILL)
SPREAD = 0.12 + 1.04 * (RESPONSE - RESPONSE.min()) / np.ptp(RESPONSE)


def broken_line(x, start, slope, bend, knot):
    return start + slope * x + bend * np.maximum(x - knot, 0)


def growing_wave(theta):
    """The example of Pázman's Appendix B."""
    i = np.arange(1.0, 5)
    return np.exp(i * theta[0]) * np.sin(i * theta[1])
