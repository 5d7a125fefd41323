"""Which scans take part and in which fold, and the slow drifts that each fold has of its own."""

import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.folds import Folds
from ..._arrays.messages import listed, quoted
from ..._notes import note
from ..._options import advice
from .._names import matches
from .._settings import SubjectSettings
from .._sources.tables import RunScans, RunTable
from .._sources.timing import Clock

_FEWEST_SCANS = 2
# The shares of a run's scans that may be flagged, and that may lie in gaps without a warning.
_MOST_FLAGGED = 0.9
_MOST_IN_GAPS = 1 / 3

_NUMBERED_DRIFT = re.compile(r"(drift|cosine|dct|poly(nomial)?|legendre)[_ .]?\d+", re.IGNORECASE)
_TREND = re.compile(r"drift|trend|linear|quadratic|cubic|poly|legendre|^column \d+$", re.IGNORECASE)
# Columns are alike if one explains more than this share of the other's variance.
_ALIKE = 1 - 1e-4
_FEWEST_SCANS_FOR_SHAPES = 12
_MOST_COSINES = 200


class Fold(NamedTuple):
    """A run, or a part of a single one."""

    name: str
    run: int
    span: range  # its scans within the run, dropped ones too
    scans: Array  # those that are kept
    rows: Array  # the same, counted over all runs


def flagged_scans(table: RunTable, patterns: Sequence[str]) -> Array:
    """The scans that are marked with 1 in any column that matches the patterns."""
    names = [name for name in table.columns if matches(name, patterns)]
    for name in names:
        if not np.isin(table.columns[name], (0, 1)).all():
            raise ValueError(
                f"{table.name}: column {quoted(name)} cannot flag scans, as it holds values "
                "other than 0 and 1" + advice("; narrow {drop_flagged}")
            )
    flagged = np.flatnonzero(table.matrix(names).any(axis=1))
    if len(flagged) > _MOST_FLAGGED * table.scans:
        raise ValueError(
            f"{table.name}: {listed(names)} flag {len(flagged)} of {table.scans} scans"
            + advice("; for {drop_flagged}, 1 must mark a scan to leave out")
        )
    return flagged


def _parts(run: RunScans, count: int, gap: int) -> dict[str, range]:
    """Split a single run into equal parts, at least ``gap`` scans apart, and name them."""
    scans = run.volumes - run.drop_first
    size = (scans - (count - 1) * gap) // count
    if size < _FEWEST_SCANS and count == 2:
        raise ValueError(f"{run.name} has too few scans for two halves and a gap of {gap}")
    if size < _FEWEST_SCANS:
        raise ValueError(
            f"{run.name} has too few scans for {count} parts with gaps of {gap}"
            + advice("; lower {splits} or {gap}")
        )
    starts = [run.drop_first + (scans - size) * at // (count - 1) for at in range(count)]
    parts = "halves" if count == 2 else f"{count} parts"
    gaps = " or ".join(map(str, np.unique(np.diff(starts)) - size))
    text = f"the single run was split in {parts} of {size} scans, {gaps} apart"
    if count * size < (1 - _MOST_IN_GAPS) * scans:
        text += f"; that uses only {count * size} of {scans} scans"
        text += advice(", so lower {splits} or {gap}")
    note(text, run=run.label)
    word = "half" if count == 2 else "part"
    return {f"{word} {at}": range(start, start + size) for at, start in enumerate(starts, 1)}


def make_folds(runs: list[RunScans], kept: list[Array], settings: SubjectSettings) -> list[Fold]:
    """Make a fold of each run, or of each part of a single run. ``kept`` has each run's scans."""
    splits = settings.splits
    if len(runs) == 1:
        spans = [(name, 0, span) for name, span in _parts(runs[0], splits, settings.gap).items()]
    else:
        if splits != settings.usual_splits:
            unused = advice("{splits} is for a single run", splits=splits)
            note(unused + f"; here the {len(runs)} runs are the folds")
        spans = [(run.label, at, range(run.drop_first, run.volumes)) for at, run in enumerate(runs)]
    first_rows = np.cumsum([0, *(run.volumes for run in runs)])
    folds = []
    for name, run, span in spans:
        scans = np.intersect1d(np.array(span, np.int64), kept[run])
        if len(scans) < _FEWEST_SCANS:
            cause = f"{runs[run].name} has {len(scans)} scans left in {name}; "
            has_many_parts = len(runs) == 1 and splits > 2
            remedy = advice("lower {splits}, or ") if has_many_parts else "leave that run out, or "
            raise ValueError(cause + remedy + "drop fewer scans")
        folds.append(Fold(name, run, span, scans, first_rows[run] + scans))
    return folds


def named_rows(folds: list[Fold]) -> Folds:
    """The folds as the engine takes them."""
    return Folds([fold.rows for fold in folds], [fold.name for fold in folds])


def _cosines(steps: Array, count: int) -> Array:
    """The slowest discrete cosines, at times that are counted in scans from the first."""
    return np.cos(np.pi / (steps[-1] + 1) * np.outer(steps + 0.5, np.arange(1, count + 1)))


def cosine_drifts(span: range, clock: Clock, hertz: float) -> Array:
    """At these scans, the discrete cosines below the cut-off, without the constant."""
    tr = clock.tr
    steps = np.arange(len(span))
    if clock.uneven is not None:
        steps = (clock.uneven[span.start : span.stop] - clock.uneven[span.start]) / tr
    count = int(2 * (steps[-1] + 1) * tr * hertz)
    if count >= len(span) - 1:
        raise ValueError(
            f"a high-pass of {hertz:g} Hz would remove all of a signal sampled every {tr:g} s"
        )
    return _cosines(steps, count)


def _directions(matrix: Array) -> Array:
    """The columns, centred and of length 1; a constant one becomes 0."""
    centred = (matrix - matrix.mean(axis=0)) * (np.ptp(matrix, axis=0) > 0)
    return centred / np.maximum(np.linalg.norm(centred, axis=0), np.finfo(float).tiny)


@lru_cache(8)
def _slow_shapes(scans: int) -> tuple[Array, Array]:
    """Slow cosines and a basis of cubics, which each of many models is checked against."""
    slow = _directions(_cosines(np.arange(scans), max(1, min(scans // 4, _MOST_COSINES))))
    return slow, np.linalg.qr(np.vander(np.linspace(-1, 1, scans), 4))[0]


def drift_columns(table: RunTable) -> list[str]:
    """The columns that are numbered as drifts, are a slow cosine, or a trend by name and shape."""
    directions = _directions(table.matrix()[table.rows])
    slow, cubic = _slow_shapes(len(table.rows))
    shapes_tell = len(table.rows) >= _FEWEST_SCANS_FOR_SHAPES
    is_cosine = shapes_tell & (((slow.T @ directions) ** 2).max(axis=0) > _ALIKE)
    is_cubic = shapes_tell & (((cubic.T @ directions) ** 2).sum(axis=0) > _ALIKE)
    drifts = []
    for j, name in enumerate(table.columns):
        is_numbered = _NUMBERED_DRIFT.fullmatch(name) and directions[:, j].any()
        if is_numbered or is_cosine[j] or (is_cubic[j] and _TREND.search(name)):
            drifts.append(name)
    return drifts


def split_off_drifts(tables: Sequence[RunTable], scans: Array) -> tuple[list[RunTable], RunTable]:
    """Return one run's tables without the drifts that all of them have, and those drifts.

    Drifts are matched by their values at these ``scans``, whatever their names.
    """
    names = [drift_columns(table) for table in tables]
    directions = [_directions(table.matrix(names[at])[scans]) for at, table in enumerate(tables)]
    # For each table, whether each drift of the first table (rows) is like each of its own.
    alike = [(directions[0].T @ other) ** 2 > _ALIKE for other in directions]
    in_all = np.all([pairs.any(axis=1) for pairs in alike], axis=0)
    stripped = []
    shared = []
    for table, drifts, pairs in zip(tables, names, alike, strict=True):
        columns = dict(table.columns)
        moved = compress(drifts, pairs[in_all].any(axis=0))
        shared.append(table._replace(columns={name: columns.pop(name) for name in moved}))
        if not table.has_header:
            columns = {f"column {j}": values for j, values in enumerate(columns.values(), 1)}
        stripped.append(table._replace(columns=columns))
    return stripped, shared[0]
