"""What a caller may decide about warm-up, and the schedule of windows that follows from it."""

import dataclasses

import numpy as np

# A window can widen S only as far as the chain has travelled, so very unequal scales need many.
WINDOW_SHARES = (0.02, 0.035, 0.05, 0.07, 0.09, 0.12, 0.15, 0.19, 0.25, 0.33, 0.5, 0.85)
_SHORTEST_WINDOW = 12


@dataclasses.dataclass(frozen=True, eq=False)
class Adaptation:
    """The settings of a chain's warm-up.

    Attributes
    ----------
    warmup : int
        The number of iterations.
    fixed_step : float, optional
        Turns all tuning off.
    initial_scale : ndarray, shape (size, size), optional
        A square root of the target's covariance, if that is roughly known.
    window_shares : tuple of float
        The shares of warm-up after which the chain is retuned. The rest tunes the step alone.
    most_trajectories : int, optional
        A cap on the moves in an iteration after warm-up, for a kernel that needs the gradient.
    most_gradient_free_moves : int
        After each move of such a kernel. So many are made only near an edge of the support.
    is_nearly_normal : bool
        Whether the positions fill a flat space of many dimensions, as an expansion's do.
    """

    warmup: int
    fixed_step: float | None = None
    initial_scale: np.ndarray | None = None
    window_shares: tuple[float, ...] = WINDOW_SHARES
    most_trajectories: int | None = None
    most_gradient_free_moves: int = 4
    is_nearly_normal: bool = False

    def window_ends(self) -> list[int]:
        """Return the iterations at which windows end. One that is too short joins the next."""
        ends = [0]
        for share in self.window_shares if self.fixed_step is None else ():
            if (end := int(share * self.warmup)) - ends[-1] >= _SHORTEST_WINDOW:
                ends.append(end)
        return [end for end in ends[1:] if self.warmup - end >= _SHORTEST_WINDOW]
