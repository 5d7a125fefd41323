"""Users' names as parts of file names, which must stay in the folder on any system."""

import re
import unicodedata
from collections.abc import Iterable

from ..._arrays.messages import quoted

MAP_ENDING, DESIGN_ENDING = "_cvlme", "_design.tsv"
AVERAGE_ENDING = "_average"
# Without the models' ending, so that it takes no model's name, and no glob takes it for a model.
BASELINE = "baseline"
_LONGEST_NAME = 150
# Windows takes these for devices, with any extension, and drops a last dot or space.
_NOT_ON_WINDOWS = re.compile(r"^(con|prn|aux|nul|(com|lpt)[0-9]) *(\.|$)|[. ]$", re.IGNORECASE)


def baseline_of_set(position: int) -> str:
    """The map of the nuisance with one set of the models' own confounds."""
    return f"{BASELINE}_{position + 1}"


def is_baseline(stem: str) -> bool:
    return bool(re.fullmatch(rf"{BASELINE}(_[0-9]+)?", stem))


def require_file_names(names: Iterable[object], kind: str, suffix: str = "") -> None:
    """Each name, followed by ``suffix``, will name a file or folder."""
    seen: dict[str, str] = {}
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"a {kind} name must be text; got {name!r}")
        unsafe = re.search(r'[/\\:*?"<>|]|^\.|^\s*$', name) or not name.isprintable()
        if unsafe or len(name.encode()) > _LONGEST_NAME:
            raise ValueError(
                f"the {kind} name {quoted(name)} cannot be part of a file name: use up to "
                f'{_LONGEST_NAME} bytes, no leading dot, and none of / \\ : * ? " < > |'
            )
        if _NOT_ON_WINDOWS.search(name + suffix):
            raise ValueError(
                f"the {kind} name {name!r} cannot be part of a file name on Windows, which "
                "reserves names such as CON and NUL, and drops a last dot or space; rename it"
            )
        if (key := unicodedata.normalize("NFC", name).casefold()) in seen:
            raise ValueError(f"the {kind} names {seen[key]!r} and {name!r} would share a file")
        seen[key] = name
