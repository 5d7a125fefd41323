"""Quote users' text within our messages, and issue warnings. Nothing heavy is imported here."""

import difflib
import inspect
import warnings
from collections.abc import Iterable

_LONGEST_QUOTE = 60
_LONGEST_NAME = 100
_MOST_LISTED = 8
# The share of two names' letters that must agree, for one to count as a misspelling of the other.
_NEAR = 0.7


class VoxelWarning(RuntimeWarning):
    """Some voxels with finite data have no valid result, or did not converge."""


def warn(message: str, category: type[Warning] = VoxelWarning) -> None:
    """Warn at the line of the nearest caller outside the package."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("fastbms."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def printable(text: str) -> str:
    """``text`` with control characters spelled out, so that a terminal shows it as it is."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def quoted(text: object) -> str:
    """The repr of a name or cell, cut short if it is long."""
    if isinstance(text, str) and len(text) > _LONGEST_QUOTE:
        return f"{text[:_LONGEST_QUOTE]!r}..."
    return repr(text)


def listed(items: Iterable[object], most: int = _MOST_LISTED) -> str:
    """The first few items in brackets, and how many more there are."""
    everything = list(items)
    shown = ", ".join(map(quoted, everything[:most]))
    more = len(everything) - most
    return f"[{shown}, and {more:,} more]" if more > 0 else f"[{shown}]"


def shortened(name: object) -> str:
    """Return a name as a table shows it: printable, and cut short if it is long."""
    text = str(name)
    return printable(text if len(text) <= _LONGEST_NAME else f"{text[:_LONGEST_NAME]}...")


def nearest(name: str, valid: Iterable[str]) -> str:
    """Return the end of a message about a mistyped name.

    It suggests a similar valid name, or else lists the valid names if they are few.
    """
    by_folded = {known.casefold(): known for known in valid}
    if close := difflib.get_close_matches(name.casefold(), by_folded, 1, _NEAR):
        return f"; the nearest is {quoted(by_folded[close[0]])}"
    is_few = 0 < len(by_folded) <= _MOST_LISTED
    return f"; there are {listed(sorted(by_folded.values()))}" if is_few else ""


def counted(count: int, things: str) -> str:
    """A number with its noun, which is given in the plural."""
    singular = "vertex" if things == "vertices" else things.removesuffix("s")
    return f"{count:,} {singular if count == 1 else things}"
