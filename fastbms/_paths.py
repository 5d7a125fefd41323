"""The one way in for every path that a user gives."""

import os
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]


def expanded(path: PathLike) -> str:
    """``path`` with a leading ``~`` spelled out, as a shell would."""
    return os.path.expanduser(os.fsdecode(path))


def absolute(path: PathLike) -> str:
    """A path that names the same file from any working folder."""
    # abspath would cancel "link/.." without following the link.
    whole = os.path.join(os.getcwd(), expanded(path))
    return os.path.realpath(whole) if os.pardir in whole.split(os.sep) else os.path.abspath(whole)
