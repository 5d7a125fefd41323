"""Join each run's tables into one subject's designs, with the nuisance of each fold.

`build_designs` reads the tables, finds the folds, and plans the cross-validation. It refuses
what cannot be scored, and notes what would make a comparison unfair.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, compress
from typing import NamedTuple

import numpy as np

from ..._analysis.designs import SubjectDesigns
from ..._analysis.subject import SubjectModels
from ..._arrays.checks import Array
from ..._arrays.messages import listed, nearest, quoted
from ..._notes import concerning, note
from ..._options import advice
from .._names import DUMMIES, is_occasional_column, matches, may_match_nothing, picks_any
from .._settings import SubjectSettings
from .._sources.tables import (
    FamilyTable,
    RunScans,
    RunTable,
    TableLike,
    TextTable,
    checked_columns,
    read_run_table,
)
from .._sources.timing import Clock, require_step
from .folds import (
    Fold,
    cosine_drifts,
    drift_columns,
    flagged_scans,
    make_folds,
    named_rows,
    split_off_drifts,
)

_CONFOUND = re.compile(
    r"comp_?cor|^(trans|rot)_?[xyz]|^(csf|wm|white_?matter|global_?signal)(_|$)|dvars|^rmsd$|^fd$"
    r"|framewise|aroma|^(motion|rp|mc|confound|nuisance|physio|retroicor)[_ ]?(\d+|[xyz])$",
    re.IGNORECASE,
)
# Names that say as much only where a table has all six parameters of motion.
_MOTION = re.compile(r"[tr]?[xyz]|roll|pitch|yaw|d[slp]|(r|reg_?)\d+", re.IGNORECASE)
_MOTION_PARAMETERS = 6

# A handicap is notable from this many nats, if it is also this share of the fair cost.
_NOTABLE_NATS = 3.0
_NOTABLE_SHARE = 0.5
_MOST_SPLITS_ADVISED = 8


class Designs(NamedTuple):
    """All that is needed to score a subject, besides its voxels."""

    models: SubjectModels
    folds: list[Fold]
    drifts: list[str]  # the designs' columns that became nuisance


def _read_tables(
    given: Sequence[TableLike | TextTable | RunTable | None],
    label: str,
    runs: list[RunScans],
    clocks: list[Clock],
    settings: SubjectSettings,
    patterns: Sequence[str] = (),
) -> list[RunTable]:
    """Read one table for each run. Those that a study has built need only be checked."""
    read = partial(
        read_run_table, patterns=patterns, decimal=settings.decimal, is_optional=label == "nuisance"
    )
    tables = [
        checked_columns(table)
        if isinstance(table, RunTable)
        else read(table, f"{label}, {run.label}", run)
        for table, run in zip(given, runs, strict=False)
    ]
    if not settings.tr:
        for table, clock in zip(tables, clocks, strict=False):
            require_step(table, clock, advice("give the right one with {tr}"))
    return tables


def _lacking(names: Sequence[str], tables: Sequence[RunTable]) -> Iterator[str]:
    """Say in words which runs lack which of these columns."""
    runs: dict[tuple[str, ...], list[str]] = {}
    for table in tables:
        if absent := tuple(name for name in names if name not in table.columns):
            runs.setdefault(absent, []).append(table.run)
    for absent, labels in runs.items():
        yield f"{', '.join(labels)} {'lacks' if len(labels) == 1 else 'lack'} {listed(absent)}"


def _require_matches(patterns: Sequence[str], tables: list[RunTable]) -> None:
    """Refuse a nuisance pattern that matches nothing, and note columns that some runs lack."""
    if not patterns:  # tables without a header, or without anything, have no names to compare
        tables = [table for table in tables if table.has_header and table.columns]
    every = list(dict.fromkeys(name for table in tables for name in table.columns))
    for pattern in patterns:
        if picks_any(pattern, every):
            continue
        if not may_match_nothing(pattern):
            raise ValueError(
                f"the pattern {pattern!r} matches no column of {tables[0].name} or the other "
                "nuisance tables"
            )
        note(f"the pattern {pattern!r} matches no column, as if there were none to list")
    picked = [name for name in every if not patterns or matches(name, patterns)]
    for lack in _lacking([name for name in picked if not is_occasional_column(name)], tables):
        note(f"of the nuisance that other runs have, {lack}")


def _read_nuisance(
    given: Sequence[TableLike | TextTable | None],
    runs: list[RunScans],
    clocks: list[Clock],
    settings: SubjectSettings,
) -> tuple[list[RunTable], list[Array]]:
    """Return each run's nuisance columns, and those of its scans that no flag drops."""
    picked = settings.nuisance_columns or []
    flags = settings.drop_flagged or []
    wanted = [*picked, *flags, DUMMIES] if picked else []
    tables = _read_tables(given, "nuisance", runs, clocks, settings, wanted)
    _require_matches(picked + flags, tables)
    kept = [run.kept for run in runs]
    for at, table in enumerate(tables):
        kept[at] = np.setdiff1d(kept[at], flagged_scans(table, flags))
        for name in list(table.columns):
            if not matches(name, flags) and (not picked or matches(name, picked)):
                continue
            # Any other column flags scans, and is no regressor.
            if table.columns.pop(name)[kept[at]].any():
                note(
                    "the nuisance tables flag dummy scans, which were analysed"
                    + advice("; to leave them out, pass {drop_flagged}", drop_flagged=DUMMIES)
                )
    return tables, kept


def _fold_nuisance(
    fold: Fold, tables: list[RunTable], clocks: list[Clock], hertz: float | None
) -> Array:
    """Join a fold's constant, the cosines of the high-pass filter, and these tables of its run."""
    parts = [np.ones((len(fold.scans), 1))]
    if clocks and hertz:
        cosines = cosine_drifts(fold.span, clocks[fold.run], hertz)
        parts.append(cosines[fold.scans - fold.span.start])
    return np.hstack(parts + [table.matrix()[fold.scans] for table in tables])


def _note_shared_confounds(by_run: list[list[RunTable]], per_run: Sequence[str]) -> None:
    """Note columns of the designs that look like confounds, but are not weighted for each run."""
    counts: Counter[str] = Counter()
    for tables in by_run:
        columns = {name for table in tables for name in table.columns}
        suspects = set(filter(_CONFOUND.search, columns))
        motion = set(filter(_MOTION.fullmatch, columns))
        rotations = {name for name in suspects if name.lower().startswith("rot")}
        if len(motion | rotations) >= _MOTION_PARAMETERS:
            suspects |= motion
        counts.update(sorted(suspects.union(*map(drift_columns, tables))))
    shared = [name for name, count in counts.items() if count > 1 or len(by_run) == 1]
    if names := [name for name in shared if not matches(name, per_run)]:
        patterns = list(dict.fromkeys(re.sub(r"(?<=[a-z_])\d+$", "*", name) for name in names))
        template = "; for their own in each, pass {per_run_columns}"
        note(
            f"the designs' columns {listed(names)} look like confounds, but have one weight for "
            "all runs" + advice(template, per_run_columns=patterns[:12])
        )


def _add_model(
    designs: SubjectDesigns, model: str, tables: Sequence[RunTable], per_run: Sequence[str]
) -> None:
    """Stack a model's tables. Columns are matched by name; one that a run lacks is zero there."""
    headerless = [table for table in tables if not table.has_header]
    widths = {len(table.columns) for table in tables}
    if headerless and (len(headerless) < len(tables) or len(widths) > 1):
        raise ValueError(
            f"{headerless[0].name} has no header, so its columns cannot be matched with those "
            f"of the other runs of model {model!r}; name them, or give all runs the same columns"
        )
    names = list(dict.fromkeys(name for table in tables for name in table.columns))
    confounds = [name for name in names if matches(name, per_run)]
    for lack in _lacking([name for name in names if name not in confounds], tables):
        note(f"model {model!r}: {lack}, which are zero there")
    matrix = np.vstack([table.matrix(names) for table in tables])
    is_used = matrix[np.concatenate(designs.folds.rows)].any(axis=0)
    if unused := list(compress(names, ~is_used)):
        text = f"model {model!r}: {listed(unused)} are zero in all scans that are used"
        text += ", and add nothing"
        if len(tables) == 1 and matrix[:, ~is_used].any():
            text += advice("; if they lie between the run's parts, change {splits} or {gap}")
        note(text)
    designs.add(model, matrix, names, confounds)


def _advice_on_splits(folds: list[Fold], spare_scans: list[int]) -> str:
    """Advise more parts for a single run, unless they would cost half of its spare scans."""
    more = min(2 * len(folds), _MOST_SPLITS_ADVISED)
    # Each further part costs a gap, and its own nuisance.
    cost = folds[1].span.start - folds[0].span.stop + len(folds[0].scans) - spare_scans[0]
    if 2 * cost * (more - len(folds)) > sum(spare_scans):
        return advice(
            "; more {splits} would cost too many scans, unless {gap} or the nuisance shrinks"
        )
    return advice("; more folds may help, so pass {splits}", splits=more)


def _note_imbalance(models: SubjectModels, folds: list[Fold]) -> None:
    """Note the model that loses most by regressors that are spread unevenly over the folds."""
    paid, fair = models.costs_of_weights()
    handicaps = paid - fair
    notable = np.flatnonzero(handicaps > np.maximum(_NOTABLE_NATS, _NOTABLE_SHARE * fair))
    if not len(notable):
        return
    worst = notable[handicaps[notable].argmax()]
    model = list(models.designs.models)[worst]
    text = (
        f"the folds predict each other badly: the regressors of model {model!r} are "
        f"spread so unevenly that it loses up to {handicaps[worst]:.0f} in log evidence, and a "
        "wrong model can win"
    )
    if len(notable) > 1:
        text += f" ({len(notable)} models are affected)"
    if folds[-1].run == 0 and len(folds) < _MOST_SPLITS_ADVISED:
        text += _advice_on_splits(folds, models.designs.spare_scans)
    note(text, model=model)


def build_designs(
    runs: list[RunScans],
    models: Mapping[str, Sequence[TableLike | RunTable]],
    nuisance: Sequence[TableLike | TextTable | None],
    clocks: list[Clock],
    settings: SubjectSettings,
    families: Mapping[str, FamilyTable] = {},
) -> Designs:
    """Read each model's table for each run, and plan their cross-validation.

    ``nuisance`` may be empty, and so may ``clocks`` if there is no high-pass filter.
    """
    by_model = {}
    for model, given in models.items():
        with concerning(model=model):
            by_model[model] = _read_tables(given, f"model {model!r}", runs, clocks, settings)
    confounds, kept = _read_nuisance(nuisance, runs, clocks, settings)
    folds = make_folds(runs, kept, settings)

    # A drift's weight belongs to its run, so drifts in the designs must not be cross-validated.
    by_run = []
    drifts = []
    for run, tables in enumerate(zip(*by_model.values(), strict=True)):
        scans = np.concatenate([fold.scans for fold in folds if fold.run == run])
        without_drifts, run_drifts = split_off_drifts(tables, scans)
        by_run.append(without_drifts)
        drifts.append(run_drifts)
    moved = list(dict.fromkeys(name for table in drifts for name in table.columns))
    if moved:
        note(f"the drifts {listed(moved)} are in all designs, and were read as each run's nuisance")

    per_run = settings.per_run_columns or []
    names = {name for table in chain(*by_model.values()) for name in table.columns}
    for pattern in per_run:
        if not picks_any(pattern, names):
            option = advice("{per_run_columns}", per_run_columns=pattern)
            raise ValueError(option + f" matches no column of any design: {listed(sorted(names))}")
    _note_shared_confounds(by_run, per_run)

    blocks = []
    for fold in folds:
        shared = [confounds[fold.run], drifts[fold.run]] if confounds else [drifts[fold.run]]
        blocks.append(_fold_nuisance(fold, shared, clocks, settings.high_pass_hz))
    designs = SubjectDesigns(named_rows(folds), sum(run.volumes for run in runs), blocks)
    for fold, spare_scans in zip(folds, designs.spare_scans, strict=True):
        if len(runs) == 1 and spare_scans <= 0:
            raise ValueError(
                f"too few training rows: the nuisance takes all {len(fold.scans)} scans of "
                f"{fold.name}, as each part of a single run has its own weights for it; use fewer "
                "nuisance columns" + advice(", or lower {splits} or {gap}")
            )
    for model, tables in zip(models, zip(*by_run, strict=True), strict=True):
        with concerning(model=model):
            _add_model(designs, model, tables, per_run)
        if model in families:
            designs.add_members(model, *families[model])
    planned = SubjectModels(designs, with_baselines=settings.baseline)
    _note_imbalance(planned, folds)
    return Designs(planned, folds, moved)


def averageable(designs: SubjectDesigns, regressors: list[str], *, may_lack: bool) -> list[str]:
    """Those of the regressors whose weight every model that has them can estimate.

    A name that no model has is refused, unless the subject ``may_lack`` it, as in a study.
    """
    known = [name for design in designs.given.values() for name in design.columns]
    found = []
    for regressor in regressors:
        having = [model for model, design in designs.given.items() if regressor in design.columns]
        if not (having or may_lack):
            raise ValueError(
                f"no model has a regressor {quoted(regressor)} with one weight for all runs, so it "
                f"cannot be averaged{nearest(regressor, known)}"
            )
        if not having:
            note(f"no model has {quoted(regressor)} in this subject, so its average is NaN")
        unable = [model for model in having if not designs.is_estimable(model, regressor)]
        for model in unable:
            note(
                f"model {model!r} cannot tell {quoted(regressor)} from its other columns and the "
                "nuisance, so its average is NaN",
                model=model,
            )
        if having and not unable:
            found.append(regressor)
    return found
