"""cvLME under each voxel's own ARMA(1,1) covariance, in two steps.

The first makes ``B'Py``, with one basis ``B`` for all voxels. The second takes voxels of one
covariance together, and needs only these few numbers of each.
"""

import math

from .._runtime.compile import helper, job
from .._runtime.queue import BLOCK, STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at_listed, read_requested
from .._runtime.threads import ran_on_threads
from .._vector.aliases import Array
from .._vector.lanes import LANES, splat, where
from .._vector.memory import items_from, new_indices, new_numbers, new_panel, rows_from
from .._vector.panels import load, load_at, store
from .._vector.products import DENSE, add_product, clear
from .._vector.strips import STRIP, add_strips
from .cv import cross_row, score_rows, sum_row_sets, walk, write_sums
from .plan import (
    COORDINATE_STOP,
    DESIGN_START,
    NUISANCE_START,
    ROW_START,
    ROW_STOP,
    Plan,
)
from .precision import FACTORS, apply_precision, fill_factors
from .projection import coordinate_count, is_constant, longest_fold, state_rows
from .tables import ABSENT, write_lanes
from .whole_folds import next_panel, read_fold

# A *group* fills at most one panel: its range among the sorted voxels, and its row of the tables.
FIRST, END, TABLE = range(3)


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
    """Give each of ``voxels`` a row of ``out`` with its state. A constant one's has NaN.

    ``rho`` and ``phi`` are listed as ``voxels``, with ``LANES`` entries to spare. ``strips``
    has each fold's transposed basis.
    """
    if ran_on_threads(queue):
        return
    folds, pitch, stop, tile = plan.folds, plan.basis.shape[1], queue[STOP], queue[BLOCK]
    energies = coordinate_count(folds)
    panel, factors = new_panel(longest_fold(folds)), new_panel(FACTORS * longest_fold(folds))
    aim, sums = new_indices(AIM_FIELDS), new_panel(pitch + STRIP)
    for first in claimed(queue, tile):
        for fold in range(len(folds)):
            top, low = folds[fold, ROW_START], folds[fold, NUISANCE_START]
            count, width = folds[fold, ROW_STOP] - top, folds[fold, COORDINATE_STOP] - low
            times = items_from(plan.rows, top)
            for start in range(first, min(stop, first + tile), LANES):
                aim_at_listed(source, voxels, start, stop, aim)
                shift, _ = read_fold(source, aim, plan, fold, panel)
                fill_factors(times, count, load_at(rho, start), load_at(phi, start), factors)
                energy = apply_precision(factors, count, panel)
                clear(sums, 0, width + STRIP)
                ahead = next_panel(source, aim, plan, fold)
                add_strips(sums, width, strips, fold, panel, count, ahead)
                write_lanes(sums, width, out, start, stop, low)
                if fold == 0:
                    energy = where(is_constant(source, aim, plan.rows), math.nan, energy)
                store(sums, 0, energy)
                write_lanes(sums, 1, out, start, stop, energies + fold)
                store(sums, 0, shift)
                write_lanes(sums, 1, out, start, stop, energies + len(folds) + fold)


@helper
def _remove_nuisance(
    folds: Array, places: Array, maps: Array, state: Array, spare: Array, cross: Array
) -> None:
    """Make the nuisance's coordinates orthonormal, and ``cross`` of what it leaves."""
    union, first = places.shape[1], 0
    for fold in range(len(folds)):
        low = folds[fold, NUISANCE_START]
        rank, width = folds[fold, DESIGN_START] - low, folds[fold, COORDINATE_STOP] - low
        coordinates, sums = rows_from(state, low), rows_from(cross, (fold + 1) * union)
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
    """Score the columns ``order`` of the source ``states`` into ``out[:, voxels[order]]``.

    The queue counts ``groups``. ``offsets`` has what each covariance adds to each row of ``out``.
    ``sums`` has no rows, or gets those of ``write_sums``.
    """
    if ran_on_threads(queue):
        return
    folds, rows = plan.folds, len(out)
    aim, state = new_indices(AIM_FIELDS), new_panel(state_rows(folds))
    spare = new_panel(plan.basis.shape[1])
    work = new_panel(score_rows(plan, rows > len(plan.terms)))
    cross, found = rows_from(work, cross_row(plan)), new_numbers(rows * LANES).reshape(rows, LANES)
    found_sums = new_numbers(len(sums) * LANES).reshape(len(sums), LANES)
    for group in claimed(queue, 1):
        first, end, table = groups[group, FIRST], groups[group, END], groups[group, TABLE]
        aim_at_listed(states, order, first, end, aim)
        for row in range(state_rows(folds) - 1):
            store(state, row, read_requested(states, aim, 0, row))
        _remove_nuisance(folds, places, maps[table], state, spare, cross)
        write_sums(folds, state, cross, 0, LANES, found_sums)
        energy = load(state, coordinate_count(folds))
        walk(plan, weights[table], trust[table], state, energy == energy, work, 0, LANES, found)
        for index in range(end - first):
            voxel = voxels[order[first + index]]
            for row in range(rows):
                out[row, voxel] = found[row, index] + offsets[table, row]
            for row in range(len(sums)):
                sums[row, voxel] = found_sums[row, index]
