"""Where in the user's code an operation is, and what surrounds it there."""

import dis
import functools
import sys
import types
from collections.abc import Mapping

LIBRARIES = frozenset(
    {"numpy", "scipy", "jax", "jaxlib", "autograd", "riemstat", "geomstats", "pandas"}
    | sys.stdlib_module_names
) - {"__main__"}

# The instruction at which each of the user's frames stands, the innermost first.
Site = tuple[tuple[types.CodeType, int], ...]


def package_of(thing: object) -> str:
    """Return the top-level package that defines a module, class or function."""
    name = (
        thing.__name__ if isinstance(thing, types.ModuleType) else getattr(thing, "__module__", "")
    )
    return (name or "").partition(".")[0]


def package_of_globals(names: Mapping[str, object]) -> str:
    """Return the top-level package of a frame's or a function's code, whatever it wraps."""
    return str(names.get("__name__", "")).partition(".")[0]


def site_below(root: types.FrameType | None) -> Site:
    """Return the user's frames between here and `root`. geomstats' code counts as a user's."""
    found, frame = [], sys._getframe(1)
    while frame is not root and frame.f_back is not None:
        package = package_of_globals(frame.f_globals)
        if package not in LIBRARIES or package == "geomstats":
            found.append((frame.f_code, frame.f_lasti))
        frame = frame.f_back
    return tuple(found)


def line_of(code: types.CodeType, offset: int) -> tuple[str, int]:
    """Return the file and the line of an instruction."""
    lines = (line for start, end, line in code.co_lines() if start <= offset < end)
    return code.co_filename, next(lines, None) or code.co_firstlineno


def enclosing_loop(site: Site) -> Site:
    """Return the head of the outermost `for` loop around a site, or else the site."""
    for code, offset in reversed(site):
        for step in dis.get_instructions(code):
            if step.opname == "FOR_ITER" and step.offset <= offset < step.argval:
                return ((code, step.offset),)
    return site


def is_in_try(site: Site) -> bool:
    """Tell whether the user's code would handle an exception that was raised at this site."""
    return any(_is_handled(code, offset) for code, offset in site)


@functools.lru_cache(maxsize=4096)
def _is_handled(code: types.CodeType, offset: int) -> bool:
    bytecode = dis.Bytecode(code)
    table = bytecode.exception_entries  # type: ignore[attr-defined]
    for _ in table:  # from each handler on to the one around it
        entry = next((each for each in table if each.start <= offset < each.end), None)
        if entry is None:
            break
        offset = entry.target
        first, second, *_ = [*(step.opname for step in bytecode if step.offset >= offset), ""]
        is_with = second == "WITH_EXCEPT_START" and "suppress" not in code.co_names
        if first == "PUSH_EXC_INFO" and not is_with:
            return True
    return False
