"""Replace a folder's results so that, wherever the process stops, they are whole or absent.

New files are written to a *stage* within the folder. Then the old record and maps move
out, and the new maps and record move in, so old and new never mix. A folder that holds
nothing else goes by a hidden name meanwhile. In any other folder, a record that is still
on the stage marks the maps as unfinished.
"""

import hashlib
import os
import shutil
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from .records import COMMANDS, read_record

_STAGES = ".partial-????????"
_REPLACED = "replaced"


def hidden_name(folder: Path) -> Path:
    digest = hashlib.sha256(os.fsencode(folder.name.casefold())).hexdigest()[:16]
    return folder.parent / f".partial-folder-{digest}"


def _listed_files(folder: Path, command: str) -> set[str]:
    """The outputs in a record, but for any that would lie outside the folder."""
    names = read_record(folder, command).get("outputs", [])
    return {name for name in names if isinstance(name, str) and Path(name).name == name != ".."}


def unfinished_files(folder: Path) -> set[str]:
    """The names of results whose writing was cut short, or is under way."""
    names: set[str] = set()
    for stage in folder.glob(_STAGES):
        for command in COMMANDS:
            if read_record(stage, command) and not (folder / f"{command}.json").exists():
                names |= _listed_files(stage, command) | _listed_files(stage / _REPLACED, command)
    return names


def has_leftovers(folder: Path) -> bool:
    return hidden_name(folder).exists() or any(folder.glob(_STAGES))


def discard_leftovers(folder: Path) -> None:
    """Remove all that a stopped writer left. The caller holds the folder's lock."""
    shutil.rmtree(hidden_name(folder), ignore_errors=True)
    for name in unfinished_files(folder):
        if not (folder / name).is_dir():
            (folder / name).unlink(missing_ok=True)
    for stage in folder.glob(_STAGES):
        shutil.rmtree(stage, ignore_errors=True)


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Make all moves or, after an error or Ctrl-C, none."""
    try:
        for source, target in moves:
            os.rename(source, target)
    except BaseException:
        for source, target in reversed(moves):
            if os.path.lexists(target) and not os.path.lexists(source):
                os.rename(target, source)
        raise


def _exchange(home: Path, stage: str, old: list[str], new: list[str]) -> list[tuple[Path, Path]]:
    moves = [(home / name, home / stage / _REPLACED / name) for name in old]
    return moves + [(home / stage / name, home / name) for name in new]


def _can_hide(folder: Path) -> bool:
    return (
        os.access(folder.parent, os.W_OK) and not os.path.ismount(folder) and folder != Path.cwd()
    )


def replace_results(
    folder: Path, command: str, files: list[str], fill: Callable[[Path], None]
) -> None:
    """``fill`` writes the files and the record to a stage. The caller holds the lock."""
    hidden = hidden_name(folder)
    stage = f".partial-{uuid.uuid4().hex[:8]}"
    record = f"{command}.json"
    home, new = folder if folder.is_dir() else hidden, [*files, record]
    try:
        (home / stage / _REPLACED).mkdir(parents=True)
        fill(home / stage)
        present = set(os.listdir(home)) - {stage}
        # Maps of the replaced analysis would otherwise pass for this one's.
        ours = [record, *sorted(_listed_files(home, command) | {*files})]
        old = [name for name in ours if name in present and not (home / name).is_dir()]
        in_hiding = [*_exchange(hidden, stage, old, new), (hidden, folder)]
        if home == hidden:
            _move_all(in_hiding)
            return
        if present == {*old} and _can_hide(folder):
            with suppress(PermissionError):  # Windows cannot rename a folder that is in use
                _move_all([(folder, hidden), *in_hiding])
                return
        _move_all(_exchange(folder, stage, old, new))
    finally:
        discard_leftovers(folder)
