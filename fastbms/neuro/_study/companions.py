"""Tables beside the dataset, which belong to runs by their BIDS names."""

import glob
from pathlib import Path
from typing import NamedTuple

from ..._arrays.checks import is_feat
from ..._paths import absolute, expanded
from .._readers.bids import RECORDING, Entities, entities_of
from .._readers.regressors import matches

_ENDINGS = ".tsv", ".csv", ".txt"


class Shelf(NamedTuple):
    """The tables at any depth of a folder whose names fit a pattern."""

    folder: Path
    tables: tuple[tuple[Path, tuple[tuple[str, str], ...]], ...]  # with their entities

    def of_run(self, entities: Entities) -> list[Path]:
        """Of those that apply, the ones that say most about the recording."""
        ranks = {}
        for path, labels in self.tables:
            told = [(key, label) for key, label in labels if key in RECORDING]
            in_space = dict(labels).get("space") in (None, entities.get("space"))
            if in_space and all(entities.get(key) == label for key, label in told):
                ranks[path] = len(told)
        return [path for path, rank in ranks.items() if rank == max(ranks.values())]


def _entities(path: Path, folder: Path) -> Entities:
    """Without a prefix, nilearn leaves the subject to the folder's name."""
    found: Entities = {}
    for name in path.relative_to(folder).parts[:-1]:
        found |= {key: label for key, label in entities_of(name).items() if key in RECORDING}
    return found | entities_of(path.name)


def shelf_of(study_folder: Path, text: str, key: str, suffix: str) -> Shelf:
    """``text`` is a folder, or a pattern for names within one. ``suffix`` is as in BIDS."""
    folder, pattern = Path(absolute(study_folder / expanded(text))), f"*{suffix}*"
    if not folder.is_dir() and (folder.is_file() or any(mark in folder.name for mark in "*?[")):
        folder, pattern = folder.parent, folder.name
    if not folder.is_dir():
        raise ValueError(f"{key} names {folder}, which is no folder")
    paths = (folder / name for name in sorted(glob.glob("**", root_dir=folder, recursive=True)))
    tables = [
        path
        for path in paths
        if path.suffix.lower() in _ENDINGS and suffix in path.name and matches(path.name, [pattern])
    ]
    if not tables and is_feat(str(folder)):
        raise ValueError(
            f"{key} names the FEAT folder {folder}; pass its design.mat to fastbms cvlme, or save "
            f"each run's as a table such as sub-01_task-x_run-1_{suffix}.tsv"
        )
    if not tables:
        raise ValueError(
            f"{key} names {folder / pattern}, but there are no tables such as "
            f"sub-01_task-x_run-1_{suffix}.tsv; their names must have {suffix!r}, and end in "
            + " or ".join(_ENDINGS)
        )
    return Shelf(folder, tuple((path, tuple(_entities(path, folder).items())) for path in tables))
