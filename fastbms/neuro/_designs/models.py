"""Each model's table for each run of a study's subject.

Its columns are the convolved events, any ready-made designs, and the model's own confounds.
"""

import itertools
import re
from collections.abc import Iterable
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import listed, nearest, quoted
from ..._notes import note
from .._names import is_occasional_column, matches, picks_any, run_may_lack
from .._settings import SubjectSettings
from .._sources.bids import RunFiles
from .._sources.tables import FamilyTable, RunScans, RunTable, read_run_table, whole_table
from .._sources.timing import require_step
from .._studyfile.models import Model, StudyModels, TableFolder
from .convolve import NamedColumns, NamedRegressors, RunConvolver, condition_columns
from .folds import cosine_drifts, drift_columns, flagged_scans
from .runs import TimedRun, nuisance_patterns, plain_name
from .spelling import note_spellings

# A sinusoid by any other name may be the task's, as in retinotopy.
_DRIFT = re.compile(r"drift|trend|(cosine|dct|poly(nomial)?|legendre)[_ .]?\d", re.IGNORECASE)
# The study's filter already has a drift of whose variance it leaves less than this share.
_FILTERED = 0.01


class _TableColumns(NamedTuple):
    """Columns that come from tables. Confounds and drifts get weights for each run."""

    regressors: NamedColumns
    confounds: NamedColumns
    drifts: NamedColumns  # those of a ready-made design that the study's filter leaves


def _design_file(table_folder: TableFolder, run: RunFiles) -> Path:
    folder = table_folder.folder
    paths = table_folder.of_run(run.bold.name)
    if not paths:
        raise FileNotFoundError(f"{folder} has no {run.name}_design.tsv")
    if len(paths) > 1:
        found = [str(path.relative_to(folder)) for path in paths]
        raise ValueError(
            f"{folder} has several designs for {run.name}: {listed(found)}; name a folder "
            'within, or a pattern, as in design = "designs/*desc-mine*"'
        )
    return paths[0]


class _TableReader:
    """Reads one run's ready-made designs and confounds, once for all models that share them."""

    def __init__(self, run: TimedRun, settings: SubjectSettings) -> None:
        self._run = run
        self._settings = settings
        self._confound_names = run.confounds.names if run.confounds else []
        self._nuisance = nuisance_patterns(settings)
        self._design = cache(self._read_design)
        self._confounds = cache(self._read_confounds)

    @cached_property
    def _scans(self) -> RunScans:
        """The run's scans. A design may lack the flagged ones, as under nilearn's sample masks."""
        scans = self._run.scans(self._settings.drop_first)
        flags = self._settings.drop_flagged
        if not (self._run.confounds and flags):
            return scans
        table = read_run_table(self._run.confounds, "confounds", scans, flags)
        return scans._replace(sampled=np.setdiff1d(scans.sampled, flagged_scans(table, flags)))

    def _read_confounds(self, patterns: tuple[str, ...]) -> NamedColumns:
        if not (self._run.confounds and patterns):
            return {}
        columns = read_run_table(self._run.confounds, "confounds", self._scans, patterns).columns
        return {name: columns[name] for name in columns if not matches(name, self._nuisance)}

    def _is_filtered(self, drift: Array, rows: Array) -> bool:
        """Whether the study's high-pass filter already removes this drift."""
        hertz = self._settings.high_pass_hz
        if not hertz:
            return False
        cosines = cosine_drifts(range(len(drift)), self._run.clock, hertz)
        basis = np.column_stack([np.ones(len(drift)), cosines])[rows]
        rest = drift[rows] - basis @ np.linalg.lstsq(basis, drift[rows], rcond=None)[0]
        return bool(rest.var() < _FILTERED * drift[rows].var())

    def _read_design(self, table_folder: TableFolder) -> _TableColumns:
        """Read a design, but for its constant and whatever else all models have as nuisance."""
        run = self._run
        table = read_run_table(_design_file(table_folder, run.files), "", self._scans)
        require_step(table, run.clock, "was it made for another run?")
        known = {plain_name(name): name for name in self._confound_names}
        drifts = [name for name in drift_columns(table) if _DRIFT.search(name)]
        found = _TableColumns({}, {}, {})
        for name, values in table.columns.items():
            if values[table.rows].any() and not np.ptp(values[table.rows]):  # a constant
                continue
            if confound := known.get(plain_name(name)):
                if not matches(confound, self._nuisance):
                    found.confounds[confound] = values
            elif name not in drifts:
                found.regressors[name] = values
            elif not self._is_filtered(values, table.rows):
                found.drifts[name] = values
        return found

    def _kept_drifts(self, drifts: NamedColumns, model: Model) -> NamedColumns:
        """Keep the drifts that a model names. With others, it would win or lose by its filter."""
        if not self._settings.high_pass_hz:  # the study has no filter to take their place
            return drifts
        kept = {name: drifts[name] for name in drifts if matches(name, model.confounds)}
        if left := [name for name in drifts if name not in kept]:
            note(
                f"the drifts {listed(left)} of ready-made designs were left out, so that all "
                "models share the study's high_pass. Set that to theirs, such as nilearn's 100, or "
                "name them in the model's confounds"
            )
        return kept

    def columns(self, name: str, model: Model) -> _TableColumns:
        """A model's regressors from tables, and its confounds with any drifts among them."""
        found = _TableColumns({}, dict(self._confounds(tuple(model.confounds))), {})
        available: list[str] = []
        for design in map(self._design, model.designs):
            found.confounds.update(design.confounds | self._kept_drifts(design.drifts, model))
            available += [*design.regressors, *design.confounds, *design.drifts]
            for column, values in design.regressors.items():
                if column in found.regressors:
                    raise ValueError(f"model {quoted(name)} has {quoted(column)} in two designs")
                target = found.confounds if matches(column, model.confounds) else found.regressors
                target[column] = values
        available += self._confound_names
        for pattern in model.confounds:
            if not (run_may_lack(pattern) or picks_any(pattern, available)):
                raise ValueError(
                    f"{self._run.files.name} has no column for the confounds {quoted(pattern)} of "
                    f"model {quoted(name)}{nearest(pattern, available)}"
                )
        return found


def _note_doubtful_files(runs: list[TimedRun], models: StudyModels) -> None:
    """Note odd spellings and absent modulators in the events, and designs that runs share."""
    if models.needs_events:
        trial_types = {run.events.table.path.name: run.events.trial_types.tolist() for run in runs}
        note_spellings(trial_types, models)
        grids = [grid for grid in models.grids if grid.key == "modulator"]
        for run, grid in itertools.product(runs, grids):
            if lacking := [name for name in grid.columns if not run.events.table.has(name)]:
                raise ValueError(
                    f"the events of {run.files.name} lack the columns {listed(lacking)}, which "
                    f"{grid.place} ranges over, as other runs have them"
                )
        for run, modulator in itertools.product(runs, models.modulators):
            table = run.events.table
            if not table.has(modulator):
                text = f"{table.path.name} has no column {quoted(modulator)}, so that run lacks it"
                note(text, run=run.files.name)
    for table_folder in models.designs:
        paths = [_design_file(table_folder, run.files) for run in runs]
        for path in dict.fromkeys(paths):
            if paths.count(path) > 1:
                note(f"{path} names no run, so {paths.count(path)} runs have that design")
            elif "sub-" not in str(path.relative_to(table_folder.folder.parent)):
                note(f"{path} names no subject, so all have that design")


def _require_regressors(name: str, model: Model, present: set[str]) -> None:
    """Note the regressors that no run has a column for, and refuse a model that is left empty."""
    lacking = []
    for regressor, columns in model.regressor_columns(()).items():
        # A modulator is renamed where a trial type has its name.
        renamed = columns[0].replace(regressor, f"{regressor}_modulator", 1)
        if columns[0] not in present and renamed not in present:
            lacking.append(regressor)
    if not lacking:
        return
    cause = (
        f"no run has events for {listed(lacking)} of model {quoted(name)}, or values that vary "
        "within it"
    )
    if not present:
        raise ValueError(f"{cause}, which leaves it empty; mend the events, or exclude the subject")
    note(f"{cause}, so this subject's model lacks them", model=name)


def _note_empty_members(model: str, family: FamilyTable) -> None:
    pairs = zip(family.labels, family.members, strict=True)
    if empty := [label for label, columns in pairs if not np.all(columns.any(axis=0))]:
        note(
            f"the members {listed(empty)} of model "
            f"{quoted(model)} lack a regressor, as no run has events for it, or values that vary; "
            "that pushes the estimates away from them",
            model=model,
        )


def _note_confounds(model: Model, by_run: list[NamedColumns], runs: list[TimedRun]) -> None:
    """Note a model's own confounds that it did not ask for, that runs lack, or that add nothing."""
    every = list(dict.fromkeys(itertools.chain(*by_run)))
    if unasked := [column for column in every if not matches(column, model.confounds)]:
        note(
            f"the ready-made designs have the confounds {listed(unasked)} beyond the "
            "study's nuisance; they got weights for each run, and a model can win or lose by them. "
            "For all models to have them, add them to nuisance, or for drifts set high_pass"
        )
    expected = [column for column in every if not is_occasional_column(column)]
    for run, confounds in zip(runs, by_run, strict=True):
        if lacking := [column for column in expected if column not in confounds]:
            name = run.files.name
            note(f"of the confounds that other runs have, {name} lacks {listed(lacking)}", run=name)
    if model.confounds and not every:
        note(f"the confounds {listed(model.confounds)} add no column to the nuisance")


def _run_table(model: str, parts: Iterable[NamedColumns], run: TimedRun) -> RunTable:
    """Join the parts of a model's columns for one run, in their order."""
    columns: NamedColumns = {}
    for part in parts:
        if twice := [column for column in part if column in columns]:
            raise ValueError(
                f"model {quoted(model)} has two columns named {listed(twice)}; rename one"
            )
        columns |= part
    name = f"model {model!r}, {run.files.name}"
    return whole_table(columns, name, run.files.name, len(run.times))


def model_tables(
    runs: list[TimedRun], models: StudyModels, settings: SubjectSettings, usual_tr: float
) -> tuple[dict[str, list[RunTable]], list[str], dict[str, FamilyTable]]:
    """Each model's table for each run, the columns that are confounds, and any models' members."""
    _note_doubtful_files(runs, models)
    convolvers = [RunConvolver(run.events, run.times, run.clock, usual_tr) for run in runs]
    named_regressors = NamedRegressors(runs, convolvers, models.modulator_centre)
    readers = [_TableReader(run, settings) for run in runs]
    tables = {}
    families = {}
    confounds: set[str] = set()
    regressors: set[str] = set()
    for name, model in models.items():
        from_tables = [reader.columns(name, model) for reader in readers]
        conditions = condition_columns(model, convolvers, models.modulator_centre)
        named = named_regressors.columns(model)
        means: list[NamedColumns] = [{} for _ in runs]
        if model.grids:
            families[name], means = named_regressors.family(model)
            _note_empty_members(name, families[name])
        ready_made = [columns.regressors for columns in from_tables]
        own_confounds = [columns.confounds for columns in from_tables]
        present = set[str]().union(*conditions, *named, *means, *ready_made)
        _require_regressors(name, model, present)
        _note_confounds(model, own_confounds, runs)
        by_run = zip(runs, conditions, named, means, ready_made, own_confounds, strict=True)
        tables[name] = [_run_table(name, parts, run) for run, *parts in by_run]
        regressors |= present
        confounds.update(*own_confounds)
    if both := sorted(confounds & regressors):
        raise ValueError(
            f"the columns {listed(both)} are confounds in some models or runs, and regressors in "
            "others; rename the regressors"
        )
    return tables, sorted(confounds), families
