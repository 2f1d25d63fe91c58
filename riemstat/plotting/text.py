"""How users' text goes into a figure."""

from collections.abc import Iterable, Sequence
from typing import Any

# Keyword arguments for any matplotlib text: "$" and "_" in a name are not mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def literal_legend(owner: Any, lines: Sequence[Any], labels: Iterable[str], **options: Any) -> None:
    """Give axes or a figure a legend. It would drop a label that begins with "_", if passed one."""
    legend = owner.legend(lines, ["."] * len(lines), frameon=False, **options)
    for text, label in zip(legend.get_texts(), labels):
        text.set(text=label, **LITERAL)
