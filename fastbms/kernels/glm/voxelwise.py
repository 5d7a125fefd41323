"""The GLM's cvLME under each voxel's own ARMA(1,1) covariance, whose inverse is ``P``.

The plan's basis ``B`` is the same for all voxels: each fold's nuisance, and then its own columns of
the designs. There are three jobs:

1. ``tables_job`` factorises ``B'PB`` for each covariance that occurs.
2. ``weighted_states_job`` reads the data, and makes each voxel's ``B'Py``.
3. ``score_groups_job`` takes voxels of one covariance together, and needs only those numbers.
"""

import math
from typing import NamedTuple, TypeAlias

from .._runtime.compile import compact_job, helper, inlined, job
from .._runtime.queue import BLOCK, STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at_listed
from .._runtime.threads import ran_on_threads
from .._vector import Array, Lanes
from .._vector.lanemath import log
from .._vector.lanes import LANES, any_lane, fma, splat, sqrt, where
from .._vector.panels import (
    address_of,
    items_from,
    load,
    load_at,
    load_index,
    load_number,
    new_indices,
    new_numbers,
    new_panel,
    prefetch,
    rows_from,
    store,
    store_at,
    transpose,
)
from .._vector.products import DENSE, STRIP, add_product, add_strips, clear, dot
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
)

# A panel's rho and phi, and the precisions of one fold's rows.
_Noise: TypeAlias = tuple[Lanes, Lanes, Array]

# In ``Recipe.places``, a column that a fold lacks.
ABSENT = -1
# In a row of states, so many columns lie unused between the coordinates and the sums of squares.
STATE_GAP = LANES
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


@inlined
def _gap(times: Array, row: int) -> int:
    return int(load_index(times, row) - load_index(times, row - 1))


@inlined
def _decays(gap: int, rho: Lanes, phi: Lanes) -> tuple[Lanes, Lanes]:
    """Return the weights that predict a row from the value and the error ``gap`` scans before."""
    direct = phi
    excess = rho - phi
    for _ in range(gap - 1):
        direct = direct * phi
        excess = excess * phi
    return direct, excess


@helper
def _fill_precisions(times: Array, count: int, rho: Lanes, phi: Lanes, precisions: Array) -> None:
    """Fill one over the variance of the prediction error, for the rows at ``times[:count]``."""
    precision = splat(1.0)
    store(precisions, 0, precision)
    settled = False
    for row in range(1, count):
        gap = _gap(times, row)
        if gap > 1 or not settled:
            direct, excess = _decays(gap, rho, phi)
            variance = (1.0 - direct) * (1.0 + direct) - 2.0 * excess * direct
            newest = 1.0 / fma(excess, (0.0 - excess) * precision, variance)
            # From a fixed point on, the same numbers would be computed again.
            settled = gap == 1 and not any_lane((newest < precision) | (newest > precision))
            precision = newest
        store(precisions, row, precision)


@helper
def _apply_precision(times: Array, count: int, noise: _Noise, panel: Array) -> Lanes:
    """Replace the series ``y`` in ``panel`` by ``P y``, each lane by its own P; return ``y'P y``.

    A row's prediction error is what the rows before it do not predict. These errors are
    independent, so P takes them, divides each by its variance, and applies the first step's
    transpose.
    """
    rho, phi, precisions = noise
    of_value, of_error = 0.0 - phi, phi - rho
    previous = error = load(panel, 0)
    squares = error * error
    for row in range(1, count):
        direct, excess = of_value, of_error
        if _gap(times, row) > 1:
            direct, excess = _decays(_gap(times, row), rho, phi)
            direct, excess = 0.0 - direct, 0.0 - excess
        value = load(panel, row)
        error = fma(excess * load(precisions, row - 1), error, fma(direct, previous, value))
        weighted = error * load(precisions, row)
        squares = fma(error, weighted, squares)
        store(panel, row, weighted)
        previous = value
    later = load(panel, count - 1)
    for row in range(count - 2, -1, -1):
        direct, excess = of_value, of_error
        if _gap(times, row + 1) > 1:
            direct, excess = _decays(_gap(times, row + 1), rho, phi)
            direct, excess = 0.0 - direct, 0.0 - excess
        current = fma(excess * load(precisions, row), later, load(panel, row))
        store(panel, row, fma(direct, later, current))
        later = current
    return squares


@helper
def _has_same_gaps(plan: Plan, fold: int, other: int) -> bool:
    """Whether a fold's rows are spaced as the other's first ones, and so have their precisions."""
    times = items_from(plan.rows, plan.folds[fold, ROW_START])
    other_times = items_from(plan.rows, plan.folds[other, ROW_START])
    count = plan.folds[fold, ROW_STOP] - plan.folds[fold, ROW_START]
    same = count <= plan.folds[other, ROW_STOP] - plan.folds[other, ROW_START]
    for row in range(1, count if same else 0):
        same &= _gap(times, row) == _gap(other_times, row)
    return bool(same)


@helper
def _write_lanes(panel: Array, rows: int, out: Array, start: int, stop: int, column: int) -> None:
    """Write each lane as a row: ``out[start + lane, column + row] = panel[row][lane]``.

    Rows of ``out`` from ``stop`` on are left alone.
    """
    for index in range(LANES if start + LANES < stop else stop - start):
        for row in range(rows):
            out[start + index, column + row] = load_number(panel, row * LANES + index)


@helper
def _prefetch_block(out: Array, start: int, column: int, width: int) -> None:
    """Ask for the places that ``_write_transposed`` will fill, so that it need not wait."""
    for row in range(start, start + LANES):
        for offset in range(0, 8 * width, 64):
            prefetch(address_of(out) + 8 * (row * out.shape[1] + column) + offset)


@helper
def _write_transposed(
    panel: Array, rows: int, out: Array, start: int, stop: int, column: int
) -> None:
    """Do as ``_write_lanes``, but faster. It spoils the panel, and ``LANES`` further columns."""
    for row in range(0, rows, LANES):
        transpose(panel, row)
        for index in range(LANES if start + LANES < stop else stop - start):
            store_at(out, (start + index) * out.shape[1] + column + row, load(panel, row + index))


@helper
def _read_states(
    states: Array, order: Array, first: int, end: int, folds: Array, panel: Array
) -> None:
    """Fill ``panel`` with the states of the voxels ``order[first:end]``, one in each lane."""
    pitch = states.shape[1]
    for row in range(0, pitch, LANES):
        for index in range(LANES):
            voxel = load_index(order, first + index if first + index < end else end - 1)
            store(panel, row + index, load_at(states, voxel * pitch + row))
        transpose(panel, row)
    for row in range(coordinate_count(folds), coordinate_count(folds) + 2 * len(folds)):
        store(panel, row, load(panel, row + STATE_GAP))


@helper
def _rotate(root: Array, pitch: int, count: int, products: Array) -> None:
    """Multiply by the lower triangle ``root``, in place."""
    for row in range(count - 1, -1, -1):
        store(products, row, dot(rows_from(root, row * pitch), products, row + 1))


@helper
def _add_column(root: Array, pitch: int, depth: int, products: Array) -> Lanes:
    """Give ``root`` a row, from a column's products with those before it and with itself.

    Returns the logarithm of the column's own sum of squares.
    """
    _rotate(root, pitch, depth, products)
    unexplained = load(products, depth) - dot(products, products, depth)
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
def _weigh_column(plan: Plan, fold: int, place: int, noise: _Noise, panel: Array) -> None:
    """Fill ``panel`` with ``P`` times one column of the fold's basis."""
    first = plan.folds[fold, ROW_START]
    count = plan.folds[fold, ROW_STOP] - first
    for row in range(count):
        store(panel, row, plan.basis[first + row, place])
    _apply_precision(items_from(plan.rows, first), count, noise, panel)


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
    plan: Plan, fold: int, noise: _Noise, panel: Array, products: Array, block: Array
) -> Lanes:
    """Put the nuisance's root at the top of ``block``; return the fold's ``noise_log_dets``."""
    rank = plan.folds[fold, DESIGN_START] - plan.folds[fold, NUISANCE_START]
    log_det = splat(0.0)
    for row in range(plan.folds[fold, ROW_STOP] - plan.folds[fold, ROW_START]):
        log_det += log(load(noise[2], row))
    clear(block, 0, rank * rank)
    for place in range(rank):
        _weigh_column(plan, fold, place, noise, panel)
        _products(plan, fold, 0, place + 1, panel, products)
        log_det -= _add_column(block, rank, place, products)
    return log_det


@helper
def _pair_up(
    plan: Plan,
    recipe: Recipe,
    fold: int,
    noise: _Noise,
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
            _weigh_column(plan, fold, place, noise, panel)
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
            explained = dot(on_nuisance, rows_from(block, partner * rank), rank)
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
    precisions = new_panel(longest_fold(folds))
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
            noise = load_at(rho, start), load_at(phi, start), precisions
            _fill_precisions(times, count, noise[0], noise[1], precisions)
            store(products, 0, _factorise_nuisance(plan, fold, noise, panel, products, block))
            _write_lanes(products, 1, tables.noise_log_dets, start, stop, fold)
            of_fold = rows_from(sums, (fold + 1) * pairs)
            _pair_up(plan, recipe, fold, noise, panel, block, of_fold, squares)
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

    Each of ``voxels`` gets a row of ``out`` with its state, which has NaN if it is constant. A row
    has the ``STATE_GAP`` in it, and a multiple of ``LANES`` entries.
    ``rho`` and ``phi`` are listed as ``voxels``, with ``LANES`` entries to spare. ``strips`` has
    each fold's transposed basis. Its twin is ``reference.glm.cv_lme``.
    """
    if ran_on_threads(queue):
        return
    folds = plan.folds
    pitch = plan.basis.shape[1]
    stop = queue[STOP]
    tile = queue[BLOCK]
    squares_row = coordinate_count(folds) + STATE_GAP
    longest = longest_fold(folds)
    panel = new_panel(longest)
    precisions = new_panel(tile // LANES * longest)
    aim = new_indices(AIM_FIELDS)
    sums = new_panel(pitch + STRIP + LANES)
    clear(sums, 0, pitch + STRIP + LANES)
    for first in claimed(queue, tile):
        filled = 0  # the fold whose precisions are held
        for fold in range(len(folds)):
            if not _has_same_gaps(plan, fold, filled):
                filled = fold
            top = folds[fold, ROW_START]
            low = folds[fold, NUISANCE_START]
            count = folds[fold, ROW_STOP] - top
            width = folds[fold, COORDINATE_STOP] - low
            times = items_from(plan.rows, top)
            for start in range(first, min(stop, first + tile), LANES):
                aim_at_listed(source, voxels, start, stop, aim)
                shift, _ = read_fold(source, aim, plan, fold, panel)
                _prefetch_block(out, start, low, width)
                of_panel = rows_from(precisions, (start - first) // LANES * longest)
                noise = load_at(rho, start), load_at(phi, start), of_panel
                if fold == filled:
                    _fill_precisions(times, count, noise[0], noise[1], of_panel)
                squares = _apply_precision(times, count, noise, panel)
                clear(sums, 0, width + STRIP)
                ahead = next_panel(source, aim, plan, fold)
                add_strips(sums, width, strips, fold, panel, count, ahead)
                _write_transposed(sums, width, out, start, stop, low)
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

    The rows ``order`` of ``states`` go to ``out[:, voxels[order]]``. The queue counts
    ``groups``. ``offsets`` has what each covariance adds to each row of ``out``. ``sums`` gets
    those of ``write_sums``, if it has rows. Its twin is ``reference.glm.cv_lme``.
    """
    if ran_on_threads(queue):
        return
    folds = plan.folds
    rows = len(out)
    state = new_panel(states.shape[1])
    spare = new_panel(plan.basis.shape[1])
    work = new_panel(score_rows(plan, rows > len(plan.terms)))
    cross = rows_from(work, cross_row(plan))
    found = new_numbers(rows * LANES).reshape(rows, LANES)
    found_sums = new_numbers(len(sums) * LANES).reshape(len(sums), LANES)
    targets = new_indices(LANES)
    for group in claimed(queue, 1):
        first = groups[group, _FIRST]
        end = groups[group, _END]
        table = groups[group, _TABLE]
        _read_states(states, order, first, end, folds, state)
        _remove_nuisance(folds, places, maps[table], state, spare, cross)
        write_sums(folds, state, cross, 0, LANES, found_sums)
        squares = load(state, coordinate_count(folds))
        score_fits(
            plan, weights[table], trust[table], state, squares == squares, work, 0, LANES, found
        )
        for index in range(end - first):
            targets[index] = voxels[order[first + index]]
        for row in range(rows):
            for index in range(end - first):
                out[row, targets[index]] = found[row, index] + offsets[table, row]
        for row in range(len(sums)):
            for index in range(end - first):
                sums[row, targets[index]] = found_sums[row, index]
