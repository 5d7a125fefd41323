"""BIDS names, and the files that apply to a recording by inheritance."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

from ..._options import message_of

Entities: TypeAlias = dict[str, str]
Sidecar: TypeAlias = dict[str, object]


def entities_of(name: str) -> Entities:
    """Those of a file's name. Runs are numbers, which fMRIPrep writes without leading zeros."""
    pairs = (part.partition("-") for part in name.partition(".")[0].split("_"))
    found = {key: value for key, dash, value in pairs if dash}
    if found.get("run", "").isdecimal():
        found["run"] = str(int(found["run"]))
    return found


def applicable(entities: Entities, folders: Sequence[Path], ending: str) -> Iterator[Path]:
    """The files whose entities are among these: from the first folder on, most specific first."""
    for folder in folders:
        paths = [*folder.glob(f"*_{ending}"), *folder.glob(ending)]
        found = {path: entities_of(path.name) for path in paths if not path.name.startswith(".")}
        for path in sorted(found, key=lambda path: (-len(found[path]), path)):
            if found[path].items() <= entities.items():
                yield path


def merged_sidecars(paths: Sequence[Path]) -> Sidecar:
    """The first file that has a key gives its value."""
    merged: Sidecar = {}
    for path in paths:
        try:
            merged = json.loads(path.read_bytes()) | merged
        except (ValueError, TypeError, RecursionError) as error:
            raise ValueError(f"{path} is not a valid sidecar: " + message_of(error)) from None
    return merged
