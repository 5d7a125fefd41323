"""Evidence that a linear relation differs between two data sets.

A data set's *line* is ``(x'x, slope, RSS)``, with NaN for the RSS if it is degenerate.
"""

from __future__ import annotations

import math
from typing import TypeAlias

from ._runtime.arguments import Numbers
from ._runtime.compile import helper, job
from ._runtime.public import public
from ._runtime.queue import STOP, claimed, queue_of
from ._runtime.source import AIM_FIELDS, aim_at, read_row, source_of, write_row
from ._runtime.threads import ran_on_threads
from ._vector import Array, Lanes
from ._vector.lanemath import log, log1p
from ._vector.lanes import LANES, fma, magnitude, splat, sqrt, where
from ._vector.panels import (
    flat_copy,
    keep_alive,
    load,
    new_indices,
    new_numbers,
    new_panel,
    rows_from,
)
from .data import read_series

Line: TypeAlias = tuple[Lanes, Lanes, Lanes]
LOG_BF, FISHER_Z, FISHER_P, LOG_LR, RESULTS = range(5)
# A Gram matrix gives 1 - r^2 accurately enough down to this.
_TRUST = 1e-4


@helper
def _fisher(line: Line) -> Lanes:
    """Return ``atanh(r)``, as an ``asinh`` that does not cancel near ``|r| = 1``."""
    squares, slope, rss = line
    ratio = magnitude(slope) * sqrt(squares) / sqrt(rss)
    size = log1p(ratio + ratio * ratio / (1.0 + sqrt(fma(ratio, ratio, 1.0))))
    return where(slope < 0.0, 0.0 - size, size)


@helper
def _offsets(n1: float, n2: float, width: float) -> tuple[float, float]:
    """Return the constants of the log Bayes factor (eqs. 3 and 15) and of the likelihood ratio."""
    gammas = math.lgamma(0.5 * (n1 - 1.0)) + math.lgamma(0.5 * (n2 - 1.0))
    gammas -= math.lgamma(0.5 * (n1 + n2 - 1.0))
    shares = n1 * math.log(n1 / (n1 + n2)) + n2 * math.log(n2 / (n1 + n2))
    return gammas + 0.5 * math.log(math.pi) - math.log(2.0) - math.log(width), 0.5 * shares


@helper
def _write(
    lines: tuple[Line, Line],
    sizes: tuple[float, float],
    offsets: tuple[float, float],
    out: Array,
    row: int,
    start: int,
    stop: int,
) -> None:
    """Compare two lines, and write the results. ``out`` has one block of rows for each result."""
    (squares1, slope1, rss1), (squares2, slope2, rss2) = lines
    n1, n2 = sizes
    pitch = len(out) // RESULTS
    harmonic = squares1 * (squares2 / (squares1 + squares2))
    gap = slope1 - slope2
    pooled = fma(gap * harmonic, gap, rss1 + rss2)
    loss1, loss2 = log(pooled / rss1), log(pooled / rss2)
    fit = 0.5 * (n1 * loss1 + n2 * loss2)
    log_bf = fit + 0.5 * (log(rss1) - loss2 - log(harmonic)) + offsets[0]
    z = (_fisher(lines[0]) - _fisher(lines[1])) / math.sqrt(1.0 / (n1 - 2.0) + 1.0 / (n2 - 2.0))
    write_row(out, LOG_BF * pitch + row, start, stop, log_bf)
    write_row(out, FISHER_Z * pitch + row, start, stop, z)
    write_row(out, LOG_LR * pitch + row, start, stop, fit + offsets[1])
    for voxel in range(start, start + LANES if start + LANES < stop else stop):
        tail = math.erfc(abs(out[FISHER_Z * pitch + row, voxel]) * math.sqrt(0.5))
        out[FISHER_P * pitch + row, voxel] = tail


@helper
def _line(
    x: Array, y: Array, n: int, demean: bool, start: int, stop: int, aim: Array, panel: Array
) -> Line:
    """Fit the line of the source ``y`` on the source ``x``. ``panel`` has room for ``2 n`` rows."""
    response = rows_from(panel, n)
    aim_at(x, start, stop, aim)
    squares, least_x = read_series(x, aim, n, demean, panel)
    aim_at(y, start, stop, aim)
    least_y = read_series(y, aim, n, demean, response)[1]
    product = rss = along = splat(0.0)
    for row in range(n):
        product = fma(load(panel, row), load(response, row), product)
    slope = product / squares
    for row in range(n):
        residual = load(response, row) - slope * load(panel, row)
        rss = fma(residual, residual, rss)
        along = fma(residual, load(panel, row), along)
    rss -= along * (along / squares)
    regular = (squares > least_x) & (rss > fma(slope * least_x, slope, least_y))
    return squares, slope, where(regular, rss, math.nan)


@job
def change_job(
    queue: Array,
    x1: Array,
    y1: Array,
    x2: Array,
    y2: Array,
    n1: int,
    n2: int,
    width: float,
    demean: bool,
    out: Array,
) -> None:
    """Compare the lines of two data sets with one line for both (Johnston et al., eqs. 3 and 15):

        log BF = E(first) + E(second) - E(both)
        E = lgamma((n - 1) / 2) - (n - 1) / 2 log(pi RSS) - log(x'x) / 2 - log(2 width)

    It adds Fisher's z test and the log likelihood ratio. Its twin is
    ``reference.correlation.change``.
    """
    if ran_on_threads(queue):
        return
    aim = new_indices(AIM_FIELDS)
    panel = new_panel(2 * max(n1, n2))
    stop = queue[STOP]
    sizes = n1 - 1.0 * demean, n2 - 1.0 * demean
    offsets = _offsets(sizes[0], sizes[1], width)
    for start in claimed(queue, LANES):
        first = _line(x1, y1, n1, demean, start, stop, aim, panel)
        second = _line(x2, y2, n2, demean, start, stop, aim, panel)
        _write((first, second), sizes, offsets, out, 0, start, stop)


@helper
def _line_from_gram(gram: Array, aim: Array, row: int, count: int, squares: float) -> Line:
    """Fit the lines of a panel of columns on the column ``row``, whose ``x'x`` is ``squares``."""
    product = read_row(gram, aim, 0, row)
    response = read_row(gram, aim, 0, count)
    slope = product * (1.0 / squares)
    rss = response - slope * product
    return splat(squares), slope, where(rss > _TRUST * response, rss, math.nan)


@job
def pairs_job(
    queue: Array,
    first: Array,
    second: Array,
    squares: Array,
    n1: float,
    n2: float,
    width: float,
    out: Array,
) -> None:
    """Compute ``log BF = E(first) + E(second) - E(both)`` as ``change_job`` does, for all pairs.

    The sources are Gram matrices with their diagonals, ``squares``, as a last row. Pairs that are
    too close to perfect correlation are left NaN. Its twin is
    ``reference.correlation.change_matrix``.
    """
    if ran_on_threads(queue):
        return
    count = out.shape[1]
    aim = new_indices(AIM_FIELDS)
    offsets = _offsets(n1, n2, width)
    for row in claimed(queue, 1):
        for start in range(0, count, LANES):
            aim_at(first, start, count, aim)
            before = _line_from_gram(first, aim, row, count, squares[0, row])
            after = _line_from_gram(second, aim, row, count, squares[1, row])
            _write((before, after), (n1, n2), offsets, out, row, start, count)


@public(x1=Numbers("n1"), y1=Numbers("n1"), x2=Numbers("n2"), y2=Numbers("n2"))
def correlation_change(
    x1: Array, y1: Array, x2: Array, y2: Array, width: float = 1.0, demean: bool = True
) -> tuple[float, float, float, float]:
    """``(log_bf, fisher_z, fisher_p, log_lr)`` for one pair of series in two data sets.

    All are NaN for unequal or too short series, a degenerate pair, or a ``width`` that
    is not positive.

    See Also
    --------
    fastbms.correlation.change

    Notes
    -----
    ``log_bf = E(first) + E(second) - E(both)``, for the log evidence ``E`` of one line: eqs. 15 and
    3 of Johnston, Mareels and Egan. Its twin is ``reference.correlation.change``.
    """
    n1 = x1.size
    n2 = x2.size
    centre = bool(demean)
    if y1.size != n1 or y2.size != n2 or min(n1, n2) - centre < 3 or not 0.0 < width < math.inf:
        return math.nan, math.nan, math.nan, math.nan
    a, b, c, d = flat_copy(x1), flat_copy(y1), flat_copy(x2), flat_copy(y2)
    sources = source_of(a, 1, 0), source_of(b, 1, 0), source_of(c, 1, 0), source_of(d, 1, 0)
    out = new_numbers(RESULTS).reshape(RESULTS, 1)
    source_a, source_b, source_c, source_d = sources
    queue = queue_of(1, LANES)
    change_job(queue, source_a, source_b, source_c, source_d, n1, n2, width + 0.0, centre, out)
    keep_alive((a, b, c, d))
    return out[LOG_BF, 0], out[FISHER_Z, 0], out[FISHER_P, 0], out[LOG_LR, 0]
