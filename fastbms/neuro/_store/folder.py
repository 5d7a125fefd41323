"""Replace a folder's results so that, wherever the process stops, they are whole or absent.

New files are written to a *stage* within the folder. Then the old record and maps move
out, and the new maps and record move in, so old and new never mix. A folder that holds
nothing else goes by a hidden name meanwhile. In any other folder, a record that is still
on the stage marks the maps as unfinished.
"""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeAlias

from ..._notes import Log, notes_so_far
from ..._options import advice
from ..._paths import PathLike, expanded
from .._sources.images import file_threads
from .locks import locked, what_to_remove
from .record import COMMANDS, Command, Json, Record, describe_input, read_record

Writer: TypeAlias = Callable[[Path], object]
_PATIENCE_SECONDS = 10
_MOST_WRITERS = 16
_STAGES = ".partial-????????"
_REPLACED = "replaced"


@dataclass(frozen=True)
class Maps:
    """What an analysis wrote.

    Attributes
    ----------
    folder : Path
    files : list of Path
    record : dict
        The contents of the folder's JSON record; ``record["notes"]`` lists all that was
        assumed or left out.
    """

    folder: Path
    files: list[Path]
    record: Json


def hidden_name(folder: Path) -> Path:
    digest = hashlib.sha256(os.fsencode(folder.name.casefold())).hexdigest()[:16]
    return folder.parent / f".partial-folder-{digest}"


def _listed_files(folder: Path, command: Command) -> set[str]:
    """The outputs in a record, but for any that would lie outside the folder."""
    record = read_record(folder, command)
    names = record.outputs if record else []
    return {name for name in names if isinstance(name, str) and Path(name).name == name != ".."}


def unfinished_files(folder: Path) -> set[str]:
    """The names of results whose writing was cut short, or is under way."""
    names: set[str] = set()
    for stage in folder.glob(_STAGES):
        for command in COMMANDS:
            if read_record(stage, command) and not (folder / f"{command}.json").exists():
                names |= _listed_files(stage, command) | _listed_files(stage / _REPLACED, command)
    return names


def _has_leftovers(folder: Path) -> bool:
    return hidden_name(folder).exists() or any(folder.glob(_STAGES))


def _discard_leftovers(folder: Path) -> None:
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


def _move_in(folder: Path, stage: Path, command: Command, files: list[str]) -> None:
    """Replace a folder's results by the files and the record on the stage, under its lock."""
    hidden = hidden_name(folder)
    home = stage.parent
    record = f"{command}.json"
    new = [*files, record]
    present = set(os.listdir(home)) - {stage.name}
    # Maps of the replaced analysis would otherwise pass for this one's.
    ours = [record, *sorted(_listed_files(home, command) | {*files})]
    old = [name for name in ours if name in present and not (home / name).is_dir()]
    in_hiding = [*_exchange(hidden, stage.name, old, new), (hidden, folder)]
    if home == hidden:
        _move_all(in_hiding)
        return
    if present == {*old} and _can_hide(folder):
        with suppress(PermissionError):  # Windows cannot rename a folder that is in use
            _move_all([(folder, hidden), *in_hiding])
            return
    _move_all(_exchange(folder, stage.name, old, new))


def _write_durably(writer: Writer, path: Path) -> None:
    """Write and sync. A network drive may report only then that it is full."""
    writer(path)
    with open(path, "r+b") as file:
        os.fsync(file.fileno())


def replace_file(path: Path, writer: Writer) -> None:
    """Write a file so that it is whole or stays as it was. The caller holds the study's lock."""
    path.parent.mkdir(parents=True, exist_ok=True)
    for leftover in path.parent.glob(f".partial-*{path.suffix}"):  # of a writer that was killed
        leftover.unlink()
    stage = path.with_name(f".partial-{uuid.uuid4().hex}{path.suffix}")
    try:
        writer(stage)
        os.replace(stage, path)
    finally:
        stage.unlink(missing_ok=True)


class Folder:
    """The results of one command in one folder. ``files`` are the names that it will write."""

    def __init__(self, path: PathLike, command: Command, files: list[str], log: Log) -> None:
        if len({name.casefold() for name in files}) < len(files):
            raise ValueError("two names would share an output file; rename one of them")
        self.path = Path(expanded(path))
        self.files = files
        self.log = log
        self._command = command
        self._real = Path(os.path.realpath(self.path))

    @property
    def _lock_file(self) -> Path:
        """The lock lies beside the folder, which may not exist, or within it if it must."""
        if self._real.is_dir() and not os.access(self._real.parent, os.W_OK):
            return self._real / ".partial.lock"
        return hidden_name(self._real).with_suffix(".lock")

    def stored_record(self) -> Record | None:
        return read_record(self._real, self._command)

    def is_complete(self) -> bool:
        """Whether the stored record lists all the files, and they are as it describes them."""
        record = self.stored_record()
        if record is None or not set(self.files) <= set(record.outputs):
            return False
        return all(record.describes(self._real / name) for name in self.files)

    def _require_free(self, *, overwrite: bool) -> None:
        if self._real.exists() and not self._real.is_dir():
            raise NotADirectoryError(f"the output folder {self.path} is a file")
        if overwrite:
            return
        for name in f"{self._command}.json", *self.files:
            if os.path.lexists(self._real / name):
                raise FileExistsError(
                    f"{self.path / name} exists; "
                    + advice("pass {overwrite=True} to replace the results")
                )

    def prepare(self, *, overwrite: bool) -> None:
        """Remove what a killed writer left, and refuse now what `write` would refuse later."""
        could_exist = self._real.parent.is_dir() and not self._real.is_file()
        if could_exist and (_has_leftovers(self._real) or self._lock_file.exists()):
            with suppress(TimeoutError), locked(self._lock_file, 0):  # a live writer keeps its own
                _discard_leftovers(self._real)
        self._require_free(overwrite=overwrite)

    @contextmanager
    def _errors_explained(self) -> Iterator[None]:
        try:
            yield
        except TimeoutError as error:
            raise FileExistsError(
                f"another command is writing to {self.path}; wait for it"
                + advice(", or choose another {out}")
                + what_to_remove(error)
            ) from None
        except OSError as error:
            if error.errno is None and str(self.path) in str(error):
                raise
            cause = f"the results could not be written: {error.strerror or error}"
            raise OSError(error.errno, cause, str(self.path)) from None

    def _fill(self, writers: Mapping[str, Writer], record: Record, stage: Path) -> None:
        """Write these files, and add their digests to the record."""

        def write(name: str) -> str:
            _write_durably(writers[name], stage / name)
            return describe_input(stage / name)["sha256"]

        with file_threads(_MOST_WRITERS) as pool:
            record.output_sha256.update(zip(writers, pool.map(write, writers), strict=True))

    def _finish(
        self, record: Record, stage: Path, texts: list[str], writers: Mapping[str, Writer]
    ) -> Maps:
        with self._errors_explained():
            self._fill(writers, record, stage)
            digests = {name: record.output_sha256[name] for name in self.files}
            stored = replace(record, output_sha256=digests).text()
            write_record = partial(Path.write_text, data=stored, encoding="utf-8")
            _write_durably(write_record, stage / f"{self._command}.json")
            _move_in(self._real, stage, self._command, self.files)
        for text in texts:
            self.log.note(text)
        return Maps(self.path, [self.path / name for name in self.files], json.loads(stored))

    def begin(
        self, writers: Mapping[str, Writer], record: Record, held: ExitStack, *, overwrite: bool
    ) -> Callable[[Mapping[str, Writer]], Maps]:
        """Write some files to a stage, and return a function that takes the others' writers.

        That one moves all files into the folder, and logs the notes gathered until now. The folder
        is locked until ``held`` closes, which discards whatever was not moved.
        """
        with self._errors_explained():
            self._real.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(locked(self._lock_file, _PATIENCE_SECONDS))
            _discard_leftovers(self._real)
            self._require_free(overwrite=overwrite)  # another command may have been quicker
            held.callback(_discard_leftovers, self._real)
            home = self._real if self._real.is_dir() else hidden_name(self._real)
            stage = home / f".partial-{uuid.uuid4().hex[:8]}"
            (stage / _REPLACED).mkdir(parents=True)
            self._fill(writers, record, stage)
        return partial(self._finish, record, stage, notes_so_far())

    def write(self, writers: Mapping[str, Writer], record: Record, *, overwrite: bool) -> Maps:
        """Write all files and the record, or none of them. Then log the notes."""
        with ExitStack() as held:
            return self.begin(writers, record, held, overwrite=overwrite)({})
