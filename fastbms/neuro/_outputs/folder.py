"""Output folders."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeAlias

from ..._options import advice
from ..._paths import PathLike, expanded
from .._readers.streams import file_threads
from .lock import Claimed, locked
from .log import Log
from .records import Command, Record, describe_input, is_as_written, new_record, read_record
from .staging import discard_leftovers, has_leftovers, hidden_name, replace_results

Writer: TypeAlias = Callable[[Path], object]
_PATIENCE_SECONDS = 10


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
    record: Record


def _write_durably(writer: Writer, path: Path) -> None:
    """A network drive may report that it is full only when it is asked to keep the data."""
    writer(path)
    with open(path, "r+b") as file:
        os.fsync(file.fileno())


class Folder:
    """The results of one command in one folder."""

    def __init__(self, path: PathLike, command: Command, files: list[str], log: Log) -> None:
        self.path, self._command, self.files = Path(expanded(path)), command, files
        self._real, self._log = Path(os.path.realpath(self.path)), log
        if len({name.casefold() for name in files}) < len(files):
            raise ValueError("two names would share an output file; rename one of them")

    @property
    def _lock_file(self) -> Path:
        """Beside the folder, which may not exist; within it only where that cannot be."""
        if self._real.is_dir() and not os.access(self._real.parent, os.W_OK):
            return self._real / ".partial.lock"
        return hidden_name(self._real).with_suffix(".lock")

    def tidy(self) -> None:
        """Remove what a killed writer left, so that it does not count as a result."""
        if has_leftovers(self._real) or self._lock_file.exists():
            with suppress(TimeoutError), locked(self._lock_file, 0):  # a live writer keeps its own
                discard_leftovers(self._real)

    def earlier_record(self) -> Record:
        return read_record(self._real, self._command)

    def is_complete(self) -> bool:
        record = self.earlier_record()
        is_listed = set(self.files) <= set(record.get("outputs", ()))
        return is_listed and all(is_as_written(self._real / name, record) for name in self.files)

    def _require_free(self, *, overwrite: bool) -> None:
        if self._real.exists() and not self._real.is_dir():
            raise NotADirectoryError(f"the output folder {self.path} is a file")
        for name in [] if overwrite else [f"{self._command}.json", *self.files]:
            if os.path.lexists(self._real / name):
                raise FileExistsError(
                    f"{self.path / name} exists; "
                    + advice("pass {overwrite=True} to replace the results")
                )

    def prepare(self, *, overwrite: bool) -> None:
        """Refuse now what `write` would refuse after all the computing."""
        if self._real.parent.is_dir() and not self._real.is_file():
            self.tidy()
        self._require_free(overwrite=overwrite)

    def _fill(self, writers: Mapping[str, Writer], record: Record, stage: Path) -> None:
        with file_threads() as pool:
            list(pool.map(lambda name: _write_durably(writers[name], stage / name), self.files))
        record["output_sha256"] = {
            name: describe_input(stage / name)["sha256"] for name in self.files
        }
        text = json.dumps(record, indent=2, allow_nan=False) + "\n"
        _write_durably(
            partial(Path.write_text, data=text, encoding="utf-8"), stage / f"{self._command}.json"
        )

    def write(
        self, writers: Mapping[str, Writer], contents: Record, notes: list[str], *, overwrite: bool
    ) -> Maps:
        """Write each file by its writer, and the record: all of them, or none."""
        record = new_record(self._command, contents, notes, self.files)
        try:
            self._real.parent.mkdir(parents=True, exist_ok=True)
            with locked(self._lock_file, _PATIENCE_SECONDS):
                discard_leftovers(self._real)
                self._require_free(overwrite=overwrite)  # another command may have been quicker
                fill = partial(self._fill, writers, record)
                replace_results(self._real, self._command, self.files, fill)
        except TimeoutError as error:
            stale = f". If none is, remove {error.holder}" if isinstance(error, Claimed) else ""
            raise FileExistsError(
                f"another command is writing to {self.path}; wait for it"
                + advice(", or choose another {out}")
                + stale
            ) from None
        except OSError as error:
            if error.errno is None and str(self.path) in str(error):
                raise
            cause = f"the results could not be written: {error.strerror or error}"
            raise OSError(error.errno, cause, str(self.path)) from None
        for note in dict.fromkeys(notes):
            self._log.note(note)
        return Maps(
            self.path, [self.path / name for name in self.files], json.loads(json.dumps(record))
        )
