"""BIDS names, and the files that apply to a recording by inheritance."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

from ..._options import message_of
from ..._paths import contents
from ..._tables.cells import LARGEST_BYTES
from ..._tables.text import decoded

Entities: TypeAlias = dict[str, str]
Sidecar: TypeAlias = dict[str, object]

# These tell recordings apart; any other entity tells apart versions of one.
RECORDING = "sub", "ses", "task", "acq", "ce", "dir", "run"
# These are numbers, which fMRIPrep writes without leading zeros.
_INDICES = "run", "echo", "flip", "inv", "split", "chunk"


def plain_label(key: str, label: str) -> str:
    return str(int(label)) if key in _INDICES and label.isdecimal() else label


def entities_of(name: str) -> Entities:
    """Those of a file's name."""
    pairs = (part.partition("-") for part in name.partition(".")[0].split("_"))
    return {key: plain_label(key, label) for key, dash, label in pairs if dash}


def space_of(entities: Entities) -> str | None:
    """A template's cohorts are spaces of their own, which newer names join by a plus."""
    space = entities.get("space") or entities.get("tpl")
    return f"{space}+{entities['cohort']}" if space and "cohort" in entities else space


def applicable(entities: Entities, folders: Sequence[Path], ending: str) -> Iterator[Path]:
    """The files whose entities are among these: from the first folder on, most specific first."""
    for folder in folders:
        paths = [*folder.glob(f"*_{ending}"), *folder.glob(ending)]
        found = {path: entities_of(path.name) for path in paths if not path.name.startswith(".")}
        for path in sorted(found, key=lambda path: (-len(found[path]), path)):
            if found[path].items() <= entities.items():
                yield path


def read_sidecar(path: Path) -> Sidecar:
    try:
        sidecar = json.loads(decoded(contents(path, LARGEST_BYTES, "sidecars"), []))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a valid sidecar: " + message_of(error)) from None
    if not isinstance(sidecar, dict):
        raise ValueError(f"{path} is not a valid sidecar: it holds no keys")
    return sidecar


def merged_sidecars(paths: Sequence[Path]) -> Sidecar:
    """The first file that has a key gives its value."""
    merged: Sidecar = {}
    for path in paths:
        merged = read_sidecar(path) | merged
    return merged
