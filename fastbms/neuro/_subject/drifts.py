"""Slow drifts. Their weights belong to each run, so they must not be cross-validated."""

import re
from functools import lru_cache

import numpy as np

from ..._arrays.checks import Array
from .._readers.regressors import Regressors
from .._readers.timing import Clock

_NUMBERED = re.compile(r"(drift|cosine|dct|poly(nomial)?|legendre)[_ .]?\d+", re.IGNORECASE)
_TREND = re.compile(r"drift|trend|linear|quadratic|cubic|poly|legendre|^column \d+$", re.IGNORECASE)
# Columns are alike if one leaves less than this share of the other's variance.
_UNLIKE = 1e-4
_FEWEST_SCANS = 12
_MOST_COSINES = 200


def cosines(scans: int, count: int) -> Array:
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
    slow = _directions(cosines(scans, max(1, min(scans // 4, _MOST_COSINES))))
    return slow, np.linalg.qr(np.vander(np.linspace(-1, 1, scans), 4))[0]


def drift_columns(table: Regressors) -> list[str]:
    """Those that are numbered as drifts, are a slow cosine, or are a trend by name and shape."""
    scans, directions = len(table.rows), _directions(table.matrix()[table.rows])
    slow, cubic = _slow_shapes(scans)
    is_cosine = ((slow.T @ directions) ** 2).max(axis=0) > 1 - _UNLIKE
    is_cubic = ((cubic.T @ directions) ** 2).sum(axis=0) > 1 - _UNLIKE
    return [
        name
        for j, name in enumerate(table.columns)
        if (_NUMBERED.fullmatch(name) and directions[:, j].any())
        or (scans >= _FEWEST_SCANS and (is_cosine[j] or (is_cubic[j] and _TREND.search(name))))
    ]


def _without(table: Regressors, names: list[str]) -> Regressors:
    columns = {name: values for name, values in table.columns.items() if name not in names}
    if not table.named:
        columns = {f"column {j}": values for j, values in enumerate(columns.values(), 1)}
    return table._replace(columns=columns)


def split_off_drifts(tables: list[Regressors], scans: Array) -> tuple[list[Regressors], Regressors]:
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
