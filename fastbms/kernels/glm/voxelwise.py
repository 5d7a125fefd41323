"""The GLM's cvLME under each voxel's own ARMA(1,1) covariance, whose inverse is ``P``.

The plan's basis ``B`` is the same for all voxels: each fold's nuisance, and then its own columns of
the designs. There are three jobs:

1. ``tables_job`` factorises ``B'PB`` for each covariance that occurs.
2. ``weighted_states_job`` reads the data, and makes each voxel's ``B'Py``.
3. ``score_groups_job`` takes voxels of one covariance together, and needs only those numbers.
"""

import math
from typing import NamedTuple

from .._runtime.compile import compact_job, helper, job
from .._runtime.queue import BLOCK, STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at_listed, read_without_prefetch
from .._runtime.threads import ran_on_threads
from .._vector import Array, Lanes
from .._vector.lanemath import log
from .._vector.lanes import LANES, any_lane, fma, splat, sqrt, where
from .._vector.panels import (
    items_from,
    load,
    load_at,
    load_index,
    load_number,
    new_indices,
    new_numbers,
    new_panel,
    rows_from,
    store,
)
from .._vector.products import DENSE, STRIP, add_product, add_strips, clear
from .cv import cross_row, score_fits, score_rows, sum_row_sets, write_sums
from .plan import (
    COORDINATE_STOP,
    CROSS_ROW,
    DEPTH,
    DESIGN_START,
    FIT,
    NUISANCE_START,
    ROW_START,
    ROW_STOP,
    STACK,
    Plan,
)
from .projection import (
    coordinate_count,
    is_constant,
    longest_fold,
    next_panel,
    read_fold,
    state_rows,
)

# The factors of each row: what its prediction error adds of the previous row and of the previous
# error; and one over the error's variance.
_OF_VALUE, _OF_ERROR, _PRECISION = range(3)
_FACTORS = 3

# In ``Recipe.places``, a column that a fold lacks.
ABSENT = -1
# The two columns of ``Recipe.pairs``.
_LATER, _EARLIER = range(2)

# A group fills at most one panel: its range among the sorted voxels, and its row of the tables.
_FIRST, _END, _TABLE = range(3)


class Recipe(NamedTuple):
    """Which entries of ``B'PB`` the fits need, and in what order."""

    places: Array  # (folds, union): each column's place in the fold's basis, or ABSENT
    pairs: Array  # the columns that meet in a fit, sorted; each also meets itself
    steps: Array  # the plan's, and then those that factorise the priors, as further fits
    entries: Array  # for each weight of each step: row set * pairs + pair
    multipliers: Array  # of these entries, by which a prior adds to them
    pitch: int  # the rows of a stack


class CovarianceTables(NamedTuple):
    """What ``tables_job`` computes. Each field has a row for each covariance."""

    # For each fold, (basis, nuisance): the nuisance's root, above minus the other columns'
    # coordinates on it.
    maps: Array
    weights: Array  # as ``Plan.step_rows``
    log_dets: Array  # of each fit's cross products
    inflations: Array  # each fit's sum of variance inflation factors
    noise_log_dets: Array  # of each fold's precision, beyond the nuisance


@helper
def _fill_factors(times: Array, count: int, rho: Lanes, phi: Lanes, factors: Array) -> None:
    """Fill the factors of ``_apply_precision`` for the rows at ``times[:count]``, with any gaps."""
    of_value = splat(0.0)
    of_error = splat(0.0)
    precision = splat(1.0)
    settled = False
    for row in range(count):
        gap = load_index(times, row) - load_index(times, row - 1) if row else 0
        if gap > 1 or (gap == 1 and not settled):
            direct = phi
            excess = rho - phi
            for _ in range(gap - 1):
                direct = direct * phi
                excess = excess * phi
            of_value = 0.0 - direct
            of_error = (0.0 - excess) * precision
            variance = (1.0 - direct) * (1.0 + direct) - 2.0 * excess * direct
            newest = 1.0 / fma(excess, of_error, variance)
            # From a fixed point on, the same numbers would be computed again.
            settled = gap == 1 and not any_lane((newest < precision) | (newest > precision))
            precision = newest
        store(factors, row * _FACTORS + _OF_VALUE, of_value)
        store(factors, row * _FACTORS + _OF_ERROR, of_error)
        store(factors, row * _FACTORS + _PRECISION, precision)


@helper
def _apply_precision(factors: Array, count: int, panel: Array) -> Lanes:
    """Replace the series ``y`` in ``panel`` by ``P y``, each lane by its own P; return ``y'P y``.

    A row's prediction error is what the rows before it do not predict. These errors are
    independent, so P takes them, divides each by its variance, and applies the first step's
    transpose.
    """
    previous = error = squares = splat(0.0)
    for row in range(count):
        value = load(panel, row)
        at = row * _FACTORS
        unexplained = fma(load(factors, at + _OF_VALUE), previous, value)
        error = fma(load(factors, at + _OF_ERROR), error, unexplained)
        weighted = error * load(factors, at + _PRECISION)
        squares = fma(error, weighted, squares)
        store(panel, row, weighted)
        previous = value
    later = load(panel, count - 1)
    for row in range(count - 2, -1, -1):
        at = (row + 1) * _FACTORS
        current = fma(load(factors, at + _OF_ERROR), later, load(panel, row))
        store(panel, row, fma(load(factors, at + _OF_VALUE), later, current))
        later = current
    return squares


@helper
def _write_lanes(panel: Array, rows: int, out: Array, start: int, stop: int, column: int) -> None:
    """Write each lane as a row: ``out[start + lane, column + row] = panel[row][lane]``.

    Rows of ``out`` from ``stop`` on are left alone.
    """
    for index in range(LANES if start + LANES < stop else stop - start):
        for row in range(rows):
            out[start + index, column + row] = load_number(panel, row * LANES + index)


@helper
def _dot(left: Array, right: Array, count: int) -> Lanes:
    total = splat(0.0)
    for row in range(count):
        total = fma(load(left, row), load(right, row), total)
    return total


@helper
def _rotate(root: Array, pitch: int, count: int, products: Array) -> None:
    """Multiply by the lower triangle ``root``, in place."""
    for row in range(count - 1, -1, -1):
        store(products, row, _dot(rows_from(root, row * pitch), products, row + 1))


@helper
def _add_column(root: Array, pitch: int, depth: int, products: Array) -> Lanes:
    """Give ``root`` a row, from a column's products with those before it and with itself.

    Returns the logarithm of the column's own sum of squares.
    """
    _rotate(root, pitch, depth, products)
    unexplained = load(products, depth) - _dot(products, products, depth)
    scale = 1.0 / sqrt(unexplained)
    newest = rows_from(root, depth * pitch)
    for column in range(depth):
        total = splat(0.0)
        for row in range(column, depth):
            total = fma(load(products, row), load(root, row * pitch + column), total)
        store(newest, column, (0.0 - total) * scale)
    store(newest, depth, scale)
    return log(unexplained)


@helper
def _weigh_column(plan: Plan, fold: int, place: int, factors: Array, panel: Array) -> None:
    """Fill ``panel`` with ``P`` times one column of the fold's basis."""
    first = plan.folds[fold, ROW_START]
    count = plan.folds[fold, ROW_STOP] - first
    for row in range(count):
        store(panel, row, plan.basis[first + row, place])
    _apply_precision(factors, count, panel)


@helper
def _products(plan: Plan, fold: int, place: int, count: int, panel: Array, out: Array) -> None:
    """Fill ``out`` with the products of ``panel`` and ``count`` basis columns from ``place``."""
    first = plan.folds[fold, ROW_START]
    pitch = plan.basis.shape[1]
    rows = plan.folds[fold, ROW_STOP] - first
    clear(out, 0, count)
    add_product(out, count, plan.basis, (first * pitch + place, 1, pitch), panel, rows, DENSE)


@helper
def _factorise_nuisance(
    plan: Plan, fold: int, factors: Array, panel: Array, products: Array, block: Array
) -> Lanes:
    """Put the nuisance's root at the top of ``block``; return the fold's ``noise_log_dets``."""
    rank = plan.folds[fold, DESIGN_START] - plan.folds[fold, NUISANCE_START]
    log_det = splat(0.0)
    for row in range(plan.folds[fold, ROW_STOP] - plan.folds[fold, ROW_START]):
        log_det += log(load(factors, row * _FACTORS + _PRECISION))
    clear(block, 0, rank * rank)
    for place in range(rank):
        _weigh_column(plan, fold, place, factors, panel)
        _products(plan, fold, 0, place + 1, panel, products)
        log_det -= _add_column(block, rank, place, products)
    return log_det


@helper
def _pair_up(
    plan: Plan,
    recipe: Recipe,
    fold: int,
    factors: Array,
    panel: Array,
    block: Array,
    sums: Array,
    squares: Array,
) -> None:
    """Fill the rest of ``block``, and ``sums`` with what the nuisance leaves of each pair.

    Each column's whole sum of squares is added to ``squares``.
    """
    rank = plan.folds[fold, DESIGN_START] - plan.folds[fold, NUISANCE_START]
    pairs = recipe.pairs
    places = recipe.places
    pair = 0
    weighed = ABSENT
    while pair < len(pairs):
        column = pairs[pair, _LATER]
        place = places[fold, column]
        other = places[fold, pairs[pair, _EARLIER]]
        if place == ABSENT or other == ABSENT:
            store(sums, pair, 0.0)
            pair += 1
            continue
        on_nuisance = rows_from(block, place * rank)
        if weighed != place:
            _weigh_column(plan, fold, place, factors, panel)
            _products(plan, fold, 0, rank, panel, on_nuisance)
            _rotate(block, rank, rank, on_nuisance)
            for row in range(rank):
                store(on_nuisance, row, 0.0 - load(on_nuisance, row))
            weighed = place
        count = 1  # partners that are neighbours in the basis share one product
        while (
            other + count <= place and places[fold, pairs[pair + count, _EARLIER]] == other + count
        ):
            count += 1
        _products(plan, fold, other, count, panel, rows_from(sums, pair))
        for partner in range(other, other + count):
            if partner == place:
                store(squares, column, load(squares, column) + load(sums, pair))
            explained = _dot(on_nuisance, rows_from(block, partner * rank), rank)
            store(sums, pair, load(sums, pair) - explained)
            pair += 1


@helper
def _factorise_fits(
    recipe: Recipe,
    sums: Array,
    squares: Array,
    products: Array,
    work: Array,
    tables: CovarianceTables,
    start: int,
    stop: int,
) -> None:
    """Build each fit's root column by column, and write its weights, determinant and inflation."""
    pitch = recipe.pitch
    folds, union = recipe.places.shape
    height = (folds + 2) * pitch
    log_dets = rows_from(work, height)
    inflations = rows_from(work, 2 * height)
    roots = rows_from(work, 3 * height)
    used = 0
    clear(work, 0, 3 * height)
    for step in range(len(recipe.steps)):
        base = recipe.steps[step, STACK]
        depth = recipe.steps[step, DEPTH]
        for row in range(depth + 1):
            entry = load(sums, recipe.entries[used + row])
            store(products, row, entry * recipe.multipliers[used + row])
        top = base + depth + 1
        newest = rows_from(roots, (base + depth) * pitch)
        added = _add_column(rows_from(roots, base * pitch), pitch, depth, products)
        store(log_dets, top, load(log_dets, top - 1) + added)
        store(work, base + depth, load(squares, recipe.steps[step, CROSS_ROW] % union))
        inflation = load(inflations, top - 1)
        for row in range(depth + 1):
            inflation = fma(
                load(newest, row) * load(newest, row), load(work, base + row), inflation
            )
        store(inflations, top, inflation)
        fit = recipe.steps[step, FIT]
        _write_lanes(newest, depth + 1, tables.weights, start, stop, used)
        _write_lanes(rows_from(log_dets, top), 1, tables.log_dets, start, stop, fit)
        _write_lanes(rows_from(inflations, top), 1, tables.inflations, start, stop, fit)
        used += depth + 1


@compact_job
def tables_job(
    queue: Array, rho: Array, phi: Array, plan: Plan, recipe: Recipe, tables: CovarianceTables
) -> None:
    """Factorise every fit's cross products under many covariances at once, one in each lane:

        root = L^-1,  for  L L' = X'PX  and  (P^-1)[s, t] = rho phi**(|s - t| - 1) where s != t

    The roots and ``log|X'PX|`` are what eqs. 2.15 and 2.24 need of the design. ``rho`` and ``phi``
    must have ``LANES`` entries to spare. Its twin is ``reference.glm.cv_lme``.
    """
    if ran_on_threads(queue):
        return
    folds = plan.folds
    stop = queue[STOP]
    widest = plan.basis.shape[1]
    union = recipe.places.shape[1]
    pairs = len(recipe.pairs)
    pitch = recipe.pitch
    largest_block = 0
    for fold in range(len(folds)):
        rank = folds[fold, DESIGN_START] - folds[fold, NUISANCE_START]
        largest_block = max(largest_block, rank * widest)
    panel = new_panel(longest_fold(folds))
    factors = new_panel(_FACTORS * longest_fold(folds))
    products = new_panel(widest + pitch)
    block = new_panel(largest_block)
    sums = new_panel((len(folds) + 1) * pairs)
    squares = new_panel(union)
    work = new_panel((len(folds) + 2) * pitch * (3 + pitch))
    for start in claimed(queue, LANES):
        clear(squares, 0, union)
        written = 0
        for fold in range(len(folds)):
            first = folds[fold, ROW_START]
            low = folds[fold, NUISANCE_START]
            times = items_from(plan.rows, first)
            count = folds[fold, ROW_STOP] - first
            _fill_factors(times, count, load_at(rho, start), load_at(phi, start), factors)
            store(products, 0, _factorise_nuisance(plan, fold, factors, panel, products, block))
            _write_lanes(products, 1, tables.noise_log_dets, start, stop, fold)
            of_fold = rows_from(sums, (fold + 1) * pairs)
            _pair_up(plan, recipe, fold, factors, panel, block, of_fold, squares)
            size = (folds[fold, COORDINATE_STOP] - low) * (folds[fold, DESIGN_START] - low)
            _write_lanes(block, size, tables.maps, start, stop, written)
            written += size
        sum_row_sets(len(folds), pairs, sums)
        _factorise_fits(recipe, sums, squares, products, work, tables, start, stop)


@job
def weighted_states_job(
    queue: Array,
    source: Array,
    voxels: Array,
    rho: Array,
    phi: Array,
    plan: Plan,
    strips: Array,
    out: Array,
) -> None:
    """Compute ``B'Py`` and ``y'Py`` for each fold, under each listed voxel's own precision ``P``.

    Each of ``voxels`` gets a row of ``out`` with its state, which has NaN if it is constant.
    ``rho`` and ``phi`` are listed as ``voxels``, with ``LANES`` entries to spare. ``strips`` has
    each fold's transposed basis. Its twin is ``reference.glm.cv_lme``.
    """
    if ran_on_threads(queue):
        return
    folds = plan.folds
    pitch = plan.basis.shape[1]
    stop = queue[STOP]
    tile = queue[BLOCK]
    squares_row = coordinate_count(folds)
    panel = new_panel(longest_fold(folds))
    factors = new_panel(_FACTORS * longest_fold(folds))
    aim = new_indices(AIM_FIELDS)
    sums = new_panel(pitch + STRIP)
    for first in claimed(queue, tile):
        for fold in range(len(folds)):
            top = folds[fold, ROW_START]
            low = folds[fold, NUISANCE_START]
            count = folds[fold, ROW_STOP] - top
            width = folds[fold, COORDINATE_STOP] - low
            times = items_from(plan.rows, top)
            for start in range(first, min(stop, first + tile), LANES):
                aim_at_listed(source, voxels, start, stop, aim)
                shift, _ = read_fold(source, aim, plan, fold, panel)
                _fill_factors(times, count, load_at(rho, start), load_at(phi, start), factors)
                squares = _apply_precision(factors, count, panel)
                clear(sums, 0, width + STRIP)
                ahead = next_panel(source, aim, plan, fold)
                add_strips(sums, width, strips, fold, panel, count, ahead)
                _write_lanes(sums, width, out, start, stop, low)
                if fold == 0:
                    squares = where(is_constant(source, aim, plan.rows), math.nan, squares)
                store(sums, 0, squares)
                _write_lanes(sums, 1, out, start, stop, squares_row + fold)
                store(sums, 0, shift)
                _write_lanes(sums, 1, out, start, stop, squares_row + len(folds) + fold)


@helper
def _remove_nuisance(
    folds: Array, places: Array, maps: Array, state: Array, spare: Array, cross: Array
) -> None:
    """Make the nuisance's coordinates orthonormal, and fill ``cross`` with ``X'Py`` beyond it."""
    union = places.shape[1]
    first = 0
    for fold in range(len(folds)):
        low = folds[fold, NUISANCE_START]
        rank = folds[fold, DESIGN_START] - low
        width = folds[fold, COORDINATE_STOP] - low
        coordinates = rows_from(state, low)
        sums = rows_from(cross, (fold + 1) * union)
        clear(spare, 0, rank)
        add_product(spare, rank, maps, (first, rank, 1), coordinates, rank, 0)
        others = first + rank * rank, rank, 1
        add_product(rows_from(coordinates, rank), width - rank, maps, others, spare, rank, DENSE)
        for row in range(rank):
            store(coordinates, row, load(spare, row))
        for column in range(union):
            place = places[fold, column]
            store(sums, column, splat(0.0) if place == ABSENT else load(coordinates, place))
        first += rank * width
    sum_row_sets(len(folds), union, cross)


@job
def score_groups_job(
    queue: Array,
    states: Array,
    order: Array,
    groups: Array,
    plan: Plan,
    places: Array,
    maps: Array,
    weights: Array,
    trust: Array,
    offsets: Array,
    voxels: Array,
    out: Array,
    sums: Array,
) -> None:
    """Compute the cvLME from the states, for groups of voxels that share a covariance (eq. 2.24):

        cvLME = offset + sum over the folds of  c + a0 log(b0) - an log(bn)

    The columns ``order`` of the source ``states`` go to ``out[:, voxels[order]]``. The queue counts
    ``groups``. ``offsets`` has what each covariance adds to each row of ``out``. ``sums`` gets
    those of ``write_sums``, if it has rows. Its twin is ``reference.glm.cv_lme``.
    """
    if ran_on_threads(queue):
        return
    folds = plan.folds
    rows = len(out)
    aim = new_indices(AIM_FIELDS)
    state = new_panel(state_rows(folds))
    spare = new_panel(plan.basis.shape[1])
    work = new_panel(score_rows(plan, rows > len(plan.terms)))
    cross = rows_from(work, cross_row(plan))
    found = new_numbers(rows * LANES).reshape(rows, LANES)
    found_sums = new_numbers(len(sums) * LANES).reshape(len(sums), LANES)
    for group in claimed(queue, 1):
        first = groups[group, _FIRST]
        end = groups[group, _END]
        table = groups[group, _TABLE]
        aim_at_listed(states, order, first, end, aim)
        for row in range(state_rows(folds) - 1):
            store(state, row, read_without_prefetch(states, aim, 0, row))
        _remove_nuisance(folds, places, maps[table], state, spare, cross)
        write_sums(folds, state, cross, 0, LANES, found_sums)
        squares = load(state, coordinate_count(folds))
        score_fits(
            plan, weights[table], trust[table], state, squares == squares, work, 0, LANES, found
        )
        for index in range(end - first):
            voxel = voxels[order[first + index]]
            for row in range(rows):
                out[row, voxel] = found[row, index] + offsets[table, row]
            for row in range(len(sums)):
                sums[row, voxel] = found_sums[row, index]
