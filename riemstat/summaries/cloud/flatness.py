"""Whether a cloud is flat, judged in a way that does not depend on the coordinates' units."""

import numpy as np

from riemstat.summaries.cloud.clusters import without_clusters
from riemstat.summaries.cloud.nodes import Nodes, row_dots
from riemstat.summaries.cloud.standardized import Span, find_span, quadratic_terms

_PROBES = 60
_MAX_ROWS, _MAX_RANK = 4000, 40
_UNEXPLAINED = 0.1
_FEWEST_SPARE_ROWS = 30  # beyond a regression's terms
_THIN = 0.15  # a patch's least width, over its greatest


def flat_span(nodes: Nodes) -> Span | None:
    """The cloud's span, if the manifold is that same flat space where the cloud lies."""
    manifold = nodes.manifold
    if manifold is None or not nodes.has_chords or nodes.embedded is not nodes.points:
        return None
    span = find_span(nodes)
    # Few points, or a plane curve on a curved surface, can span as few dimensions by accident.
    if len(span.axes) != manifold.dim or len(nodes) < 2 * manifold.dim + 2:
        return None
    midpoints = (nodes.points[:: 1 + len(nodes) // 8] + nodes.mean) / 2
    inside = manifold.belongs(nodes.shaped(np.vstack([nodes.mean, midpoints])))
    return span if inside.all() and not lies_on_surface(span) else None


def lies_on_surface(span: Span) -> bool:
    """Whether the cloud keeps to a curved surface within its span."""
    scores = span.scores[:: 1 + len(span.scores) // _MAX_ROWS]
    if not 1 < scores.shape[1] <= _MAX_RANK:
        return False
    scores = scores - scores.mean(axis=0)
    # Whitened, a cloud of strongly correlated coordinates does not pass for a surface.
    white = np.linalg.svd(scores, full_matrices=False)[0] * np.sqrt(len(scores))
    white = white[without_clusters(white)]
    return _last_axis_is_quadratic(white) or _patches_are_thin(white)


def _last_axis_is_quadratic(white: np.ndarray) -> bool:
    """This finds a gentle bend in many dimensions, where no point has close neighbours."""
    terms, last = quadratic_terms(white[:, :-1]), white[:, -1]
    if (spare := len(terms) - terms.shape[1]) < _FEWEST_SPARE_ROWS:
        return False
    # A bend can have a few outliers' squares explain the sum, so the typical row is judged.
    errors = last - terms @ np.linalg.lstsq(terms.T @ terms, terms.T @ last)[0]
    typical = np.median((last - np.median(last)) ** 2)
    return bool(np.median(errors**2) * len(terms) / spare < _UNEXPLAINED * typical)


def _patches_are_thin(white: np.ndarray) -> bool:
    size = 4 * white.shape[1] + 4
    if len(white) < 4 * size:
        return False
    probes = white[:: max(1, len(white) // _PROBES)]
    near = np.argpartition(row_dots(white, white) - 2 * probes @ white.T, size, axis=1)[:, :size]
    patches = white[near] - white[near].mean(axis=1, keepdims=True)
    widths = np.linalg.svd(patches, compute_uv=False)
    return bool(np.median(widths[:, -1] - _THIN * widths[:, 0]) < 0)
