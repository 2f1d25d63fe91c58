"""A centre and four measures of scale for a sample on a curved surface."""

import numpy as np
from numpy.typing import ArrayLike

from riemstat._engine.running.progress import progress_bar
from riemstat._validation import as_choice, as_count, require_memory
from riemstat.errors import ConvergenceError, CutLocusError, InputError
from riemstat.geometry.compiler import compile_geometry, properties_of
from riemstat.geometry.manifold import Manifold
from riemstat.results.names import Names
from riemstat.summaries.cloud.flatness import flat_span
from riemstat.summaries.cloud.graph import CloudGraph
from riemstat.summaries.cloud.nodes import Nodes, read_nodes, row_dots
from riemstat.summaries.cloud.offsets import GeodesicOffsets
from riemstat.summaries.cloud.point_cloud import PointCloud
from riemstat.summaries.cloud.shortest_paths import warn_of_rough_paths
from riemstat.summaries.scale.geodesics import exact_offsets, flat_offsets, graph_offsets
from riemstat.summaries.scale.graph_warnings import warn_of_graph_bias
from riemstat.summaries.scale.medoid import find_medoid
from riemstat.summaries.scale.result import Scale

_MAX_SOLVED_LOGS = 5000
_FEWEST_FOR_FOLDS = 200
_FOLDED_SHARE = 0.2  # of the paths


def scale(
    points: ArrayLike | PointCloud,
    *,
    manifold: Manifold | None = None,
    geodesics: str = "auto",
    delta: float | str | None = None,
    chains: int | None = None,
    names: Names = None,
    log_density: ArrayLike | None = None,
    max_searches: int | None = None,
    progress: bool | str = "auto",
) -> Scale:
    """Estimate the centre and the variance of a sample on a curved surface, in four ways.

    The estimators are those of Gallant, "Variance-covariance from a Metropolis chain on a curved,
    singular manifold"; all are in the points' own coordinates. Each is the average of v v′ over the
    points x, with x̄ their average and m their intrinsic mean:

    - V_EC: v = x − x̄.
    - V_IC: v = x − m.
    - V_ME: vⱼ = sign(xⱼ − mⱼ) ∫ abs(γⱼ′(t)) dt, along the geodesic γ from m to x.
    - V_MR: v = Log_m(x).

    Parameters
    ----------
    points : Draws, PointCloud or array_like, shape (N, *shape) or (chains, draws, *shape)
        A `PointCloud` brings its own graph, for full control of it.
    manifold : Manifold, optional
        By default that of the draws. Without one, the surface is learned from the points.
    geodesics : {"auto", "exact", "graph"}
        "exact" takes the manifold's own geodesics and the Fréchet mean. "graph" takes paths
        through the cloud, and a mean at or near the best of its points. "auto" takes "exact"
        where that is cheap or the graph would be no cheaper.
    delta : float or "smallest", optional
        Use Gallant's graph with this Δ; see `PointCloud`.
    chains : int, optional
        Says that the rows are this many chains of equal length, which sets the units of `delta`.
    names : sequence of str, or mapping, optional
        Names for the coordinates, as in `Draws`. By default a DataFrame's or the draws' own.
    log_density : array_like, shape (N,), optional
        Against the surface's area, for `Scale.mode` and `Scale.highest_density`. By default the
        draws' own.
    max_searches : int, optional
        The most shortest-path searches to spend on the graph's intrinsic mean.
    progress : bool or "auto"
        Whether to show a progress bar for the graph.

    Returns
    -------
    Scale

    Examples
    --------
    On three quarters of a circle, the path to a far point first rises and then falls:

    >>> import numpy as np
    >>> import riemstat as rs
    >>> angles = np.linspace(-0.75 * np.pi, 0.75 * np.pi, 301)
    >>> s = rs.scale(np.column_stack([np.cos(angles), np.sin(angles)]))
    >>> s.intrinsic_mean.round(2) + 0
    array([1., 0.])
    >>> s.sd("ic").round(2), s.sd("me").round(2)
    (array([0.89, 0.78]), array([0.89, 0.86]))
    """
    as_choice(geodesics, "geodesics", ("auto", "exact", "graph"))
    budget = None if max_searches is None else as_count(max_searches, "max_searches")
    given = isinstance(points, PointCloud)
    if given and any(option is not None for option in (manifold, delta, chains, names)):
        raise InputError(
            "`points` is a PointCloud, so pass `manifold`, `delta`, `chains` and `names` to it."
        )
    if isinstance(points, PointCloud):
        nodes = points.graph.nodes.with_log_density(log_density)
    else:
        nodes = read_nodes(points, manifold, chains=chains, names=names, log_density=log_density)
    size = nodes.points.shape[1]
    require_memory(40.0 * size**2, f"Four {size:,} × {size:,} matrices", "Use fewer coordinates.")

    if geodesics == "exact":
        if nodes.manifold is None:
            raise InputError("geodesics='exact' needs a `manifold`. Give one, or use 'graph'.")
        if delta is not None:
            raise InputError(
                "`delta` belongs to the graph. Leave it out, or use geodesics='graph'."
            )
    is_free = geodesics == "auto" and not given and delta is None
    may_be_exact = geodesics == "exact" or (is_free and nodes.manifold is not None)
    if may_be_exact and (span := flat_span(nodes)) is not None:
        return _estimate(flat_offsets(nodes, span))
    if geodesics == "exact":
        return _estimate(exact_offsets(nodes))
    if is_free and _exact_is_cheap(nodes) and not _is_folded(nodes):
        try:
            return _estimate(exact_offsets(nodes))
        except (ConvergenceError, CutLocusError):
            pass  # The graph needs no solver, and the result says that it was used.

    with progress_bar(2, progress, "graph") as bar:
        cloud = points if isinstance(points, PointCloud) else PointCloud(nodes, delta=delta)
        bar.set_description("intrinsic mean", refresh=False)
        bar.update()
        medoid = find_medoid(cloud.graph, budget, bar)
        bar.set_description("estimators", refresh=False)
        bar.update(bar.total - 1 - bar.n)
        offsets = graph_offsets(cloud.graph, medoid.paths)._replace(nodes=nodes)
        bar.update()
    warn_of_rough_paths(offsets.paths or medoid.paths)
    warn_of_graph_bias(cloud.graph, offsets)
    return _estimate(offsets, cloud, medoid.searches, medoid.gap)


def _exact_is_cheap(nodes: Nodes) -> bool:
    if nodes.manifold is None or properties_of(nodes.manifold).has_costly_solvers:
        return False
    # Without chords the graph itself calls the solver, once for each edge.
    solver_is_fine = len(nodes) <= _MAX_SOLVED_LOGS or not nodes.has_chords
    return compile_geometry(nodes.manifold).has_closed_form("log") or solver_is_fine


def _is_folded(nodes: Nodes) -> bool:
    """Across many folds a derived `log` is very slow, and the graph does well."""
    if (
        compile_geometry(nodes.given_manifold).has_closed_form("log")
        or not nodes.has_chords
        or len(nodes) < _FEWEST_FOR_FOLDS
    ):
        return False
    outermost = int(np.argmin(nodes.points[:, 0]))
    try:
        # From outside, a few long paths only go round to the far face, as on a plump ellipsoid.
        return CloudGraph(nodes, shorten=False).paths_from(outermost).is_folded(share=_FOLDED_SHARE)
    except InputError:  # the cloud is in pieces, which true geodesics can join
        return False


def _estimate(
    offsets: GeodesicOffsets, cloud: PointCloud | None = None, searches: int = 0, gap: float = 0.0
) -> Scale:
    nodes = offsets.nodes
    fixed = np.ptp(nodes.points, axis=0) == 0
    centre = np.where(fixed, nodes.points[0], offsets.centre)
    deviations = nodes.points - centre

    def second_moment(vectors: np.ndarray) -> np.ndarray:
        weighted = np.sqrt(nodes.weights)[:, None] * np.where(fixed, 0.0, vectors)
        return weighted.T @ weighted

    # A path that ends level with its start has still climbed, so the sign is never zero.
    signs = np.where(deviations < 0, -1, 1)
    signed_variation = signs * np.maximum(offsets.total_variation, np.abs(deviations))
    return Scale(
        extrinsic_mean=nodes.shaped(nodes.mean.copy()),
        intrinsic_mean=nodes.shaped(centre),
        ec=second_moment(nodes.points - nodes.mean),
        ic=second_moment(deviations),
        me=second_moment(signed_variation),
        mr=second_moment(offsets.chart @ offsets.frame),
        variance=float(nodes.weights @ row_dots(offsets.chart, offsets.chart)),
        labels=list(nodes.labels),
        dim=len(offsets.frame),
        geodesics="exact" if cloud is None else "graph",
        cloud=cloud,
        searches=searches,
        gap=gap,
        _offsets=offsets._replace(centre=centre.copy()),
    )
