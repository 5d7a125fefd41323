"""Mix the members of a family within each fold, by running sums over the members.

With ``b`` a fit's rate, or half its RSS, ``p`` its rank, and ``t`` the observations in its row set:

    w = prior * t**(-p / 2) * b**(-t / 2)
    cvLME = sum over the folds of  log sum(w * evidence of the fold) - log sum(w)

The fold's own ``w`` are those of its training rows. The ``w`` of all rows are the posterior over
the members. A voxel's *mixture* holds those sums, each as a *peak*, which is about the logarithm of
its greatest term, and a *total* in units of that. So nothing of members by voxels is ever held.

``single_columns_job`` is for the usual case: members that each add one column, under a noise that
all voxels share. ``mix_job`` takes any others, once the kernels of the cvLME have fitted them.
"""

import math
from typing import NamedTuple

from .._runtime.compile import compact_job, helper, inlined, job
from .._runtime.queue import BLOCK, STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at, aim_at_tile, read_row, write_row
from .._runtime.threads import ran_on_threads
from .._vector import Array, Lanes
from .._vector.lanemath import exp, log
from .._vector.lanes import LANES, any_lane, fma, invert, larger, splat, sqrt, where
from .._vector.panels import (
    items_from,
    load,
    load_number,
    new_indices,
    new_numbers,
    new_panel,
    rows_from,
    store,
)
from .._vector.products import DENSE, STRIP, Four, add_product, add_strips, clear, sum_squares
from .cv import ROUNDING_MARGIN, cross_products, start_stacks
from .plan import COORDINATE_STOP, DESIGN_START, REDO, Plan
from .projection import is_constant, project, rounding_squares, segment_rows, state_rows

# The first rows of a mixture: the most probable member, and the cvLME of the fixed columns alone.
BEST, FIXED_LME, SUMS = range(3)
# Then come the sums: of the weights of each row set, and of each fold's weighted evidence.
PEAK, TOTAL = range(2)
# Next come each parameter's posterior mean, and its weighted sum of squares about that.
MEAN, SQUARES = range(2)
# Last come so many rows for each fold: the sums over the members of their weight if they are idle,
# times exp(-charge) to the power 0, 1 and 2. A *charge* is what an idle member loses on average.
MOMENTS = 3
# The peak of a sum without terms. It is finite, so that it can be subtracted from itself.
NO_PEAK = -1e300
# Members that are mixed at a time, so that their terms stay in the cache.
CHUNK = 4 * STRIP
# A power is kept above e to this, since subnormal numbers are slow.
_LEAST_LOG_POWER = -500.0


class MemberTables(NamedTuple):
    """What the mixture needs to know of some members."""

    numbers: Array  # in their family
    values: Array  # (parameters, members)
    priors: Array
    log_penalties: Array  # (row sets, members): log(t**(-p / 2)), up to a term for each row set
    shapes: Array  # (row sets,): t / 2


class SingleColumns(NamedTuple):
    """Members that each add one column to the fixed ones, in the coordinates of a plan.

    They fill whole chunks, for which the last may have the prior 0.
    """

    strips: Array  # a row for each chunk and fold
    fixed_roots: Array  # (row sets, rank, union): they turn the fixed X'y into coordinates
    # (row sets, members, 1 + rank): minus one over the x'x that the fixed columns leave, and then
    # minus the member's coordinates on them.
    filters: Array
    factors: Array  # (folds, members): the root of the share of x'x that is in the training rows
    offsets: Array  # (folds,): the constants of the fixed columns' cvLME
    trust: float  # as ``Plan.trust``, for the worst of the fits


@inlined
def _sum_row(number: int) -> int:
    return SUMS + 2 * number


@helper
def _update_best(
    weights: Array, numbers: Array, count: int, greatest: Lanes, mixture: Array
) -> Lanes:
    """Keep the first member whose weight is above the ``greatest`` so far, and return that."""
    best = load(mixture, BEST)
    for member in range(count):
        best = where(load(weights, member) > greatest, load_number(numbers, member), best)
        greatest = larger(load(weights, member), greatest)
    store(mixture, BEST, best)
    return greatest


@helper
def _add_terms(terms: Array, count: int, shrinkage: Lanes, number: int, mixture: Array) -> Lanes:
    """Add terms to a sum whose earlier ones shrink by a factor. Return what those now weigh."""
    earlier = shrinkage * load(mixture, _sum_row(number) + TOTAL)
    total = earlier
    for member in range(count):
        total += load(terms, member)
    store(mixture, _sum_row(number) + TOTAL, total)
    return earlier


@helper
def _add_posterior(
    weights: Array, first: int, count: int, shrinkage: Lanes, members: MemberTables, mixture: Array
) -> None:
    """Do as ``_add_terms`` with the weights on all rows, and update the parameters' moments.

    Sums of squares are pooled about the new mean, so that a small SD keeps its digits.
    """
    earlier = _add_terms(weights, count, shrinkage, 0, mixture)
    parameters, pitch = members.values.shape
    for parameter in range(parameters):
        row = _sum_row(2 * len(members.shapes) - 1 + parameter)
        at = parameter * pitch + first
        mean = earlier * load(mixture, row + MEAN)
        for member in range(count):
            mean = fma(load(weights, member), load_number(members.values, at + member), mean)
        mean = mean / load(mixture, SUMS + TOTAL)
        moved = load(mixture, row + MEAN) - mean
        squares = fma(earlier * moved, moved, shrinkage * load(mixture, row + SQUARES))
        for member in range(count):
            deviation = mean - load_number(members.values, at + member)
            squares = fma(load(weights, member) * deviation, deviation, squares)
        store(mixture, row + MEAN, mean)
        store(mixture, row + SQUARES, squares)


@helper
def _from_logs(logs: Array, count: int, number: int, mixture: Array) -> Lanes:
    """Raise a sum's peak for these terms, and replace their logarithms by them in its units.

    Returns the factor by which the earlier terms shrink.
    """
    before = peak = load(mixture, _sum_row(number) + PEAK)
    for member in range(count):
        peak = larger(load(logs, member), peak)
    for member in range(count):
        store(logs, member, exp(load(logs, member) - peak))
    store(mixture, _sum_row(number) + PEAK, peak)
    return exp(before - peak)


@helper
def _fold_terms(
    fitted: Array, aim: Array, rows: Array, shapes: Array, model: int, fold: int
) -> tuple[Lanes, Lanes, Lanes]:
    """Read a model's ``t / 2 * log(b)`` in training, its cvLME in the fold, and its constant."""
    folds = len(shapes) - 1
    before = shapes[1 + fold] * read_row(fitted, aim, 0, rows[model, 1 + fold])
    after = shapes[0] * read_row(fitted, aim, 0, rows[model, 1 + folds + fold])
    lme = read_row(fitted, aim, 0, model * folds + fold)
    return before, lme, lme - before + after


@compact_job
def mix_job(
    queue: Array,
    fitted: Array,
    earlier: Array,
    rows: Array,
    chance_fits: Array,
    idle_weights: Array,
    members: MemberTables,
    out: Array,
) -> None:
    """Add some members to each voxel's mixture, from their cvLME in each fold and their rates:

        log(w * evidence) = log(prior * t**(-p / 2)) - t / 2 * log(b) + cvLME of the fold

    ``fitted`` has those as ``cv_lme_job`` writes them, for the members and then for the fixed
    columns alone. For each of these, ``rows`` says where ``log(b)`` is: of each row set, and of
    each fold's full fit. By member and fold, ``chance_fits`` has the part of the charges that no
    noise changes, and ``idle_weights`` their weights. ``earlier`` may be the source of ``out``. Its
    twin is ``reference.glm.cv_family``.
    """
    if ran_on_threads(queue):
        return
    sets, count = members.log_penalties.shape
    aim = new_indices(AIM_FIELDS)
    mixture = new_panel(len(out))
    weights = new_panel(count)
    products = new_panel(count)
    log_priors = new_numbers(sets * count).reshape(sets, count)
    for row_set in range(sets):
        for member in range(count):
            log_prior = math.log(members.priors[member])
            log_priors[row_set, member] = log_prior + members.log_penalties[row_set, member]
    for start in claimed(queue, LANES):
        aim_at(earlier, start, queue[STOP], aim)
        for row in range(len(out)):
            store(mixture, row, read_row(earlier, aim, 0, row))
        aim_at(fitted, start, queue[STOP], aim)
        for member in range(count):
            log_rate = read_row(fitted, aim, 0, rows[member, 0])
            store(weights, member, fma(log_rate, -members.shapes[0], log_priors[0, member]))
        _update_best(weights, members.numbers, count, load(mixture, SUMS + PEAK), mixture)
        _add_posterior(weights, 0, count, _from_logs(weights, count, 0, mixture), members, mixture)
        store(mixture, FIXED_LME, 0.0)
        for fold in range(sets - 1):
            _, lme, fixed_constant = _fold_terms(fitted, aim, rows, members.shapes, count, fold)
            store(mixture, FIXED_LME, load(mixture, FIXED_LME) + lme)
            moments = rows_from(mixture, len(out) - MOMENTS * (sets - 1 - fold))
            for member in range(count):
                before, lme, constant = _fold_terms(fitted, aim, rows, members.shapes, member, fold)
                store(weights, member, log_priors[1 + fold, member] - before)
                store(products, member, load(weights, member) + lme)
                kept = exp(constant - fixed_constant - chance_fits[member, fold])
                moment = splat(idle_weights[member, fold])
                for power in range(MOMENTS):
                    store(moments, power, load(moments, power) + moment)
                    moment *= kept
            for terms, number in (weights, 1 + fold), (products, sets + fold):
                _add_terms(terms, count, _from_logs(terms, count, number, mixture), number, mixture)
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


@inlined
def _ratios(least: Lanes, rss: Array, at: int, floor: float) -> Four:
    return (
        larger(least / load(rss, at), floor),
        larger(least / load(rss, at + 1), floor),
        larger(least / load(rss, at + 2), floor),
        larger(least / load(rss, at + 3), floor),
    )


@inlined
def _times(left: Four, right: Four) -> Four:
    return left[0] * right[0], left[1] * right[1], left[2] * right[2], left[3] * right[3]


@helper
def _to_weights(rss: Array, least: Lanes, shape: float, priors: Array) -> Lanes:
    """Replace a chunk's ``rss`` by ``prior * (least / rss)**shape``, and return their sum.

    The shape is half a whole number, so repeated squaring takes the place of a logarithm and an
    exponential. Four members at a time keep the processor busy, while the next four are divided.
    """
    floor = math.exp(_LEAST_LOG_POWER / shape)
    whole = int(shape)
    total = splat(0.0)
    following = _ratios(least, rss, 0, floor)
    for at in range(0, CHUNK, 4):
        a, b, c, d = following
        if at + 4 < CHUNK:
            following = _ratios(least, rss, at + 4, floor)
        weights = (
            splat(load_number(priors, at)),
            splat(load_number(priors, at + 1)),
            splat(load_number(priors, at + 2)),
            splat(load_number(priors, at + 3)),
        )
        if shape > whole:
            weights = _times(weights, (sqrt(a), sqrt(b), sqrt(c), sqrt(d)))
        powers = a, b, c, d
        bits = whole
        while bits:
            if bits & 1:
                weights = _times(weights, powers)
            bits >>= 1
            if bits:
                powers = _times(powers, powers)
        store(rss, at, weights[0])
        store(rss, at + 1, weights[1])
        store(rss, at + 2, weights[2])
        store(rss, at + 3, weights[3])
        total += (weights[0] + weights[1]) + (weights[2] + weights[3])
    return total


@helper
def _to_rss(
    sums: Array, filters: Array, row_set: int, first: int, fixed: Array, least: Lanes
) -> Lanes:
    """Replace a chunk's ``x'y`` in a row set by its RSS. Return the ``least`` RSS so far."""
    sets, pitch, width = filters.shape
    coordinates = rows_from(fixed, sets + row_set * (width - 1))
    at = (row_set * pitch + first) * width
    for column in range(1, width):
        coordinate = load(coordinates, column - 1)
        for member in range(CHUNK):
            weight = load_number(filters, at + member * width + column)
            store(sums, member, fma(weight, coordinate, load(sums, member)))
    fixed_rss = load(fixed, row_set)
    for member in range(CHUNK):
        product = load(sums, member)
        rss = fma(product * load_number(filters, at + member * width), product, fixed_rss)
        least = where(rss < least, rss, least)
        store(sums, member, rss)
    return least


@helper
def _mix_chunk(
    members: MemberTables,
    columns: SingleColumns,
    first: int,
    fixed: Array,
    sums: Array,
    mixture: Array,
) -> None:
    """Add a chunk's members to the mixture, from their ``x'y`` in each row set.

    Until ``_finish``, a peak is held as the least RSS, and ``FIXED_LME`` as the best weight.
    """
    sets, pitch, _ = columns.filters.shape
    for row_set in range(sets - 1, -1, -1):
        weights = rows_from(sums, row_set * CHUNK)
        before = load(mixture, _sum_row(row_set) + PEAK)
        least = _to_rss(weights, columns.filters, row_set, first, fixed, before)
        store(mixture, _sum_row(row_set) + PEAK, least)
        shrinkage = splat(1.0)
        if any_lane(least < before):
            shrinkage = exp(members.shapes[row_set] * log(least / before))
        total = _to_weights(
            weights, least, members.shapes[row_set], items_from(members.priors, first)
        )
        if row_set:
            row = _sum_row(row_set) + TOTAL
            store(mixture, row, fma(shrinkage, load(mixture, row), total))
    _add_posterior(sums, first, CHUNK, shrinkage, members, mixture)
    numbers = items_from(members.numbers, first)
    greatest = _update_best(sums, numbers, CHUNK, shrinkage * load(mixture, FIXED_LME), mixture)
    store(mixture, FIXED_LME, greatest)
    by_fold = rows_from(sums, CHUNK)  # whose weights are no longer needed
    clear(by_fold, 0, sets - 1)
    add_product(by_fold, sets - 1, columns.factors, (first, pitch, 1), sums, CHUNK, DENSE)
    for fold in range(sets - 1):
        row = _sum_row(sets + fold) + TOTAL
        store(mixture, row, fma(shrinkage, load(mixture, row), load(by_fold, fold)))


@helper
def _finish(members: MemberTables, offsets: Array, fixed: Array, mixture: Array) -> Lanes:
    """Turn the peaks into logarithms, and add the fixed columns' cvLME. Return the least RSS."""
    shapes = members.shapes
    sets = len(shapes)
    least = load(mixture, SUMS + PEAK)
    peak = 0.0 - shapes[0] * log(0.5 * least)
    after = shapes[0] * log(0.5 * load(fixed, 0))
    lme = splat(0.0)
    for fold in range(sets - 1):
        rss = load(mixture, _sum_row(1 + fold) + PEAK)
        least = where(rss < least, rss, least)
        penalty = members.log_penalties[1 + fold, 0]
        store(mixture, _sum_row(1 + fold) + PEAK, penalty - shapes[1 + fold] * log(0.5 * rss))
        store(mixture, _sum_row(sets + fold) + PEAK, penalty + offsets[fold] + peak)
        lme += fma(log(0.5 * load(fixed, 1 + fold)), shapes[1 + fold], offsets[fold] - after)
    greatest = load(mixture, FIXED_LME)
    store(mixture, FIXED_LME, lme)
    # The posterior's peak must be the best member's, which later members are set against.
    store(mixture, SUMS + PEAK, peak + members.log_penalties[0, 0] + log(greatest))
    store(mixture, SUMS + TOTAL, load(mixture, SUMS + TOTAL) / greatest)
    for parameter in range(len(members.values)):
        row = _sum_row(2 * sets - 1 + parameter) + SQUARES
        store(mixture, row, load(mixture, row) / greatest)
    return least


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
    squares have lost too many digits. The charges are left to the caller. Its twin is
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
            for row_set in range(sets):
                store(mixtures, index * len(out) + _sum_row(row_set) + PEAK, load(fixed, row_set))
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
            rss = _finish(members, columns.offsets, fixed, mixture)
            squares = load(whole_squares, index)
            varies = invert(is_constant(source, items_from(aims, index * AIM_FIELDS), plan.rows))
            rounding = rounding_squares(folds, plan.rounding, rows_from(states, index * size))
            least = fma(squares, columns.trust, ROUNDING_MARGIN * rounding)
            best = where(rss > least, load(mixture, BEST), REDO)
            store(mixture, BEST, where((squares < math.inf) & varies, best, math.nan))
            for row in range(len(out)):
                write_row(out, row, first + index * LANES, stop, load(mixture, row))
