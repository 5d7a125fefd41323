"""One subject's designs for all models, from its events and its tables."""

from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from ..._arrays.checks import Array
from ..._arrays.messages import listed, quoted
from .._readers.regressors import matches
from .._subject.designs import is_occasional_name
from .._subject.notes import merge_over_models
from .agreement import Checked
from .config import Config
from .designs import RunDesigns, designs_of, require_regressors
from .models import Model
from .named import NamedDesigns
from .names import note_spellings
from .tables import Columns, RunTables, design_file


class SubjectModels(NamedTuple):
    designs: dict[str, list[pd.DataFrame]]  # each model's, for each run
    confounds: list[str]  # their columns that get weights for each run


def _note_lacking_columns(runs: list[Checked], config: Config, notes: list[str]) -> None:
    for table in (run.events.table for run in runs):
        for name in (name for name in config.modulators if not table.has(name)):
            notes.append(f"{table.path.name} has no column {quoted(name)}, so that run lacks it")


def _note_shared_files(runs: list[Checked], config: Config, notes: list[str]) -> None:
    for shelf in config.designs:
        paths = [design_file(shelf, run) for run in runs]
        for path in dict.fromkeys(paths):
            if paths.count(path) > 1:
                notes.append(f"{path} names no run, so {paths.count(path)} runs have that design")
            elif "sub-" not in str(path.relative_to(shelf.folder.parent)):
                notes.append(f"{path} names no subject, so all have that design")


def _note_confounds(
    model: Model, tables: list[Columns], runs: list[Checked], notes: list[str]
) -> None:
    every = list(dict.fromkeys(column for table in tables for column in table.confounds))
    if found := [column for column in every if not matches(column, model.confounds)]:
        notes.append(
            f"the ready-made designs have the confounds {listed(found)} beyond the "
            "study's nuisance; they got weights for each run, and a model can win or lose by them. "
            "For all models to have them, add them to nuisance, or for drifts set high_pass"
        )
    for run, table in zip(runs, tables, strict=True):
        lacking = [column for column in every if column not in table.confounds]
        if lacking := [column for column in lacking if not is_occasional_name(column)]:
            notes.append(
                f"of the confounds that other runs have, {run.run.name} lacks {listed(lacking)}"
            )
    if model.confounds and not every:
        notes.append(f"the confounds {listed(model.confounds)} add no column to the nuisance")


def _table(name: str, parts: Iterable[dict[str, Array]], scans: int) -> pd.DataFrame:
    columns: dict[str, Array] = {}
    for part in parts:
        if twice := [column for column in part if column in columns]:
            raise ValueError(
                f"model {quoted(name)} has two columns named {listed(twice)}; rename one"
            )
        columns |= part
    return pd.DataFrame(columns, range(scans))


def subject_models(
    runs: list[Checked], config: Config, usual_tr: float, notes: list[str]
) -> SubjectModels:
    if config.needs_events:
        kinds = {run.events.table.path.name: run.events.kinds.tolist() for run in runs}
        note_spellings(kinds, config, notes)
        _note_lacking_columns(runs, config, notes)
    _note_shared_files(runs, config, notes)
    builders = [RunDesigns(run.events, run.times, run.clock, usual_tr) for run in runs]
    named = NamedDesigns(runs, builders, config.modulator_centre, notes)
    readers = [RunTables(run, config, notes) for run in runs]
    designs, confounds, regressors = {}, set[str](), set[str]()
    for name, model in config.models.items():
        tables = [reader.columns(name, model) for reader in readers]
        plain, timed = designs_of(model, builders, config.modulator_centre), named.columns(model)
        of_task = list(zip(plain, timed, (table.regressors for table in tables), strict=True))
        present = {column for parts in of_task for part in parts for column in part}
        require_regressors(name, model, present, notes)
        _note_confounds(model, tables, runs, notes)
        designs[name] = [
            _table(name, [*parts, table.confounds], len(run.times))
            for parts, table, run in zip(of_task, tables, runs, strict=True)
        ]
        regressors |= present
        confounds.update(*(table.confounds for table in tables))
    if both := sorted(confounds & regressors):
        raise ValueError(
            f"the columns {listed(both)} are confounds in some models or runs, and regressors in "
            "others; rename the regressors"
        )
    merge_over_models(notes, config.models)
    return SubjectModels(designs, sorted(confounds))
