"""Mix the members of a family within each fold, by running sums over the members.

With ``b`` a fit's rate, or half its RSS, ``p`` its rank, and ``t`` the observations in its row set:

    w = prior * t**(-p / 2) * b**(-t / 2)
    cvLME = sum over the folds of  log sum(w * evidence of the fold) - log sum(w)

The fold's own ``w`` are those of its training rows. The ``w`` of all rows are the posterior over
the members. A voxel's *mixture* holds those sums, each as a *peak*, which is the greatest logarithm
so far, and a *total* in units of that peak. So nothing of members by voxels is ever held.

``single_columns_job`` is for the usual case: members that each add one column, under a noise that
all voxels share. ``mix_job`` takes any others, once the kernels of the cvLME have fitted them.
"""

import math
from typing import NamedTuple

from .._runtime.compile import compact_job, helper, inlined, job
from .._runtime.queue import BLOCK, STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at, aim_at_tile, read_without_prefetch, write_row
from .._runtime.threads import ran_on_threads
from .._vector import Array, Lanes
from .._vector.lanemath import exp, log, scaled_log
from .._vector.lanes import LANES, fma, invert, larger, splat, where
from .._vector.panels import items_from, load, load_number, new_indices, new_panel, rows_from, store
from .._vector.products import DENSE, STRIP, add_product, add_strips, clear, sum_squares
from .cv import ROUNDING_MARGIN, cross_products, start_stacks
from .plan import COORDINATE_STOP, DESIGN_START, REDO, Plan
from .projection import is_constant, project, rounding_squares, segment_rows, state_rows

# The first rows of a mixture: the most probable member; the cvLME of the fixed columns alone; and
# what the members' determinants add to the cvLME beyond those columns', averaged by the prior.
BEST, FIXED_LME, VOLUME, SUMS = range(4)
# Then come the sums: of the weights of each row set, and of each fold's weighted evidence.
PEAK, TOTAL = range(2)
# Last come each parameter's posterior mean, and its weighted sum of squares about that.
MEAN, SQUARES = range(2)
# The peak of a sum without terms. It is finite, so that it can be subtracted from itself.
NO_PEAK = -1e300
# Members that are mixed at a time, so that their terms stay in the cache.
CHUNK = 4 * STRIP


class MemberTables(NamedTuple):
    """What the mixture needs to know of some members."""

    numbers: Array  # in their family
    values: Array  # (parameters, members)
    log_priors: Array  # (row sets, members): log(prior * t**(-p / 2))
    shapes: Array  # (row sets,): t / 2


class SingleColumns(NamedTuple):
    """Members that each add one column to the fixed ones, in the coordinates of a plan."""

    strips: Array  # a row for each chunk and fold
    fixed_roots: Array  # (row sets, rank, union): they turn the fixed X'y into coordinates
    # (row sets, members, 1 + rank): they turn a member's x'y and those into its own coordinate.
    filters: Array
    # (folds, members): a member's weighted evidence in the fold over its posterior weight, in
    # units of exp(offsets).
    factors: Array
    offsets: Array  # (folds,): the constants of the fixed columns' cvLME
    trust: float  # as ``Plan.trust``, for the worst of the fits


@inlined
def _sum_row(number: int) -> int:
    return SUMS + 2 * number


@helper
def _add_terms(logs: Array, count: int, mixture: Array, number: int) -> Lanes:
    """Add terms to one of the sums, and replace their ``logs`` by the terms in the peak's units.

    Returns the factor by which the earlier terms shrank.
    """
    row = _sum_row(number)
    peak = load(mixture, row + PEAK)
    for member in range(count):
        peak = larger(load(logs, member), peak)
    shrinkage = exp(load(mixture, row + PEAK) - peak)
    total = shrinkage * load(mixture, row + TOTAL)
    for member in range(count):
        term = exp(load(logs, member) - peak)
        store(logs, member, term)
        total += term
    store(mixture, row + PEAK, peak)
    store(mixture, row + TOTAL, total)
    return shrinkage


@helper
def _add_posterior(
    logs: Array, first: int, count: int, members: MemberTables, mixture: Array
) -> Lanes:
    """Do as ``_add_terms`` with the weights on all rows, and update the estimates.

    The sums of squares are pooled about the new mean (Chan, Golub and LeVeque, 1983).
    """
    best = load(mixture, BEST)
    peak = load(mixture, SUMS + PEAK)
    for member in range(count):
        best = where(load(logs, member) > peak, load_number(members.numbers, first + member), best)
        peak = larger(load(logs, member), peak)
    store(mixture, BEST, best)
    earlier = load(mixture, SUMS + TOTAL)
    shrinkage = _add_terms(logs, count, mixture, 0)
    earlier *= shrinkage
    parameters, pitch = members.values.shape
    for parameter in range(parameters):
        row = _sum_row(2 * len(members.shapes) - 1 + parameter)
        at = parameter * pitch + first
        mean = earlier * load(mixture, row + MEAN)
        for member in range(count):
            mean = fma(load(logs, member), load_number(members.values, at + member), mean)
        mean = mean / load(mixture, SUMS + TOTAL)
        moved = load(mixture, row + MEAN) - mean
        squares = fma(earlier * moved, moved, shrinkage * load(mixture, row + SQUARES))
        for member in range(count):
            deviation = mean - load_number(members.values, at + member)
            squares = fma(load(logs, member) * deviation, deviation, squares)
        store(mixture, row + MEAN, mean)
        store(mixture, row + SQUARES, squares)
    return shrinkage


@compact_job
def mix_job(
    queue: Array,
    fitted: Array,
    earlier: Array,
    rows: Array,
    shares: Array,
    members: MemberTables,
    out: Array,
) -> None:
    """Add some members to each voxel's mixture, from their cvLME in each fold and their rates:

        log(w * evidence) = log(prior * t**(-p / 2)) - t / 2 * log(b) + cvLME of the fold

    ``fitted`` has those as ``cv_lme_job`` writes them, for the members and then for the fixed
    columns alone. For each of these, ``rows`` says where ``log(b)`` is: of each row set, and of
    each fold's full fit. ``shares`` has their priors, and for the last minus the others' sum.
    ``earlier`` may be the source of ``out``. Its twin is ``reference.glm.cv_family``.
    """
    if ran_on_threads(queue):
        return
    sets, count = members.log_priors.shape
    folds = sets - 1
    aim = new_indices(AIM_FIELDS)
    mixture = new_panel(len(out))
    weights = new_panel(count + 1)
    products = new_panel(count + 1)
    for start in claimed(queue, LANES):
        aim_at(earlier, start, queue[STOP], aim)
        for row in range(len(out)):
            store(mixture, row, read_without_prefetch(earlier, aim, 0, row))
        aim_at(fitted, start, queue[STOP], aim)
        fixed_lme = splat(0.0)
        volume = load(mixture, VOLUME)
        for row_set in range(sets):
            shape = members.shapes[row_set]
            term = splat(0.0)
            for member in range(count + 1):
                before = shape * read_without_prefetch(fitted, aim, 0, rows[member, row_set])
                weight = members.log_priors[row_set, min(member, count - 1)] - before
                store(weights, member, weight)
                if row_set:
                    term = read_without_prefetch(fitted, aim, 0, member * folds + row_set - 1)
                    after = read_without_prefetch(fitted, aim, 0, rows[member, folds + row_set])
                    store(products, member, weight + term)
                    constant = fma(after, members.shapes[0], term - before)
                    volume = fma(constant, shares[member], volume)
            fixed_lme += term
            if row_set:
                _add_terms(weights, count, mixture, row_set)
                _add_terms(products, count, mixture, folds + row_set)
            else:
                _add_posterior(weights, 0, count, members, mixture)
        store(mixture, FIXED_LME, fixed_lme)
        store(mixture, VOLUME, volume)
        for row in range(len(out)):
            write_row(out, row, start, queue[STOP], load(mixture, row))


@helper
def _fit_fixed(
    plan: Plan, columns: SingleColumns, state: Array, cross: Array, fixed: Array
) -> Lanes:
    """Fill ``fixed`` with each row set's RSS, and then its coordinates. Return the whole y'y."""
    sets, rank, union = columns.fixed_roots.shape
    clear(fixed, 0, sets * (1 + rank))
    whole_squares = start_stacks(plan.folds, state, 1, fixed)
    cross_products(plan.folds, plan.design, state, cross)
    for row_set in range(sets):
        coordinates = rows_from(fixed, sets + row_set * rank)
        steps = row_set * rank * union, union, 1
        sums = rows_from(cross, row_set * union)
        add_product(coordinates, rank, columns.fixed_roots, steps, sums, union, DENSE)
        store(fixed, row_set, load(fixed, row_set) - sum_squares(coordinates, 0, rank))
    return whole_squares


@helper
def _cross_chunk(
    folds: Array, strips: Array, chunk: int, state: Array, by_fold: Array, sums: Array
) -> None:
    """Fill ``sums`` with a chunk's ``x'y`` in each row set.

    No fold is subtracted from the total, since a member may lie almost wholly in that one.
    """
    clear(by_fold, 0, len(folds) * CHUNK)
    for fold in range(len(folds)):
        low = folds[fold, DESIGN_START]
        inner = folds[fold, COORDINATE_STOP] - low
        out = rows_from(by_fold, fold * CHUNK)
        which = chunk * len(folds) + fold
        add_strips(out, CHUNK, strips, which, rows_from(state, low), inner, (0, 0, 0))
    for member in range(CHUNK):
        total = splat(0.0)
        for fold in range(len(folds)):
            store(sums, (fold + 1) * CHUNK + member, total)
            total += load(by_fold, fold * CHUNK + member)
        store(sums, member, total)
        total = splat(0.0)
        for fold in range(len(folds) - 1, 0, -1):
            total += load(by_fold, fold * CHUNK + member)
            store(sums, fold * CHUNK + member, load(sums, fold * CHUNK + member) + total)


@helper
def _mix_chunk(
    members: MemberTables,
    columns: SingleColumns,
    first: int,
    fixed: Array,
    sums: Array,
    mixture: Array,
) -> None:
    """Add a chunk's members to the mixture. Its row ``VOLUME`` keeps minus the least RSS."""
    sets, pitch = members.log_priors.shape
    rank = columns.fixed_roots.shape[1]
    count = CHUNK if first + CHUNK < pitch else pitch - first
    minus_least = load(mixture, VOLUME)
    for row_set in range(sets):
        logs = rows_from(sums, row_set * CHUNK)
        minus_rss = 0.0 - load(fixed, row_set)
        for member in range(count):
            at = (row_set * pitch + first + member) * (1 + rank)
            coordinate = load(logs, member) * load_number(columns.filters, at)
            for column in range(rank):
                weight = load_number(columns.filters, at + 1 + column)
                coordinate = fma(weight, load(fixed, sets + row_set * rank + column), coordinate)
            minus_left = fma(coordinate, coordinate, minus_rss)
            minus_least = larger(minus_left, minus_least)
            store(logs, member, 0.0 - minus_left)
        minus_shape = -members.shapes[row_set]
        for member in range(count):  # in a loop of their own, the logarithms overlap
            log_prior = load_number(members.log_priors, row_set * pitch + first + member)
            log_rate = scaled_log(load(logs, member), splat(1.0))
            store(logs, member, fma(log_rate, minus_shape, log_prior))
        if row_set:
            _add_terms(logs, count, mixture, row_set)
    store(mixture, VOLUME, minus_least)
    shrinkage = _add_posterior(sums, first, count, members, mixture)
    for fold in range(sets - 1):
        row = _sum_row(sets + fold) + TOTAL
        total = shrinkage * load(mixture, row)
        for member in range(count):
            factor = load_number(columns.factors, fold * pitch + first + member)
            total = fma(load(sums, member), factor, total)
        store(mixture, row, total)


@helper
def _finish_folds(shapes: Array, offsets: Array, fixed: Array, mixture: Array) -> None:
    """Give each fold's weighted evidence its peak, and work out the fixed columns' cvLME."""
    lme = splat(0.0)
    after = shapes[0] * log(0.5 * load(fixed, 0))
    for fold in range(len(offsets)):
        peak = load(mixture, SUMS + PEAK) + offsets[fold]
        store(mixture, _sum_row(len(shapes) + fold) + PEAK, peak)
        lme += fma(log(0.5 * load(fixed, 1 + fold)), shapes[1 + fold], offsets[fold] - after)
    store(mixture, FIXED_LME, lme)


@job
def single_columns_job(
    queue: Array,
    source: Array,
    plan: Plan,
    members: MemberTables,
    columns: SingleColumns,
    out: Array,
) -> None:
    """Make each voxel's mixture of members that each add one column ``x`` to the fixed ones:

        RSS = RSS of the fixed columns - (x'y)**2 / x'x,   with those removed from x and y

    A fold's weighted evidence is the posterior weight times a factor that the data do not change.
    The row ``BEST`` gets NaN for a voxel without a result, and ``REDO`` for one whose sums of
    squares have lost too many digits. The row ``VOLUME`` is left to the caller. Its twin is
    ``reference.glm.cv_family``.
    """
    if ran_on_threads(queue):
        return
    folds = plan.folds
    sets, rank, union = columns.fixed_roots.shape
    panels = queue[BLOCK] // LANES
    size = state_rows(folds)
    fixed_rows = sets * (1 + rank)
    aims = new_indices(panels * AIM_FIELDS)
    states = new_panel(panels * size)
    fixed_fits = new_panel(panels * fixed_rows)
    whole_squares = new_panel(panels)
    mixtures = new_panel(panels * len(out))
    panel = new_panel(segment_rows(folds, plan.whitening))
    by_fold = new_panel(sets * (CHUNK + union))
    sums = new_panel(sets * CHUNK)
    stop = queue[STOP]
    for first in claimed(queue, queue[BLOCK]):
        count = aim_at_tile(source, first, stop, panels, aims)
        project(source, aims, count, plan, states, panel)
        clear(mixtures, 0, count * len(out))
        for index in range(count):
            state = rows_from(states, index * size)
            fixed = rows_from(fixed_fits, index * fixed_rows)
            store(whole_squares, index, _fit_fixed(plan, columns, state, by_fold, fixed))
            store(mixtures, index * len(out) + VOLUME, -math.inf)
            for row_set in range(sets):
                store(mixtures, index * len(out) + _sum_row(row_set) + PEAK, NO_PEAK)
        # The panels take turns at each chunk, whose strips then stay in the cache.
        for chunk in range(len(columns.strips) // len(folds)):
            for index in range(count):
                state = rows_from(states, index * size)
                fixed = rows_from(fixed_fits, index * fixed_rows)
                mixture = rows_from(mixtures, index * len(out))
                _cross_chunk(folds, columns.strips, chunk, state, by_fold, sums)
                _mix_chunk(members, columns, chunk * CHUNK, fixed, sums, mixture)
        for index in range(count):
            mixture = rows_from(mixtures, index * len(out))
            fixed = rows_from(fixed_fits, index * fixed_rows)
            _finish_folds(members.shapes, columns.offsets, fixed, mixture)
            squares = load(whole_squares, index)
            varies = invert(is_constant(source, items_from(aims, index * AIM_FIELDS), plan.rows))
            rounding = rounding_squares(folds, plan.rounding, rows_from(states, index * size))
            least = fma(squares, columns.trust, ROUNDING_MARGIN * rounding)
            best = where(load(mixture, VOLUME) + least < 0.0, load(mixture, BEST), REDO)
            store(mixture, BEST, where((squares < math.inf) & varies, best, math.nan))
            for row in range(len(out)):
                write_row(out, row, first + index * LANES, stop, load(mixture, row))
