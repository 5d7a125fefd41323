"""From each run's tables to designs and nuisance over all runs."""

import fnmatch
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._analysis.rank import Joint, Nuisance, at_saved_precision, joint_design
from ..._arrays.checks import Array
from ..._arrays.messages import listed
from ..._linear.designs import Design
from ..._options import advice
from .._readers.regressors import Regressors, matches, picks_any
from .._readers.timing import Clock
from .drifts import cosine_drifts, drift_columns, split_off_drifts
from .scans import Fold, named_rows
from .settings import Settings

# Columns that fMRIPrep writes only where there is something to write.
_OCCASIONAL = "motion_outlier00", "non_steady_state_outlier00", "aroma_motion_01", "cosine00"
_OCCASIONAL_WORD = re.compile("outlier|spike|scrub|censor|nonsteady", re.IGNORECASE)
_OCCASIONAL_NAME = re.compile(rf"{_OCCASIONAL_WORD.pattern}|aroma|cosine|drift", re.IGNORECASE)
_CONFOUND = re.compile(
    r"comp_?cor|^(trans|rot)_?[xyz]|^(csf|wm|white_?matter|global_?signal)(_|$)|dvars|^rmsd$|^fd$"
    r"|framewise|aroma|^(motion|rp|mc|confound|nuisance|physio|retroicor)[_ ]?(\d+|[xyz])$",
    re.IGNORECASE,
)
# Names that say as much only where a table has all six parameters of motion.
_MOTION = re.compile(r"[tr]?[xyz]|roll|pitch|yaw|d[slp]|(r|reg_?)\d+", re.IGNORECASE)
_MOTION_PARAMETERS = 6


class Designs(NamedTuple):
    models: list[Design]
    given: list[Design]  # with their redundant columns
    joint: Joint
    nuisance: Array
    bases: list[Array]  # an orthonormal basis of each fold's nuisance
    spans: list[float]  # a fingerprint of each of those
    drifts: list[str]  # the designs' columns that became nuisance
    per_run: set[str]  # the names of the columns that were split by run
    spare_scans: list[int]  # each fold's scans, less its nuisance columns


def is_occasional(pattern: str) -> bool:
    """Whether it picks columns that fMRIPrep writes only for some runs."""
    return len(pattern.strip("*?")) > 5 and bool(fnmatch.filter(_OCCASIONAL, pattern))


def may_be_absent(pattern: str) -> bool:
    return is_occasional(pattern) or bool(_OCCASIONAL_WORD.search(pattern))


def is_occasional_name(column: str) -> bool:
    return bool(_OCCASIONAL_NAME.search(column))


def _lacking(names: Sequence[str], tables: list[Regressors]) -> Iterator[str]:
    """Which runs lack which of these columns, in words."""
    runs: dict[tuple[str, ...], list[str]] = {}
    for table in tables:
        if absent := tuple(name for name in names if name not in table.columns):
            runs.setdefault(absent, []).append(table.run)
    for absent, labels in runs.items():
        yield f"{', '.join(labels)} {'lacks' if len(labels) == 1 else 'lack'} {listed(absent)}"


def require_matches(patterns: Sequence[str], tables: list[Regressors], notes: list[str]) -> None:
    """A pattern that matches nothing is a mistake, unless it is for columns such as outliers."""
    every = list(dict.fromkeys(name for table in tables for name in table.columns))
    for pattern in patterns:
        if picks_any(pattern, every):
            continue
        if not may_be_absent(pattern):
            raise ValueError(
                f"the pattern {pattern!r} matches no column of {tables[0].name} or the other "
                "nuisance tables"
            )
        notes.append(f"the pattern {pattern!r} matches no column, as if there were none to list")
    picked = [name for name in every if matches(name, patterns)]
    if not patterns:  # tables without a header, or without anything, have no names to compare
        tables = [table for table in tables if table.named and table.columns]
        picked = list(dict.fromkeys(name for table in tables for name in table.columns))
    expected = [name for name in picked if not is_occasional_name(name)]
    notes.extend(
        f"of the nuisance that other runs have, {gap}" for gap in _lacking(expected, tables)
    )


def _stacked(
    model: str, tables: list[Regressors], per_run: Sequence[str], notes: list[str]
) -> Design:
    """Columns are matched by name; one that a run lacks is zero there."""
    for table in tables:
        if not table.named and any(t.named or len(t.columns) != len(table.columns) for t in tables):
            raise ValueError(
                f"{table.name} has no header, so its columns cannot be matched with those "
                f"of the other runs of model {model!r}; name them, or give all runs the same "
                "columns"
            )
    names = list(dict.fromkeys(name for table in tables for name in table.columns))
    shared = [name for name in names if not matches(name, per_run)]
    notes.extend(
        f"model {model!r}: {gap}, which are zero there" for gap in _lacking(shared, tables)
    )
    return Design(np.vstack([table.matrix(names) for table in tables]), f"model {model!r}", names)


def _note_unused(design: Design, folds: list[Fold], notes: list[str]) -> None:
    is_used = design.matrix[np.concatenate([fold.rows for fold in folds])].any(axis=0)
    if names := [name for name, used in zip(design.columns, is_used, strict=True) if not used]:
        note = (
            f"{design.name}: {listed(names)} are zero in all scans that are used, and add nothing"
        )
        if folds[-1].run == 0 and design.matrix[:, ~is_used].any():
            note += advice("; if they lie between the run's parts, change {splits} or {gap}")
        notes.append(note)


def _require_spare_scans(fold: Fold, nuisance: Nuisance) -> None:
    """For a part of a single run."""
    if nuisance.matrix.shape[1] >= len(fold.scans):
        raise ValueError(
            f"too few training rows: the nuisance takes all {len(fold.scans)} scans of {fold.name}"
            ", as each part of a single run has its own weights for it; use fewer nuisance columns"
            + advice(", or lower {splits} or {gap}")
        )


def _split_by_run(design: Design, patterns: Sequence[str], folds: list[Fold]) -> Design:
    """Give the picked columns a copy for each fold, which is zero in the others."""
    picked = np.array([matches(str(name), patterns) for name in design.columns], bool)
    blocks = [design.matrix[:, ~picked]]
    names = [name for name, flag in zip(design.columns, picked, strict=True) if not flag]
    for fold in folds:
        blocks.append(np.zeros((len(design.matrix), np.count_nonzero(picked))))
        blocks[-1][fold.rows] = design.matrix[np.ix_(fold.rows, picked)]
        names += [f"{design.columns[j]} in {fold.name}" for j in np.flatnonzero(picked)]
    return Design(np.hstack(blocks), design.name, names)


def _note_shared_confounds(
    runs: list[list[Regressors]], per_run: Sequence[str], notes: list[str]
) -> None:
    """``runs`` has each run's tables."""
    found: Counter[str] = Counter()
    for tables in runs:
        named = {name for table in tables for name in table.columns if _CONFOUND.search(name)}
        motion = {name for table in tables for name in table.columns if _MOTION.fullmatch(name)}
        if (
            len(motion | {name for name in named if name.lower().startswith("rot")})
            >= _MOTION_PARAMETERS
        ):
            named |= motion
        found.update(sorted(named.union(*map(drift_columns, tables))))
    shared = [name for name, count in found.items() if count > 1 or len(runs) == 1]
    if names := [name for name in shared if not matches(name, per_run)]:
        patterns = list(dict.fromkeys(re.sub(r"(?<=[a-z_])\d+$", "*", name) for name in names))
        template = "; for their own in each, pass {per_run_columns}"
        remedy = advice(template, per_run_columns=patterns[:12])
        notes.append(
            f"the designs' columns {listed(names)} look like confounds, but have one weight for "
            "all runs" + remedy
        )


def _nuisance(
    fold: Fold, tables: list[Regressors], clock: Clock | None, hertz: float | None
) -> Nuisance:
    parts = [np.ones((len(fold.scans), 1))]
    if clock and hertz:
        parts.append(cosine_drifts(fold.span, clock, hertz)[fold.scans - fold.span.start])
    return Nuisance(np.hstack(parts + [table.matrix()[fold.scans] for table in tables]))


def build_designs(
    models: Mapping[str, list[Regressors]],
    confounds: list[Regressors],
    folds: list[Fold],
    clocks: list[Clock],
    settings: Settings,
    notes: list[str],
) -> Designs:
    """``models`` and ``confounds`` have a table for each run; ``confounds`` may be empty."""
    per_run, rests, drifts = settings.per_run_columns or [], [], []
    for run, tables in enumerate(zip(*models.values(), strict=True)):
        scans = np.concatenate([fold.scans for fold in folds if fold.run == run])
        rest, run_drifts = split_off_drifts(list(tables), scans)
        rests.append(rest)
        drifts.append(run_drifts)
    if moved := list(dict.fromkeys(name for table in drifts for name in table.columns)):
        notes.append(
            f"the drifts {listed(moved)} are in all designs, and were read as each run's nuisance"
        )
    names = {name for tables in models.values() for table in tables for name in table.columns}
    for pattern in per_run:
        if not picks_any(pattern, names):
            option = advice("{per_run_columns}", per_run_columns=pattern)
            raise ValueError(option + f" matches no column of any design: {listed(sorted(names))}")
    _note_shared_confounds(rests, per_run, notes)

    blocks = []
    for fold in folds:
        shared = [*confounds[fold.run : fold.run + 1], drifts[fold.run]]
        clock = clocks[fold.run] if clocks else None
        blocks.append(_nuisance(fold, shared, clock, settings.high_pass_hz))
        if folds[-1].run == 0:
            _require_spare_scans(fold, blocks[-1])
    designs, given = [], []
    for model, tables in zip(models, zip(*rests, strict=True), strict=True):
        stacked = _stacked(model, list(tables), per_run, notes)
        _note_unused(stacked, folds, notes)
        design = _split_by_run(stacked, per_run, folds)
        given.append(design)
        designs.append(at_saved_precision(design, named_rows(folds), blocks, notes))
    # Weights are each fold's own, so the folds' columns need not line up.
    nuisance = np.zeros((len(designs[0].matrix), max(block.matrix.shape[1] for block in blocks)))
    for fold, block in zip(folds, blocks, strict=True):
        nuisance[fold.rows, : block.matrix.shape[1]] = block.matrix
    split = {f"{name} in {fold.name}" for name in names if matches(name, per_run) for fold in folds}
    joint = joint_design(designs, named_rows(folds), blocks)
    spans = [block.fingerprint() for block in blocks]
    spare = [len(block.matrix) - block.matrix.shape[1] for block in blocks]
    bases = [block.basis for block in blocks]
    return Designs(designs, given, joint, nuisance, bases, spans, moved, split, spare)


def baseline_designs(designs: Designs) -> tuple[list[Design], list[int]]:
    """The nuisance alone, and which design is each model's.

    Columns with weights for each run are a model's own confounds. Without them, every model would
    beat the baseline wherever they matter. So there is one design for each distinct set.
    """
    distinct, keys = {}, []
    for model in designs.models:
        picked = [at for at, name in enumerate(model.columns) if name in designs.per_run]
        matrix, names = model.matrix[:, picked], [model.columns[at] for at in picked]
        keys.append(frozenset(column.tobytes() for column in matrix.T))
        distinct[keys[-1]] = Design(matrix, "the baseline", names)
    return list(distinct.values()), list(map(list(distinct).index, keys))
