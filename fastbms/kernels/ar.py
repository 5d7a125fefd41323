"""AR order selection from one Householder factorisation of the lagged series."""

from __future__ import annotations

import math

from ._runtime.arguments import Numbers, results
from ._runtime.compile import helper, job
from ._runtime.public import public
from ._runtime.queue import STOP, claimed, queue_of
from ._runtime.source import AIM_FIELDS, aim_at, source_of, write_row
from ._runtime.threads import ran_on_threads
from ._vector import Array, Lanes, Mask
from ._vector.lanemath import log
from ._vector.lanes import LANES, fma, splat, sqrt, where
from ._vector.panels import (
    flat_copy,
    keep_alive,
    load,
    new_indices,
    new_numbers,
    new_panel,
    rows_from,
    store,
)
from ._vector.products import clear, sum_squares
from .data import read_series

EIC, AIC, BIC = range(3)
_NO_ORDER = -1
_ROWS = 24  # of the lagged matrix at a time, so that they stay in the first cache


@helper
def _absorb(root: Array, size: int, block: Array, rows: int) -> None:
    """Add the rows of ``block``, which is stored by columns, to the triangle ``root``."""
    for j in range(size):
        column = rows_from(block, j * _ROWS)
        top = load(root, j * size + j)
        length = sqrt(fma(top, top, sum_squares(column, 0, rows)))
        head = top + length  # the diagonal is kept positive, so this cannot cancel
        weight = where(length == 0.0, 0.0, 1.0 / (head * length))
        store(root, j * size + j, length)
        for later in range(j + 1, size):
            other = rows_from(block, later * _ROWS)
            above = load(root, j * size + later)
            total = head * above
            for row in range(rows):
                total = fma(load(column, row), load(other, row), total)
            total *= 0.0 - weight
            store(root, j * size + later, 0.0 - fma(total, head, above))
            for row in range(rows):
                store(other, row, fma(total, load(column, row), load(other, row)))


@helper
def _factorise(series: Array, n: int, orders: int, block: Array, root: Array) -> None:
    """Fill ``root`` with the QR triangle of the lags 1 to ``orders`` and then the series itself."""
    size = orders + 1
    clear(root, 0, size * size)
    for first in range(orders, n, _ROWS):
        rows = _ROWS if first + _ROWS < n else n - first
        for j in range(size):
            lagged = rows_from(series, first - (j + 1) % size)
            for row in range(rows):
                store(block, j * _ROWS + row, load(lagged, row))
        _absorb(root, size, block, rows)


@helper
def _score(root: Array, n: int, orders: int, criterion: int, scores: Array) -> Lanes:
    """Fill ``scores`` (eqs. 7 to 9 and 11) for ``n`` samples; return the best order."""
    size = orders + 1
    rss = splat(0.0)
    for order in range(orders, 0, -1):
        part = load(root, order * size + orders)
        rss = fma(part, part, rss)
        store(scores, order - 1, log(rss))
    log_det = splat(0.0)
    best = splat(_NO_ORDER)
    lowest = splat(math.inf)
    for order in range(1, size):
        if criterion == EIC:
            log_det += 2.0 * log(load(root, (order - 1) * (size + 1)))
            fixed = math.log(4.0) - 2.0 * math.lgamma(0.5 * (n - order))
            fixed += (n - order) * math.log(math.pi) + 2.0 * order * math.log(4.0 * math.pi)
            score = fma(load(scores, order - 1), n - order, log_det + fixed)
        else:
            penalty = order * (2.0 if criterion == AIC else math.log(n))
            score = fma(
                load(scores, order - 1), n, n * (math.log(2.0 * math.pi / n) + 1.0) + penalty
            )
        store(scores, order - 1, score)
        best = where(score < lowest, order, best)
        lowest = where(score < lowest, score, lowest)
    return best


@helper
def _is_regular(root: Array, size: int, least: Lanes) -> Mask:
    """Return the lanes in which every squared pivot is above ``least``."""
    regular = least < math.inf
    for j in range(size):
        pivot = load(root, j * (size + 1))
        regular &= pivot * pivot > least
    return regular


@job
def select_job(
    queue: Array, source: Array, n: int, criterion: int, demean: bool, out: Array
) -> None:
    """Score each order ``p`` on the same ``m`` samples (Johnston et al., eqs. 7 to 9 and 11):

        EIC = (m - p) log(pi RSS) + log|X'X| + 2 p log(4 pi) - 2 lgamma((m - p) / 2) + log(4)
        AIC = m log(2 pi RSS / m) + m + 2 p,  and BIC has  p log(m)  for  2 p

    ``out`` gets the scores, then the best order's coefficients, then that order. Its twin is
    ``reference.ar.select_order``.
    """
    if ran_on_threads(queue):
        return
    orders = len(out) // 2
    stop = queue[STOP]
    size = orders + 1
    aim = new_indices(AIM_FIELDS)
    series = new_panel(n)
    block = new_panel(size * _ROWS)
    root = new_panel(size * size)
    found = new_panel(orders)
    for start in claimed(queue, LANES):
        aim_at(source, start, stop, aim)
        least = read_series(source, aim, n, demean, series)[1]
        _factorise(series, n, orders, block, root)
        regular = _is_regular(root, size, least)
        best = _score(root, n - orders, orders, criterion, found)
        write_row(out, 2 * orders, start, stop, where(regular, best, _NO_ORDER))
        for j in range(orders - 1, -1, -1):
            write_row(out, j, start, stop, where(regular, load(found, j), math.nan))
            value = load(root, j * size + orders)
            for later in range(j + 1, orders):
                value -= load(root, j * size + later) * load(found, later)
            store(found, j, where(best > j, value / load(root, j * size + j), 0.0))
            write_row(out, orders + j, start, stop, where(regular, load(found, j), math.nan))


@public(y=Numbers("n"), scores=results("orders"))
def ar_select_order(y: Array, scores: Array, criterion: int = EIC, demean: bool = True) -> int:
    """Score the orders 1 to ``len(scores)`` of one series, and return the best.

    ``criterion`` is 0, 1 or 2 for EIC, AIC or BIC. Returns -1, with NaN in ``scores``,
    for a bad series, an unknown criterion, or more orders than the length allows.

    See Also
    --------
    fastbms.ar.select_order

    Notes
    -----
    The EIC is ``-2 log p(y | order)``, and the others are ``-2 log L + penalty``: eqs. 7 to 9 and
    11 of Johnston, Mareels and Egan. Its twin is ``reference.ar.select_order``.
    """
    orders = len(scores)
    order = _NO_ORDER
    out = new_numbers(2 * orders + 1).reshape(2 * orders + 1, 1)
    if 0 < 2 * orders < y.size == len(y) and (criterion in (EIC, AIC, BIC)):
        values = flat_copy(y)
        source = source_of(values, 1, 0)
        select_job(queue_of(1, LANES), source, len(y), int(criterion), bool(demean), out)
        keep_alive(values)
        order = int(out[2 * orders, 0])
    for j in range(orders):
        scores[j] = math.nan if order == _NO_ORDER else out[j, 0]
    return order
