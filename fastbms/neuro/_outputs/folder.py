"""Output folders: safe names, whole files, and the record of how they were made."""

import hashlib
import json
import logging
import os
import platform
import re
import tempfile
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ..._arrays.checks import floats
from ..._arrays.names import printable
from .._readers.images import Image, file_threads

FORMAT_VERSION = 1
LOG = logging.getLogger("fastbms")
_LONGEST_NAME = 150
_LIBRARIES = "numpy", "scipy", "numba", "nibabel", "pandas"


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
    record: dict[str, Any]


def require_file_names(names: Iterable[Any], kind: str) -> None:
    """Names become parts of file names, which must stay in the folder on any system."""
    seen: dict[str, str] = {}
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"a {kind} name must be text; got {name!r}")
        unsafe = re.search(r'[/\\:*?"<>|]|^\.|^\s*$', name) or not name.isprintable()
        if unsafe or len(name.encode()) > _LONGEST_NAME:
            raise ValueError(
                f"the {kind} name {name!r} cannot be part of a file name: use up to "
                f'{_LONGEST_NAME} bytes, no leading dot, and none of / \\ : * ? " < > |'
            )
        if (key := unicodedata.normalize("NFC", name).casefold()) in seen:
            raise ValueError(f"the {kind} names {seen[key]!r} and {name!r} would share a file")
        seen[key] = name


def describe_input(given: Any) -> dict[str, Any]:
    """The path, if there is one, and a digest of the contents."""
    digest, files = hashlib.sha256(), []
    if isinstance(given, Image):
        files = given.files
        if not files:
            digest.update(given.source.affine.tobytes() + repr((given.grid, given.dtype)).encode())
            for chunk in given.chunks():
                digest.update(chunk.tobytes())
    elif isinstance(given, str | os.PathLike):
        files = [os.fspath(given)]
    else:
        digest.update(repr((list(getattr(given, "columns", ())), np.shape(given))).encode())
        digest.update(floats(given, "a table").tobytes())
    for name in files:
        with open(name, "rb") as file:
            while block := file.read(1 << 20):
                digest.update(block)
    return {"path": os.path.abspath(files[0]) if files else None, "sha256": digest.hexdigest()}


class Folder:
    """The results of one command in one folder."""

    def __init__(self, path: str | os.PathLike[str], command: str, files: list[str]) -> None:
        self.path, self._command = Path(path), command
        self._record_path, self._files = self.path / f"{command}.json", files
        if len({name.casefold() for name in files}) < len(files):
            raise ValueError("two names would share an output file; rename one of them")

    def earlier_record(self) -> dict[str, Any]:
        """The record of an earlier run; empty if there is none that can be read."""
        try:
            record = json.loads(self._record_path.read_text(encoding="utf-8"))
        except (OSError, ValueError):
            return {}
        return record if isinstance(record, dict) and record.get("command") == self._command else {}

    def is_complete(self) -> bool:
        return all((self.path / name).is_file() for name in self._files)

    def require_free(self, overwrite: bool) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise NotADirectoryError(f"the output folder {self.path} is a file")
        for path in [] if overwrite else [self._record_path, *(self.path / f for f in self._files)]:
            if os.path.lexists(path):
                raise FileExistsError(
                    f"{path} exists; pass --overwrite (overwrite=True) to replace the results"
                )

    def write(
        self, writers: list[Callable[[Path], Any]], contents: dict[str, Any], notes: list[str]
    ) -> Maps:
        """Write each file aside by its writer, then move all into place, the record last."""
        versions = {"fastbms": __version__, "python": platform.python_version()}
        versions |= {name: metadata.version(name) for name in _LIBRARIES}
        record = {"format_version": FORMAT_VERSION, "command": self._command, **contents}
        record |= {
            "notes": list(dict.fromkeys(notes)),
            "outputs": self._files,
            "versions": versions,
        }
        replaced = self.earlier_record().get("outputs", [])
        self.path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=self.path) as aside:
            with file_threads() as pool:
                pairs = zip(self._files, writers, strict=True)
                for written in [pool.submit(writer, Path(aside, name)) for name, writer in pairs]:
                    written.result()
            text = json.dumps(record, indent=2, allow_nan=False) + "\n"
            Path(aside, self._record_path.name).write_text(text, encoding="utf-8")
            self._record_path.unlink(missing_ok=True)
            # Maps of the replaced analysis would otherwise pass for this one's.
            for path in self.path.glob("*.nii.gz"):
                if path.name in replaced and path.name not in self._files:
                    path.unlink()
            for name in [*self._files, self._record_path.name]:
                os.replace(Path(aside, name), self.path / name)
        for note in record["notes"]:
            LOG.warning("note: %s", printable(note))
        return Maps(self.path, [self.path / name for name in self._files], json.loads(text))
