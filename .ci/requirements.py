"""Print the requirements, from pyproject.toml, for one end of the supported range."""

import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


def oldest() -> Iterator[str]:
    """Each dependency at exactly its lower bound."""
    for requirement in PROJECT["dependencies"]:
        if ">=" not in requirement:
            sys.exit(f"{requirement} has no lower bound")
        yield requirement.replace(">=", "==")


def newest(extra: str = "test") -> Iterator[str]:
    """An extra, without the extra `geomstats`, which holds NumPy back."""
    for requirement in PROJECT["optional-dependencies"][extra]:
        if not requirement.startswith("riemstat["):
            yield requirement
            continue
        for inner in requirement.removeprefix("riemstat[").removesuffix("]").split(","):
            if inner.strip() != "geomstats":
                yield from newest(inner.strip())


if __name__ == "__main__":
    print(*{"oldest": oldest, "newest": newest}[sys.argv[1]](), sep="\n")
