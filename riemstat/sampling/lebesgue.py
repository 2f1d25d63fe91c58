"""Densities against the textbooks' measure, turned into densities against area."""

import dataclasses
import math

import jax
from jax import Array

from riemstat.errors import InputError, InputWarning, _warn
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import compile_geometry, overrides, properties_of
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.product import Product, simple_factors
from riemstat.sampling.target import LogDensity


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AgainstArea:
    """log p − Σ log `area_density`, over the factors on which p is against `to_coords`."""

    density: LogDensity | None
    factors: tuple[CompiledGeometry, ...]
    starts: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def __call__(self, point: Array) -> Array:
        total = jax.numpy.zeros(()) if self.density is None else self.density(point)
        for factor, start in zip(self.factors, self.starts):
            part = point.ravel()[start : start + factor.size].reshape(factor.shape)
            total -= factor.log_area_density(part)
        return total


def against_area(manifold: Manifold, density: LogDensity | None) -> LogDensity | None:
    """Return the density against area of the law that has this one against Lebesgue measure."""
    found = {at.start: compile_geometry(factor) for factor, at in simple_factors(manifold)}
    kept = {
        start: factor
        for start, factor in found.items()
        if factor.properties.has_lebesgue_measure
        and (factor.codim or not factor.properties.has_ambient_metric)
    }
    return AgainstArea(density, tuple(kept.values()), tuple(kept)) if kept else density


def check_lebesgue(manifold: Manifold) -> None:
    """Speak up where measure="lebesgue" would be area, though the user may not think so."""
    factors = [factor for factor, _ in simple_factors(manifold)]
    if any(isinstance(factor, Product) for factor in factors):
        raise InputError(
            "measure='lebesgue' is found factor by factor, so it needs a Product that has no "
            "metric of its own. Give the metric to a factor, or leave it out."
        )
    if any(properties_of(factor).has_lebesgue_measure for factor in factors):
        return
    for factor in factors:
        is_open = factor.dim == math.prod(factor.shape) and not overrides(factor, "embed")
        if is_open and not properties_of(factor).has_ambient_metric:
            _warn(
                f"On {factor!r}, measure='lebesgue' is the area of its metric. For a density "
                "against its coordinates, give its class `has_lebesgue_measure = True`.",
                InputWarning,
            )
