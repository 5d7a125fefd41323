"""The JSON record of how a folder's results were made."""

import hashlib
import json
import os
import platform
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias, TypedDict

import numpy as np

from ... import __version__
from ..._arrays.checks import floats
from ..._options import as_flag, spelled
from ..._paths import absolute
from .._readers.images import Image
from .._readers.records import Records
from .._readers.regressors import TableLike
from .._readers.series import Series

FORMAT_VERSION = 2
COMMANDS = "cvlme", "group", "recovery"
Command: TypeAlias = Literal["cvlme", "group", "recovery"]
Record: TypeAlias = dict[str, Any]  # parsed JSON; docs/outputs.md lists its keys

_LIBRARIES = "numpy", "scipy", "numba", "nibabel", "pandas"
_KINDS = {"format_version": int, "inputs": dict, "settings": dict, "results": dict, "outputs": list}


class Input(TypedDict):
    path: str | None
    sha256: str


class SubjectState(NamedTuple):
    name: str
    status: str
    record: Record  # of its first level; empty if there is none
    notes: Sequence[str] = ()


def describe_input(given: Image | Records | TableLike) -> Input:
    """The path, if there is one, and a digest of the contents."""
    digest, files = hashlib.sha256(), []
    if isinstance(given, Image):
        files = given.files
        if not files:
            shape = (*given.source.shape, 1, 1)[:3]
            digest.update(given.source.affine.tobytes() + repr((shape, given.dtype)).encode())
            for chunk in given.chunks():
                digest.update(chunk.tobytes())
        if isinstance(given, Series):  # one file may hold several runs
            digest.update(given.picks().tobytes())
    elif isinstance(given, Records):
        files = [absolute(given.path)]
    elif isinstance(given, str | os.PathLike):
        files = [absolute(given)]
    else:
        digest.update(repr((list(getattr(given, "columns", ())), np.shape(given))).encode())
        digest.update(floats(given, "a table").tobytes())
    for name in files:
        with open(name, "rb") as file:
            while block := file.read(1 << 20):
                digest.update(block)
    return {"path": files[0] if files else None, "sha256": digest.hexdigest()}


def describe_optional(given: Image | Records | TableLike | None) -> Input | None:
    return None if given is None else describe_input(given)


def digests(value: object) -> object:
    """Inputs without their paths: they are the same if their contents are."""
    if isinstance(value, dict):
        if isinstance(value.get("sha256"), str):
            return value["sha256"]
        return {key: digests(item) for key, item in value.items()}
    return [digests(item) for item in value] if isinstance(value, list) else value


def new_record(command: Command, contents: Record, notes: list[str], files: list[str]) -> Record:
    versions = {"fastbms": __version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _LIBRARIES}
    return {
        "format_version": FORMAT_VERSION,
        "command": command,
        **contents,
        # A record is the same whichever front end wrote it.
        "notes": [str(spelled(note, as_flag)) for note in dict.fromkeys(notes)],
        "outputs": files,
        "versions": versions,
    }


def unrecorded(notes: list[str], record: Record) -> list[str]:
    recorded = record.get("notes", ())
    return [note for note in dict.fromkeys(notes) if spelled(note, as_flag) not in recorded]


def is_as_written(path: Path, record: Record) -> bool:
    """Whether an output is there and unchanged. Version 1 does not record its digest."""
    if not path.is_file():
        return False
    recorded = record.get("output_sha256", {}).get(path.name)
    return recorded is None or recorded == describe_input(path)["sha256"]


def read_record(folder: Path, command: str) -> Record:
    """A folder's record, of any format version; empty if there is none that can be read."""
    try:
        record = json.loads((folder / f"{command}.json").read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    whole = isinstance(record, dict) and all(isinstance(record.get(k), _KINDS[k]) for k in _KINDS)
    return record if whole and record.get("command") == command else {}
