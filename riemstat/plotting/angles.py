"""The angles of directions and rotations, in degrees."""

import warnings

import numpy as np

_TOLERANCE = 1e-5  # admits points that were stored in single precision
_ANGLES: dict[tuple[int, ...], tuple[str, ...]] = {
    (2,): ("angle",),
    (3,): ("latitude", "longitude"),
    (2, 2): ("angle",),
    (3, 3): ("yaw", "pitch", "roll"),
}
PERIODIC = frozenset({"angle", "longitude", "yaw", "roll"})  # the others end at ±90°


def angle_names(points: np.ndarray) -> tuple[str, ...]:
    """Name the angles of points of shape (paths, times, *shape); most kinds of point have none."""
    shape = points.shape[2:]
    if shape not in _ANGLES:
        return ()
    known = points[~np.isnan(points).any(axis=tuple(range(2, points.ndim)))]
    if not len(known) or np.abs(known).max() > 1 + _TOLERANCE:
        return ()
    if len(shape) == 1:
        suits = _is_near(np.linalg.norm(known, axis=-1), 1.0)
    else:
        identity = np.eye(shape[0])
        suits = (
            _is_near(known.mT @ known, identity)
            and bool(np.all(np.linalg.det(known) > 0))
            and not _is_near(known, identity)  # the one rotation that is also a covariance
        )
    return _ANGLES[shape] if suits else ()


def angles(points: np.ndarray) -> dict[str, np.ndarray]:
    """Return the principal values of the angles of points of shape (paths, times, *shape)."""
    shape = points.shape[2:]
    if shape == (3, 3):
        found = list(np.moveaxis(_yaw_pitch_roll(points), -1, 0))
    elif shape == (3,):
        found = list(latitude_longitude(points))
    else:
        # A rotation's first column is where it takes the x axis.
        x, y = np.moveaxis(points if shape == (2,) else points[..., 0], -1, 0)
        found = [np.degrees(np.arctan2(y, x))]
    return dict(zip(_ANGLES[shape], found))


def latitude_longitude(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take z to be north, and x to lie on the prime meridian."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def circular_mean(values: np.ndarray, period: float) -> np.ndarray:
    """Average angles of shape (paths, times) over the paths, continuously in time."""
    mean = np.angle(np.nansum(np.exp(2j * np.pi / period * values), axis=0)) * period / (2 * np.pi)
    known = ~np.isnan(values).all(axis=0)
    mean[known], mean[~known] = np.unwrap(mean[known], period=period), np.nan
    return mean


def unwrap_about(values: np.ndarray, centre: np.ndarray | float, period: float) -> np.ndarray:
    """Add whole turns to each angle, to bring it within half a turn of the centre."""
    return values - period * np.round((values - centre) / period)


def _is_near(values: np.ndarray, target: np.ndarray | float) -> bool:
    return bool(np.abs(values - target).max() <= _TOLERANCE)


def _yaw_pitch_roll(matrices: np.ndarray) -> np.ndarray:
    from scipy.spatial.transform import Rotation

    found = np.full((*matrices.shape[:-2], 3), np.nan)
    with np.errstate(invalid="ignore"):
        known = np.isfinite(matrices).all(axis=(-2, -1)) & (np.linalg.det(matrices) > 0)
    if known.any():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Gimbal lock")  # the roll is then taken to be zero
            found[known] = Rotation.from_matrix(matrices[known]).as_euler("ZYX", degrees=True)
    return found
