"""What a geometry declares about itself, because no algorithm can work it out."""

from typing import NamedTuple


class Properties(NamedTuple):
    """The declared properties that hold for a manifold. False also stands for unknown."""

    is_flat: bool = False
    has_unique_means: bool = False
    has_no_cut_locus: bool = False
    has_infinite_volume: bool = False
    has_ambient_metric: bool = False
    embeds_isometrically: bool = False
    has_coarea_measure: bool = False
    has_costly_solvers: bool = False
    has_lebesgue_measure: bool = False
