"""NIST's Statistical Reference Datasets for nonlinear regression: the models, and a reader."""

import re
from typing import NamedTuple

import numpy as np


def _rise(x, a, b):
    return a * (1 - np.exp(-b * x))


def _chwirut(x, a, b, c):
    return np.exp(-a * x) / (b + c * x)


def _lanczos(x, a, b, c, d, e, f):
    return a * np.exp(-b * x) + c * np.exp(-d * x) + e * np.exp(-f * x)


def _gauss(x, a, b, c, d, e, f, g, h):
    peaks = c * np.exp(-((x - d) ** 2) / e**2) + f * np.exp(-((x - g) ** 2) / h**2)
    return a * np.exp(-b * x) + peaks


def _cubics(x, a, b, c, d, e, f, g):
    return (a + b * x + c * x**2 + d * x**3) / (1 + e * x + f * x**2 + g * x**3)


def _enso(x, a, b, c, d, e, f, g, h, i):
    def wave(period, even, odd):
        return even * np.cos(2 * np.pi * x / period) + odd * np.sin(2 * np.pi * x / period)

    return a + wave(12, b, c) + wave(d, e, f) + wave(g, h, i)


MODELS = {
    "Bennett5": lambda x, a, b, c: a * (b + x) ** (-1 / c),
    "BoxBOD": _rise,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda x, a, b: a * x**b,
    "ENSO": _enso,
    "Eckerle4": lambda x, a, b, c: a / b * np.exp(-0.5 * ((x - c) / b) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _cubics,
    "Kirby2": lambda x, a, b, c, d, e: (a + b * x + c * x**2) / (1 + d * x + e * x**2),
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda x, a, b, c, d: a * (x**2 + x * b) / (x**2 + x * c + d),
    "MGH10": lambda x, a, b, c: a * np.exp(b / (x + c)),
    "MGH17": lambda x, a, b, c, d, e: a + b * np.exp(-x * d) + c * np.exp(-x * e),
    "Misra1a": _rise,
    "Misra1b": lambda x, a, b: a * (1 - (1 + b * x / 2) ** -2),
    "Misra1c": lambda x, a, b: a * (1 - (1 + 2 * b * x) ** -0.5),
    "Misra1d": lambda x, a, b: a * b * x / (1 + b * x),
    "Nelson": lambda x, a, b, c: a - b * x[0] * np.exp(-c * x[1]),
    "Rat42": lambda x, a, b, c: a / (1 + np.exp(b - c * x)),
    "Rat43": lambda x, a, b, c, d: a / (1 + np.exp(b - c * x)) ** (1 / d),
    "Roszman1": lambda x, a, b, c, d: a - b * x - np.arctan(c / (x - d)) / np.pi,
    "Thurber": _cubics,
}


class Problem(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    estimate: np.ndarray
    standard_errors: np.ndarray


def read(data_dir, name):
    lines = (data_dir / "nist_strd" / f"{name}.dat").read_text().splitlines()
    table = np.loadtxt([line.split("=")[1] for line in lines if re.match(r"\s*b\d+\s*=", line)])
    y, *x = np.loadtxt(lines[60:]).T
    y = np.log(y) if name == "Nelson" else y
    return Problem(np.squeeze(x), y, table[:, :2].T, table[:, 2], table[:, 3])


def digits(values, certified):
    """The fewest correct digits among the values; NIST certifies eleven."""
    error = np.max(np.abs(values / certified - 1))
    return float(np.clip(-np.log10(error + 1e-11), 0, 11)) if np.isfinite(error) else 0.0
