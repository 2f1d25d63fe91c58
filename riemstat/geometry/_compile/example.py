"""A point at which to trace a manifold's methods, found by plain calls before any is traced."""

from collections.abc import Callable

import numpy as np

from riemstat._engine.callbacks import user_code
from riemstat._engine.tracing.trace import plain_call
from riemstat.geometry._compile.resolution import Resolution
from riemstat.geometry._compile.state import Space, state_of
from riemstat.geometry.derived.example_points import jitter, no_point_found


def find_example(
    manifold: Space,
    hint: np.ndarray | None,
    is_allowed: Callable[[np.ndarray], bool] = lambda _: True,
) -> np.ndarray:
    """Try the hint, and then the manifold's `trial_points`."""
    resolution = Resolution(manifold)

    def call(name: str, point: np.ndarray, otherwise: np.ndarray | bool) -> np.ndarray:
        if not resolution.is_numpy(name):
            return np.asarray(otherwise)
        return plain_call(resolution[name].bound(name), [point], name=name)

    def valid(guess: np.ndarray) -> np.ndarray | None:
        point = guess
        if (state_of(manifold).dim or 0) < guess.size:
            point = call("projection", call("embed", guess, guess), guess).reshape(guess.shape)
        inside = is_allowed(point) and all(
            call(name, point, True).all() for name in ("in_domain", "belongs")
        )
        return point if inside and np.isfinite(call("embed", point, point)).all() else None

    rng = np.random.default_rng(0)
    first_error = None
    hints = [] if hint is None else [jitter(hint, rng, 1e-3), hint]
    with user_code.running():
        for batch in [hints, *resolution["trial_points"].bound("trial_points")(rng)]:
            for guess in batch:
                try:
                    if (point := valid(np.reshape(guess, manifold.shape))) is not None:
                        return point
                except Exception as error:  # the user's code may not be defined there
                    first_error = first_error or error
    raise first_error or no_point_found(manifold)
