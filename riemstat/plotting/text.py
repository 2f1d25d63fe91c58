"""How users' text goes into a figure."""

from typing import Any

# Keyword arguments for any matplotlib text: "$" and "_" in a name are not mathematics.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
