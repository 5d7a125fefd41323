"""Evidence of Poisson counts with exposures (Soch, cvLME manual, eq. 4.17)."""

from __future__ import annotations

import math

import numpy as np

from ._runtime.arguments import Numbers
from ._runtime.compile import helper, job
from ._runtime.public import public
from ._runtime.queue import BLOCK, STOP, claimed, queue_of
from ._runtime.source import (
    AIM_FIELDS,
    aim_at,
    aim_at_tile,
    read_row,
    read_rows,
    source_of,
    write_row,
)
from ._runtime.threads import ran_on_threads
from ._vector import Array, Lanes
from ._vector.lanemath import log, log1p, log_rising
from ._vector.lanes import LANES, any_lane, floor, lane, larger, splat, where
from ._vector.panels import (
    flat_copy,
    items_from,
    keep_alive,
    load,
    load_number,
    lookup,
    new_indices,
    new_numbers,
    new_panel,
    rows_from,
    store,
)
from ._vector.products import DENSE, add_product, clear
from .special import log_gamma_weight

# Larger counts take a slower formula, in which eq. 4.17's terms do not cancel.
_TABLE_SIZE = 2048
_LOG_FACTORIAL = np.array([math.lgamma(count + 1) for count in range(_TABLE_SIZE)])
# Stands for log(0), so that a count of 0 times it is 0.
LOG_ZERO = -1e280
LARGEST_COUNT = 2.0**53
_SEGMENT = 32
# Rows of ``summary``: the total count, and the largest, or inf if one is not a count.
TOTAL, PEAK = range(2)
# A panel's tally starts with its PEAK, then has these rows for each fold; the sums of
# ``y log x`` for each model follow them.
_COUNTS, _FACTORIALS, _WEIGHTED = range(3)


@helper
def _tally(panel: Array, rows: int, peak: Array, sums: Array, factorials: bool) -> None:
    """Add a segment's counts and log factorials to ``sums``, and keep the largest in ``peak``."""
    largest = load(peak, 0)
    total = splat(0.0)
    logs = splat(0.0)
    for row in range(rows):
        count = load(panel, row)
        invalid = (count < 0.0) | (floor(count) < count)
        largest = larger(where(invalid, math.inf, count), largest)
        total += count
        if factorials:
            logs += lookup(
                _LOG_FACTORIAL, where((count >= 0.0) & (count < _TABLE_SIZE), count, 0.0)
            )
    store(peak, 0, largest)
    store(sums, _COUNTS, load(sums, _COUNTS) + total)
    store(sums, _FACTORIALS, load(sums, _FACTORIALS) + logs)


@helper
def _tally_tile(
    source: Array,
    aims: Array,
    count: int,
    rows: Array,
    bounds: Array,
    log_exposures: Array,
    factorials: bool,
    pitch: int,
    tallies: Array,
    panel: Array,
) -> None:
    """Tally ``count`` panels in one pass over the data. A fold's tally has ``pitch`` rows."""
    folds = len(bounds) - 1
    models = len(log_exposures)
    size = 1 + folds * pitch
    clear(tallies, 0, count * size)
    for fold in range(folds):
        for low in range(bounds[fold], bounds[fold + 1], _SEGMENT):
            height = _SEGMENT if low + _SEGMENT < bounds[fold + 1] else bounds[fold + 1] - low
            for index in range(count):
                aim = items_from(aims, index * AIM_FIELDS)
                tally = rows_from(tallies, index * size)
                sums = rows_from(tally, 1 + fold * pitch)
                steps = low, len(rows), 1
                read_rows(source, aim, items_from(rows, low), height, splat(0.0), panel)
                _tally(panel, height, tally, sums, factorials)
                weighted = rows_from(sums, _WEIGHTED)
                add_product(weighted, models, log_exposures, steps, panel, height, DENSE)


@helper
def _evidence(shape: Lanes, rate: Lanes, counts: Lanes, exposure: float, data: Lanes) -> Lanes:
    """Return eq. 4.17, or its limit; ``data`` is its first two terms."""
    value = data + log_rising(shape, counts) - shape * log1p(exposure / rate)
    value -= counts * log(rate + exposure)
    impossible = (data < LOG_ZERO / 2) | (shape == 0.0) | (rate == 0.0)
    certain = (counts == 0.0) & ((shape == 0.0) | (splat(exposure) == 0.0))
    return where(certain, 0.0, where(impossible, -math.inf, value)) + 0.0 * (shape + rate + counts)


@helper
def _evidence_of_large_counts(
    source: Array,
    aim: Array,
    rows: Array,
    exposure: Array,
    fold: tuple[Lanes, Lanes, Lanes],
    work: Array,
) -> Lanes:
    """Return eq. 4.17 as likelihood times prior over posterior, each written around its mode."""
    shape, rate, counts = fold
    total = 0.0
    for value in exposure:
        total += value
    best = (shape + counts) / (rate + total)
    for index in range(LANES):
        before, after = lane(shape, index), lane(shape + counts, index)
        prior = log_gamma_weight(before, lane(rate * best, index))
        work[index] = prior - log_gamma_weight(after, after)
    for i in range(len(rows)):
        store(work, 1, read_row(source, aim, 0, rows[i]))
        for index in range(LANES):
            count = load_number(work, LANES + index)
            mean = lane(best, index) * exposure[i]
            work[index] += log_gamma_weight(count, mean) - math.log(count) if count > 0.0 else -mean
    return load(work, 0)


@job
def counts_job(
    queue: Array,
    source: Array,
    shapes: Array,
    rates: Array,
    rows: Array,
    bounds: Array,
    exposures: Array,
    log_exposures: Array,
    totals: Array,
    summary: Array,
    out: Array,
) -> None:
    """Compute each fold's evidence, given the prior and all other folds (eq. 4.17):

        sum(y log(x)) - sum(log(y!)) + lgamma(an) - lgamma(a0) + a0 log(b0) - an log(bn)

    Here ``an = a0 + sum(y)`` and ``bn = b0 + sum(x)``, for the exposures ``x``. ``exposures`` is
    ``(models, rows)``, and ``totals[m, s]`` holds their sums within and outside fold ``s``.
    ``log_exposures`` has no rows if they are all 0, and ``out`` has none if only ``summary`` is
    wanted. Its twins are ``reference.poisson.cv_lme`` and ``reference.poisson.lme``.
    """
    if ran_on_threads(queue):
        return
    models = len(exposures)
    folds = len(bounds) - 1
    stop = queue[STOP]
    pitch = _WEIGHTED + models
    panels = queue[BLOCK] // LANES
    size = 1 + folds * pitch
    aims = new_indices(panels * AIM_FIELDS)
    tallies = new_panel(panels * size)
    panel = new_panel(_SEGMENT)
    prior_aim = new_indices(AIM_FIELDS)
    for first in claimed(queue, queue[BLOCK]):
        count = aim_at_tile(source, first, stop, panels, aims)
        _tally_tile(
            source, aims, count, rows, bounds, log_exposures, len(out) > 0, pitch, tallies, panel
        )
        for index in range(count):
            aim = items_from(aims, index * AIM_FIELDS)
            tally = rows_from(tallies, index * size)
            start = first + index * LANES
            peak = load(tally, 0)
            total = splat(0.0)
            for fold in range(folds):
                total += load(tally, 1 + fold * pitch + _COUNTS)
            write_row(summary, TOTAL, start, stop, total)
            write_row(summary, PEAK, start, stop, peak)
            aim_at(shapes, start, stop, prior_aim)
            prior_shape = read_row(shapes, prior_aim, 0, 0)
            aim_at(rates, start, stop, prior_aim)
            prior_rate = read_row(rates, prior_aim, 0, 0)
            for model in range(models if len(out) else 0):
                summed = splat(0.0)
                for fold in range(folds):
                    sums = rows_from(tally, 1 + fold * pitch)
                    low = bounds[fold]
                    high = bounds[fold + 1]
                    counts = load(sums, _COUNTS)
                    shape = prior_shape + (total - counts)
                    rate = prior_rate + totals[model, fold, 1]
                    data = load(sums, _WEIGHTED + model) - load(sums, _FACTORIALS)
                    value = _evidence(shape, rate, counts, totals[model, fold, 0], data)
                    large = (peak >= _TABLE_SIZE) & (counts > 0.0) & (value > -math.inf)
                    if any_lane(large):
                        exposure = exposures[model, low:high]
                        exact = _evidence_of_large_counts(
                            source, aim, rows[low:high], exposure, (shape, rate, counts), panel
                        )
                        value = where(large, exact, value)
                    summed += value
                    if len(out) > models:
                        write_row(out, model * folds + fold, start, stop, value)
                if len(out) == models:
                    write_row(out, model, start, stop, summed)


@public(y=Numbers("n"), exposure=Numbers("n"), folds=Numbers("n"))
def poisson_cv_lme(y: Array, exposure: Array, folds: Array) -> float:
    """The cvLME of one series of counts, under the non-informative prior.

    ``folds`` numbers each row's fold from 0, or is negative to leave it out. NaN for
    unequal lengths, fewer than two folds, or an invalid count, exposure or number.

    See Also
    --------
    fastbms.poisson.cv_lme

    Notes
    -----
    Each fold adds ``sum(y log(x) - log(y!)) + lgamma(an) - lgamma(a0) + a0 log(b0) - an log(bn)``:
    eq. 4.17 of Soch's cvLME manual, with the other folds' posterior as its prior. Its twin is
    ``reference.poisson.cv_lme``.
    """
    n = y.size
    count = 0
    if exposure.size != n or folds.size != n:
        return math.nan
    values = flat_copy(y)
    given = flat_copy(exposure)
    labels = flat_copy(folds)
    for i in range(n):
        if not (0.0 <= given[i] < math.inf and labels[i] <= n and labels[i] == np.floor(labels[i])):
            return math.nan
        count = max(count, int(max(labels[i], -1.0)) + 1)
    rows = new_indices(n)
    bounds = new_indices(count + 1)
    sums = new_numbers(2 * count)
    ordered = new_numbers(n)
    logs = new_numbers(n)
    used = 0
    found = 0
    bounds[0] = 0
    for label in range(count):
        sums[2 * found] = sums[2 * found + 1] = 0.0
        for i in range(n):
            if labels[i] == label:
                rows[used], ordered[used] = i, given[i]
                logs[used] = math.log(given[i]) if given[i] > 0.0 else LOG_ZERO
                used += 1
            if labels[i] >= 0.0:
                sums[2 * found + (labels[i] != label)] += given[i]
        if used > bounds[found]:
            found += 1
            bounds[found] = used
    if found < 2:
        return math.nan
    results = new_numbers(3).reshape(3, 1)
    zero = new_numbers(1)
    zero[0] = 0.0
    prior = source_of(zero, 0, 0)
    counts_job(
        queue_of(1, LANES),
        source_of(values, 1, 0),
        prior,
        prior,
        rows[:used],
        bounds[: found + 1],
        ordered[:used].reshape(1, used),
        logs[:used].reshape(1, used),
        sums[: 2 * found].reshape(1, found, 2),
        results[:2],
        results[2:],
    )
    keep_alive(values)
    keep_alive(zero)
    return float(results[2, 0]) if results[PEAK, 0] <= LARGEST_COUNT else math.nan
