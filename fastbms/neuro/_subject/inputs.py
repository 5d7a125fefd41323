"""One subject's inputs, checked against each other as far as their names and headers allow."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays.checks import as_list, refuse_foreign
from ..._options import advice
from ..._paths import PathLike, absolute
from ..._tables.layout import Reading, read_table
from .._outputs.names import MAP_ENDING, require_file_names
from .._outputs.records import Record, describe_input, describe_optional
from .._readers.formats import MapLike, RunLike, open_image, open_run
from .._readers.images import Image
from .._readers.labels import (
    OR_IGNORE,
    Named,
    disagreement,
    labels_of,
    require_runs_of_one_subject,
    same_label,
)
from .._readers.regressors import TableLike
from .._readers.series import Series
from .scans import sampled_scans

_Item = TypeVar("_Item")
# One item for each run; that of a single run may stand alone.
PerRun: TypeAlias = Sequence[_Item] | _Item


@dataclass(frozen=True)
class Subject:
    """One subject's inputs, as for `cv_lme_maps`.

    See Also
    --------
    run_cohort
    """

    bold: PerRun[RunLike]
    models: Mapping[str, PerRun[TableLike]]
    nuisance: PerRun[TableLike | None] = None
    mask: MapLike | None = None
    sample_masks: PerRun[ArrayLike | None] = None
    atlas: MapLike | None = None


def _named(table: TableLike | None) -> Named:
    if isinstance(table, str | os.PathLike):
        return Named(os.fspath(table), absolute(table))
    return Named("", None)


def _rows(designs: list[TableLike]) -> int:
    """The length of a run's design. One that cannot be read is reported when its turn comes."""
    for design in designs:
        if not isinstance(design, str | os.PathLike):
            return len(np.atleast_1d(design))
        with suppress(ValueError, OSError):
            return len(read_table(design, Reading(), [], [0]).places)
    return 1


def _overlap(first: Image, second: Image) -> bool:
    """Whether two runs that start in one file would share scans."""
    if isinstance(first, Series) and isinstance(second, Series) and len(first.files) == 1:
        return bool({*first.picks()[:, 0]} & {*second.picks()[:, 0]})
    return True


class Inputs:
    """Making it reads headers only. ``spm`` has the files that the subject was read from.

    ``run_names`` are what notes call the runs; by default their numbers.
    """

    def __init__(
        self,
        subject: Subject,
        notes: list[str],
        *,
        ignore_labels: bool,
        spm: Mapping[str, PathLike] | None = None,
        run_names: Sequence[str] = (),
    ) -> None:
        if not isinstance(subject.models, Mapping) or not subject.models:
            refuse_foreign(subject.models, "models, a dict by name", "table")
            raise TypeError("models must map each model's name to its design tables")
        for name, tables in subject.models.items():
            refuse_foreign(tables, f"model {name!r}", "table")
        refuse_foreign(subject.nuisance, "nuisance", "nuisance")
        require_file_names(subject.models, "model", MAP_ENDING)
        self._spm = spm
        designs = as_list(next(iter(subject.models.values())))
        self.runs = [
            open_run(run, f"run {at + 1}", partial(_rows, designs[at : at + 1]), notes)
            for at, run in enumerate(as_list(subject.bold))
        ]
        self.run_names = list(run_names) or [f"run {at + 1}" for at in range(len(self.runs))]
        self._require_runs()
        self.models: dict[str, list[TableLike]] = {
            name: self._per_run(tables, f"model {name!r}")
            for name, tables in subject.models.items()
        }
        self.nuisance: list[TableLike | None] = self._per_run(subject.nuisance, "nuisance")
        self.mask = (
            None if subject.mask is None else open_image(subject.mask, "the mask", wanted="mask")
        )
        self.atlas = (
            None
            if subject.atlas is None
            else open_image(subject.atlas, "the atlas", wanted="atlas")
        )
        masks: list[ArrayLike | None] = self._per_run(subject.sample_masks, "sample_masks", "masks")
        masks = masks or [None] * len(self.runs)
        self.sampled = [sampled_scans(*pair) for pair in zip(masks, self.runs, strict=True)]
        if not ignore_labels:
            self._require_labels(notes)

    def _require_runs(self) -> None:
        if not self.runs:
            raise ValueError("bold is empty; expected at least one run")
        for number, run in enumerate(self.runs):
            run.require_grid_of(self.runs[0])
            if run.volumes < 2:
                raise ValueError(
                    f"{run.name} is a single volume; expected a 4-D run, or a run's 3-D files"
                    + advice(" after {series}")
                    + " (in Python, as a list in the list)"
                )
            on_disk = [other for other in self.runs[:number] if other.path]
            earlier = [other.files[0] for other in on_disk if _overlap(other, run)]
            if run.path and any(os.path.samefile(run.path, path) for path in earlier):
                raise ValueError(f"{run.name} is given twice, so it would be tested on itself")

    def _per_run(
        self, given: PerRun[_Item] | None, label: str, unit: str = "tables"
    ) -> list[_Item]:
        if given is None and not label.startswith("model"):
            return []
        if len(items := as_list(given)) != len(self.runs):
            raise ValueError(
                f"{label} has {len(items)} {unit} for {len(self.runs)} runs; expected one for "
                "each run"
            )
        return items

    def _require_labels(self, notes: list[str]) -> None:
        runs = [Named(run.name, run.path) for run in self.runs]
        require_runs_of_one_subject(runs)
        lists = [runs, *(list(map(_named, tables)) for tables in self.models.values())]
        if self.nuisance:
            lists.append([_named(table) for table in self.nuisance])
        # Runs that are objects have no labels, but their tables must still agree.
        first = next((files for files in lists if any(labels_of(files))), runs)
        for reference in [runs] if first is runs else [runs, first]:
            for other in lists:
                if problem := disagreement(reference, other, list(self.models)):
                    raise ValueError(
                        f"runs and tables are paired wrongly: {problem}; list them in one order"
                        + OR_IGNORE
                    )
        if self.mask:  # one subject's mask may well serve all in a common space
            mask = [Named(self.mask.name, self.mask.path)]
            ours, its = labels_of(runs, mask)[0].get("sub"), labels_of(mask, runs)[0].get("sub")
            if ours and its and not same_label(ours, its):
                notes.append(f"the mask is that of sub-{its}, but the runs are of sub-{ours}")

    @cached_property
    def described(self) -> Record:
        """The record's ``inputs``. This reads every file, and so finds a run's copy."""
        bold, seen = [describe_input(run) for run in self.runs], dict[str, Image]()
        for run, entry in zip(self.runs, bold, strict=True):
            if (other := seen.setdefault(entry["sha256"], run)) is not run:
                raise ValueError(
                    f"{run.name} is a copy of {other.name}, so it is given twice and would be "
                    "tested on itself"
                )
        return {"bold": bold} | self.described_beside_runs

    @cached_property
    def described_beside_runs(self) -> Record:
        described: Record = {
            "models": {name: list(map(describe_input, self.models[name])) for name in self.models},
            "nuisance": list(map(describe_optional, self.nuisance)),
            "mask": describe_optional(self.mask),
        }
        if self.atlas:
            described["atlas"] = describe_input(self.atlas)
        if any(len(kept) < run.volumes for kept, run in zip(self.sampled, self.runs, strict=True)):
            described["sample_masks"] = [describe_input(np.array(kept)) for kept in self.sampled]
        if self._spm:
            described["spm"] = {name: describe_input(path) for name, path in self._spm.items()}
        return described
