"""What the open convex sets share."""

from collections.abc import Iterator, Mapping

import jax
import numpy as np

from riemstat.errors import InputError
from riemstat.geometry.compiler import compile_geometry, held_metric
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.metric import Metric
from riemstat.geometry.sampling_coordinates import coordinates_of
from riemstat.geometry.signatures import Array

_DECADES = 10  # on either side of 1, over which a cone is searched


class ConvexSet(Manifold, jax=True):
    """An open convex set, whose `sampling_coordinates` take it onto all of flat space."""

    has_lebesgue_measure = True
    _is_cone = False

    def retraction(self, tangent_vec: Array, base_point: Array) -> Array:
        """Step straight in the sampling coordinates, and so never past the edge."""
        chart = coordinates_of(compile_geometry(self))
        position, step = jax.jvp(chart.from_point, (base_point,), (tangent_vec,))
        return chart.to_point(position + step)

    def trial_points(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        for count, decades in ((16, 0), (256, _DECADES * self._is_cone)):
            points = self.draw_points(rng, count)
            scales = 10.0 ** rng.uniform(-decades, decades, (len(points), 1))
            yield scales * points.reshape(len(points), -1)


def metric_called(metric: object, metrics: Mapping[str, type[Metric]]) -> object:
    """Return the metric that a space knows by this name, and anything but a name as it is.

    Each space calls this from an `as_metric` of its own, since a metric's closed forms hold for the
    points of the class that takes it.
    """
    if type(metric) is not str:
        return metric
    if metric not in metrics:
        raise InputError(
            f"`metric` must be one of {', '.join(map(repr, metrics))}, or an instance of a "
            f"subclass of rs.Metric, not {metric!r}."
        )
    return metrics[metric]()


def name_of_metric(manifold: Manifold, metrics: Mapping[str, type[Metric]]) -> str | None:
    """Return the name of the metric that a space holds; None if that is a user's."""
    held = held_metric(manifold)
    return next((name for name, kind in metrics.items() if type(held) is kind), None)


def describe_with_metric(manifold: Manifold, metrics: Mapping[str, type[Metric]]) -> str:
    """Return the `repr` of a space that is made from a size and a metric."""
    metric = name_of_metric(manifold, metrics) or held_metric(manifold)
    return f"{type(manifold).__name__}({manifold.shape[0]}, {metric!r})"
