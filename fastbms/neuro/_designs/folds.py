"""Which scans take part and in which fold, and the slow drifts that each fold has of its own."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.folds import Folds
from ..._arrays.messages import listed, quoted
from ..._notes import note
from ..._options import advice
from .._names import matches
from .._sources.tables import RunScans, RunTable
from .._sources.timing import Clock

_FEWEST_SCANS = 2
_MOST_FLAGGED = 0.9
_MOST_IN_GAPS = 1 / 3
_NUMBERED = re.compile(r"(drift|cosine|dct|poly(nomial)?|legendre)[_ .]?\d+", re.IGNORECASE)
_TREND = re.compile(r"drift|trend|linear|quadratic|cubic|poly|legendre|^column \d+$", re.IGNORECASE)
# Columns are alike if one leaves less than this share of the other's variance.
_UNLIKE = 1e-4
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
    """Equal parts of a single run, by name."""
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
    word, parts = ("half", "halves") if count == 2 else ("part", f"{count} parts")
    gaps = " or ".join(map(str, np.unique(np.diff(starts)) - size))
    text = f"the single run was split in {parts} of {size} scans, {gaps} apart"
    if count * size < (1 - _MOST_IN_GAPS) * scans:
        text += f"; that uses only {count * size} of {scans} scans"
        text += advice(", so lower {splits} or {gap}")
    note(text, run=run.label)
    return {f"{word} {at}": range(start, start + size) for at, start in enumerate(starts, 1)}


def make_folds(runs: list[RunScans], kept: list[Array], splits: int, gap: int) -> list[Fold]:
    """A fold for each run, or for each part of a single run. ``kept`` has each run's scans."""
    if len(runs) == 1:
        spans = [(name, 0, span) for name, span in _parts(runs[0], splits, gap).items()]
    else:
        if splits != 2:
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


def _cosines(scans: int, count: int) -> Array:
    return np.cos(np.pi / scans * np.outer(np.arange(scans) + 0.5, np.arange(1, count + 1)))


def cosine_drifts(span: range, clock: Clock, hertz: float) -> Array:
    """At these scans, the discrete cosines below the cut-off, without the constant."""
    scans, tr = len(span), clock.tr
    steps = np.arange(scans)
    if clock.uneven is not None:
        steps = (clock.uneven[span.start : span.stop] - clock.uneven[span.start]) / tr
    length = steps[-1] + 1
    count = int(2 * length * tr * hertz)
    if count >= scans - 1:
        raise ValueError(
            f"a high-pass of {hertz:g} Hz would remove all of a signal sampled every {tr:g} s"
        )
    return np.cos(np.pi / length * np.outer(steps + 0.5, np.arange(1, count + 1)))


def _directions(matrix: Array) -> Array:
    """The columns, centred and of length 1; a constant one becomes 0."""
    centred = (matrix - matrix.mean(axis=0)) * (np.ptp(matrix, axis=0) > 0)
    return centred / np.maximum(np.linalg.norm(centred, axis=0), np.finfo(float).tiny)


@lru_cache(8)
def _slow_shapes(scans: int) -> tuple[Array, Array]:
    """Slow cosines and a basis of cubics, which each of many models is checked against."""
    slow = _directions(_cosines(scans, max(1, min(scans // 4, _MOST_COSINES))))
    return slow, np.linalg.qr(np.vander(np.linspace(-1, 1, scans), 4))[0]


def drift_columns(table: RunTable) -> list[str]:
    """Those that are numbered as drifts, are a slow cosine, or are a trend by name and shape."""
    scans, directions = len(table.rows), _directions(table.matrix()[table.rows])
    slow, cubic = _slow_shapes(scans)
    is_cosine = ((slow.T @ directions) ** 2).max(axis=0) > 1 - _UNLIKE
    is_cubic = ((cubic.T @ directions) ** 2).sum(axis=0) > 1 - _UNLIKE
    return [
        name
        for j, name in enumerate(table.columns)
        if (_NUMBERED.fullmatch(name) and directions[:, j].any())
        or (
            scans >= _FEWEST_SCANS_FOR_SHAPES
            and (is_cosine[j] or (is_cubic[j] and _TREND.search(name)))
        )
    ]


def _without(table: RunTable, names: list[str]) -> RunTable:
    columns = {name: values for name, values in table.columns.items() if name not in names}
    if not table.has_header:
        columns = {f"column {j}": values for j, values in enumerate(columns.values(), 1)}
    return table._replace(columns=columns)


def split_off_drifts(tables: list[RunTable], scans: Array) -> tuple[list[RunTable], RunTable]:
    """One run's tables without the drifts that all of them have, and those drifts."""
    names = [drift_columns(table) for table in tables]
    pairs = zip(tables, names, strict=True)
    directions = [_directions(table.matrix(found)[scans]) for table, found in pairs]
    alike = [(directions[0].T @ other) ** 2 > 1 - _UNLIKE for other in directions]
    common = np.all([pairs.any(axis=1) for pairs in alike], axis=0)
    moved = [
        [name for name, flag in zip(found, flags[common].any(axis=0), strict=True) if flag]
        for found, flags in zip(names, alike, strict=True)
    ]
    drifts = tables[0]._replace(columns={name: tables[0].columns[name] for name in moved[0]})
    return [_without(table, found) for table, found in zip(tables, moved, strict=True)], drifts
