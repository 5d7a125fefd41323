"""Plan the fits under many ARMA(1,1) covariances at once, one in each lane.

The plan's basis ``B`` is the same for all: each fold's nuisance, and then its own columns of the
designs. What differs is ``B'PB``, whose inverse Cholesky factors make the tables.
"""

from typing import NamedTuple

from .._runtime.compile import compact_job, helper
from .._runtime.queue import STOP, claimed
from .._runtime.threads import ran_on_threads
from .._vector.aliases import Array, Lanes
from .._vector.lanemath import log
from .._vector.lanes import LANES, fma, splat, sqrt
from .._vector.memory import items_from, new_panel, rows_from
from .._vector.panels import load, load_at, load_number, store
from .._vector.products import DENSE, add_product, clear
from .cv import sum_row_sets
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
from .precision import FACTORS, PRECISION, apply_precision, fill_factors
from .projection import longest_fold

ABSENT = -1
LATER, EARLIER = range(2)


class Recipe(NamedTuple):
    """Which entries of ``B'PB`` the fits need, and in what order."""

    places: Array  # (folds, union): each column's place in the fold's basis, or ABSENT
    pairs: Array  # the columns that meet in a fit, sorted; each also meets itself
    steps: Array  # the plan's, and then those that factorise the priors, as further fits
    entries: Array  # for each weight of each step: row set * pairs + pair
    multipliers: Array  # of these entries, by which a prior adds to them
    pitch: int  # the rows of a stack


class Tables(NamedTuple):
    """Each has a row for each covariance."""

    # For each fold, (basis, nuisance): the nuisance's root, above minus the other columns'
    # coordinates on it.
    maps: Array
    weights: Array  # as ``Plan.step_rows``
    log_dets: Array  # of each fit's cross products
    inflations: Array  # each fit's sum of variance inflation factors
    noise_log_dets: Array  # of each fold's precision, beyond the nuisance


@helper
def write_lanes(panel: Array, rows: int, out: Array, start: int, stop: int, column: int) -> None:
    """``out[start + lane, column + row] = panel[row][lane]``, up to row ``stop`` of ``out``."""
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
    scale, newest = 1.0 / sqrt(unexplained), rows_from(root, depth * pitch)
    for column in range(depth):
        total = splat(0.0)
        for row in range(column, depth):
            total = fma(load(products, row), load(root, row * pitch + column), total)
        store(newest, column, (0.0 - total) * scale)
    store(newest, depth, scale)
    return log(unexplained)


@helper
def _weigh_column(plan: Plan, fold: int, place: int, factors: Array, panel: Array) -> None:
    first = plan.folds[fold, ROW_START]
    count = plan.folds[fold, ROW_STOP] - first
    for row in range(count):
        store(panel, row, plan.basis[first + row, place])
    apply_precision(factors, count, panel)


@helper
def _products(plan: Plan, fold: int, place: int, count: int, panel: Array, out: Array) -> None:
    """Those of ``panel`` with ``count`` columns of the basis, from ``place`` on."""
    first, pitch = plan.folds[fold, ROW_START], plan.basis.shape[1]
    rows = plan.folds[fold, ROW_STOP] - first
    clear(out, 0, count)
    add_product(out, count, plan.basis, (first * pitch + place, 1, pitch), panel, rows, DENSE)


@helper
def _factorise_nuisance(
    plan: Plan, fold: int, factors: Array, panel: Array, products: Array, block: Array
) -> Lanes:
    """Put its root at the top of ``block``; return the fold's entry of ``noise_log_dets``."""
    rank = plan.folds[fold, DESIGN_START] - plan.folds[fold, NUISANCE_START]
    log_det = splat(0.0)
    for row in range(plan.folds[fold, ROW_STOP] - plan.folds[fold, ROW_START]):
        log_det += log(load(factors, row * FACTORS + PRECISION))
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
    pairs, places = recipe.pairs, recipe.places
    pair, weighed = 0, ABSENT
    while pair < len(pairs):
        column = pairs[pair, LATER]
        place, other = places[fold, column], places[fold, pairs[pair, EARLIER]]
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
            other + count <= place and places[fold, pairs[pair + count, EARLIER]] == other + count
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
    tables: Tables,
    start: int,
    stop: int,
) -> None:
    pitch, (folds, union) = recipe.pitch, recipe.places.shape
    height = (folds + 2) * pitch
    log_dets, inflations = rows_from(work, height), rows_from(work, 2 * height)
    roots, used = rows_from(work, 3 * height), 0
    clear(work, 0, 3 * height)
    for step in range(len(recipe.steps)):
        base, depth = recipe.steps[step, STACK], recipe.steps[step, DEPTH]
        for row in range(depth + 1):
            entry = load(sums, recipe.entries[used + row])
            store(products, row, entry * recipe.multipliers[used + row])
        top, newest = base + depth + 1, rows_from(roots, (base + depth) * pitch)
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
        write_lanes(newest, depth + 1, tables.weights, start, stop, used)
        write_lanes(rows_from(log_dets, top), 1, tables.log_dets, start, stop, fit)
        write_lanes(rows_from(inflations, top), 1, tables.inflations, start, stop, fit)
        used += depth + 1


@compact_job
def tables_job(
    queue: Array, rho: Array, phi: Array, plan: Plan, recipe: Recipe, tables: Tables
) -> None:
    """``rho`` and ``phi`` must have ``LANES`` entries to spare."""
    if ran_on_threads(queue):
        return
    folds, stop, widest = plan.folds, queue[STOP], plan.basis.shape[1]
    union, pairs, pitch = recipe.places.shape[1], len(recipe.pairs), recipe.pitch
    largest_block = 0
    for fold in range(len(folds)):
        rank = folds[fold, DESIGN_START] - folds[fold, NUISANCE_START]
        largest_block = max(largest_block, rank * widest)
    panel, factors = new_panel(longest_fold(folds)), new_panel(FACTORS * longest_fold(folds))
    products, block = new_panel(widest + pitch), new_panel(largest_block)
    sums, squares = new_panel((len(folds) + 1) * pairs), new_panel(union)
    work = new_panel((len(folds) + 2) * pitch * (3 + pitch))
    for start in claimed(queue, LANES):
        clear(squares, 0, union)
        written = 0
        for fold in range(len(folds)):
            first, low = folds[fold, ROW_START], folds[fold, NUISANCE_START]
            times, count = items_from(plan.rows, first), folds[fold, ROW_STOP] - first
            fill_factors(times, count, load_at(rho, start), load_at(phi, start), factors)
            store(products, 0, _factorise_nuisance(plan, fold, factors, panel, products, block))
            write_lanes(products, 1, tables.noise_log_dets, start, stop, fold)
            of_fold = rows_from(sums, (fold + 1) * pairs)
            _pair_up(plan, recipe, fold, factors, panel, block, of_fold, squares)
            size = (folds[fold, COORDINATE_STOP] - low) * (folds[fold, DESIGN_START] - low)
            write_lanes(block, size, tables.maps, start, stop, written)
            written += size
        sum_row_sets(len(folds), pairs, sums)
        _factorise_fits(recipe, sums, squares, products, work, tables, start, stop)
