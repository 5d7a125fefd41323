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
from .._names import is_occasional_name, is_optional, matches, picks_any
from .._settings import SubjectSettings
from .._sources.bids import RunFiles
from .._sources.tables import RunScans, RunTable, read_run_table, whole_table
from .._sources.timing import require_step
from .._studyfile.models import Model, StudyModels, TableFolder
from .convolve import NamedRegressors, RunConvolver, condition_columns
from .folds import cosine_drifts, drift_columns, flagged_scans
from .runs import TimedRun, nuisance_patterns, plain_name
from .spelling import note_spellings

# A sinusoid by any other name may be the task's, as in retinotopy.
_DRIFT = re.compile(r"drift|trend|(cosine|dct|poly(nomial)?|legendre)[_ .]?\d", re.IGNORECASE)
# The study's filter already has a drift of whose variance it leaves less than this share.
_FILTERED = 0.01


class _TableColumns(NamedTuple):
    """Columns that come from tables. Confounds and drifts get weights for each run."""

    regressors: dict[str, Array]
    confounds: dict[str, Array]
    drifts: dict[str, Array]  # those of a ready-made design that the study's filter leaves


def _design_file(tables: TableFolder, run: RunFiles) -> Path:
    paths = tables.of_run(run.bold.name)
    if not paths:
        raise FileNotFoundError(f"{tables.folder} has no {run.name}_design.tsv")
    if len(paths) > 1:
        found = [str(path.relative_to(tables.folder)) for path in paths]
        raise ValueError(
            f"{tables.folder} has several designs for {run.name}: {listed(found)}; name a folder "
            'within, or a pattern, as in design = "designs/*desc-mine*"'
        )
    return paths[0]


class _TableReader:
    """Reads one run's ready-made designs and confounds, once for all models that share them."""

    def __init__(self, run: TimedRun, settings: SubjectSettings) -> None:
        self._run = run
        self._settings = settings
        self._nuisance = nuisance_patterns(settings)
        self._design = cache(self._read_design)
        self._confounds = cache(self._read_confounds)

    @cached_property
    def _scans(self) -> RunScans:
        """A design may lack the rows of flagged scans, as under nilearn's sample masks."""
        scans = self._run.scans(self._settings.drop_first)
        flags = self._settings.drop_flagged
        if not (self._run.confounds and flags):
            return scans
        table = read_run_table(self._run.confounds, "confounds", scans, flags)
        return scans._replace(sampled=np.setdiff1d(scans.sampled, flagged_scans(table, flags)))

    def _read_confounds(self, patterns: tuple[str, ...]) -> dict[str, Array]:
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

    def _read_design(self, tables: TableFolder) -> _TableColumns:
        """A design without its constant, and without whatever else all models have as nuisance."""
        run = self._run
        table = read_run_table(_design_file(tables, run.files), "", self._scans)
        require_step(table, run.clock, "was it made for another run?")
        known = {plain_name(name): name for name in (run.confounds.names if run.confounds else ())}
        drifts = [name for name in drift_columns(table) if _DRIFT.search(name)]
        found = _TableColumns({}, {}, {})
        for name, values in table.columns.items():
            if values[table.rows].any() and not np.ptp(values[table.rows]):
                continue
            if confound := known.get(plain_name(name)):
                if not matches(confound, self._nuisance):
                    found.confounds[confound] = values
            elif name not in drifts:
                found.regressors[name] = values
            elif not self._is_filtered(values, table.rows):
                found.drifts[name] = values
        return found

    def _kept_drifts(self, drifts: dict[str, Array], model: Model) -> dict[str, Array]:
        """With a filter of its own, a design would win or lose by that, so it must ask for one."""
        if not self._settings.high_pass_hz:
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
                kind = found.confounds if matches(column, model.confounds) else found.regressors
                kind[column] = values
        if self._run.confounds:
            available += self._run.confounds.names
        for pattern in model.confounds:
            if not (is_optional(pattern) or picks_any(pattern, available)):
                raise ValueError(
                    f"{self._run.files.name} has no column for the confounds {quoted(pattern)} of "
                    f"model {quoted(name)}{nearest(pattern, available)}"
                )
        return found


def _note_doubtful_files(runs: list[TimedRun], models: StudyModels) -> None:
    """Note odd spellings and absent modulators in the events, and designs that runs share."""
    if models.needs_events:
        note_spellings(
            {run.events.table.path.name: run.events.kinds.tolist() for run in runs}, models
        )
        for run, modulator in itertools.product(runs, models.modulators):
            table = run.events.table
            if not table.has(modulator):
                text = f"{table.path.name} has no column {quoted(modulator)}, so that run lacks it"
                note(text, run=run.files.name)
    for tables in models.designs:
        paths = [_design_file(tables, run.files) for run in runs]
        for path in dict.fromkeys(paths):
            if paths.count(path) > 1:
                note(f"{path} names no run, so {paths.count(path)} runs have that design")
            elif "sub-" not in str(path.relative_to(tables.folder.parent)):
                note(f"{path} names no subject, so all have that design")


def _require_regressors(name: str, model: Model, present: set[str]) -> None:
    """A model without some of its regressors is another model, and one without any is refused."""
    lacking = [
        regressor
        for regressor, (first, *_) in model.regressor_columns(()).items()
        if not {first, first.replace(regressor, f"{regressor}_modulator", 1)} & present
    ]
    if not lacking:
        return
    cause = (
        f"no run has events for {listed(lacking)} of model {quoted(name)}, or values that vary "
        "within it"
    )
    if not present:
        raise ValueError(f"{cause}, which leaves it empty; mend the events, or exclude the subject")
    note(f"{cause}, so this subject's model lacks them", model=name)


def _note_confounds(model: Model, tables: list[_TableColumns], runs: list[TimedRun]) -> None:
    every = list(dict.fromkeys(column for table in tables for column in table.confounds))
    if unasked := [column for column in every if not matches(column, model.confounds)]:
        note(
            f"the ready-made designs have the confounds {listed(unasked)} beyond the "
            "study's nuisance; they got weights for each run, and a model can win or lose by them. "
            "For all models to have them, add them to nuisance, or for drifts set high_pass"
        )
    expected = [column for column in every if not is_occasional_name(column)]
    for run, table in zip(runs, tables, strict=True):
        if lacking := [column for column in expected if column not in table.confounds]:
            name = run.files.name
            note(f"of the confounds that other runs have, {name} lacks {listed(lacking)}", run=name)
    if model.confounds and not every:
        note(f"the confounds {listed(model.confounds)} add no column to the nuisance")


def _joined(model: str, parts: Iterable[dict[str, Array]], run: TimedRun) -> RunTable:
    columns: dict[str, Array] = {}
    for part in parts:
        if twice := [column for column in part if column in columns]:
            raise ValueError(
                f"model {quoted(model)} has two columns named {listed(twice)}; rename one"
            )
        columns |= part
    name = f"model {model!r}, {run.files.name}"
    for column, values in columns.items():
        if not np.isfinite(values).all():
            raise ValueError(
                f"{name}: column {quoted(column)} is infinite; scale its modulator down"
            )
    return whole_table(columns, name, run.files.name, len(run.times))


def model_tables(
    runs: list[TimedRun], models: StudyModels, settings: SubjectSettings, usual_tr: float
) -> tuple[dict[str, list[RunTable]], list[str]]:
    """Each model's table for each run, and the names of the columns that are confounds."""
    _note_doubtful_files(runs, models)
    convolvers = [RunConvolver(run.events, run.times, run.clock, usual_tr) for run in runs]
    named = NamedRegressors(runs, convolvers, models.modulator_centre)
    readers = [_TableReader(run, settings) for run in runs]
    tables = {}
    confounds: set[str] = set()
    regressors: set[str] = set()
    for name, model in models.items():
        from_tables = [reader.columns(name, model) for reader in readers]
        of_task = list(
            zip(
                condition_columns(model, convolvers, models.modulator_centre),
                named.columns(model),
                (columns.regressors for columns in from_tables),
                strict=True,
            )
        )
        present = {column for parts in of_task for part in parts for column in part}
        _require_regressors(name, model, present)
        _note_confounds(model, from_tables, runs)
        tables[name] = [
            _joined(name, [*parts, columns.confounds], run)
            for parts, columns, run in zip(of_task, from_tables, runs, strict=True)
        ]
        regressors |= present
        confounds.update(*(columns.confounds for columns in from_tables))
    if both := sorted(confounds & regressors):
        raise ValueError(
            f"the columns {listed(both)} are confounds in some models or runs, and regressors in "
            "others; rename the regressors"
        )
    return tables, sorted(confounds)
