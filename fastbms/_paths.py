"""Expand and read the paths that users give, and explain files that were never fetched."""

import os
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

# How git-annex and Git LFS begin the small file that stands for one they have not fetched.
_POINTERS = b"/annex/objects/", b"version https://git-lfs"
_LONGEST_POINTER = 1024


def expanded(path: PathLike) -> str:
    """Spell out a leading ``~``, as a shell would."""
    return os.path.expanduser(os.fsdecode(path))


def absolute(path: PathLike) -> str:
    """Return a path that names the same file from any working folder."""
    # abspath would cancel "link/.." without following the link.
    whole = os.path.join(os.getcwd(), expanded(path))
    return os.path.realpath(whole) if os.pardir in whole.split(os.sep) else os.path.abspath(whole)


def require_fetched(path: PathLike) -> None:
    """Refuse a broken link or a pointer file, as DataLad and Git LFS leave for absent content."""
    whole = expanded(path)
    remedy = "fetch it, as by datalad get"
    if os.path.islink(whole) and not os.path.exists(whole):
        raise FileNotFoundError(f"{os.fsdecode(path)} is a link without content; {remedy}")
    if os.path.isfile(whole) and os.path.getsize(whole) < _LONGEST_POINTER:
        with open(whole, "rb") as file:
            if file.read().startswith(_POINTERS):
                raise FileNotFoundError(
                    f"{os.fsdecode(path)} is a pointer without content; {remedy} or git lfs pull"
                )


def contents(path: PathLike, limit: int, kind: str) -> bytes:
    """Read a file of up to ``limit`` bytes. ``kind`` names such files in the error."""
    try:
        with open(expanded(path), "rb") as file:
            raw = file.read(limit + 1)
    except FileNotFoundError:
        require_fetched(path)
        raise
    if raw.startswith(_POINTERS):
        require_fetched(path)
    if len(raw) > limit:
        raise ValueError(f"it is larger than the limit for {kind}, {limit >> 20} MB")
    return raw
