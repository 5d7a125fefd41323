"""The largest cluster's mass, after flipping the signs of whole subjects.

A thread takes a *batch* of permutations through the voxels at once. For each panel of voxels,
it tabulates the 16 signed sums of every 4 subjects' terms, so that a permutation's sum costs one
addition for 4 subjects. The few sums past the threshold are listed as *hits*, and then clustered.
"""

import math

import numpy as np

from .._runtime.compile import allocating, compact_job, helper
from .._runtime.queue import STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at_listed
from .._runtime.threads import ran_on_threads
from .._vector.aliases import Array
from .._vector.lanes import LANES, any_lane, lane_bits, lowest_bit
from .._vector.memory import items_from, new_indices, new_panel
from .._vector.panels import load, load_index, load_number, store
from .._vector.products import clear
from .graph import Graph
from .hits import Pool, Workspace, append, doubled, largest_masses, own_row
from .terms import Contrasts, fill_terms, read_subjects, standardise, turn_into_odds

GROUP, CODES = 4, 16


@helper
def _tabulate(terms: Array, groups: int, table: Array) -> None:
    """In a row's number within its group, bit ``i`` flips subject ``i``."""
    for group in range(groups):
        a, b = load(terms, GROUP * group), load(terms, GROUP * group + 1)
        c, d = load(terms, GROUP * group + 2), load(terms, GROUP * group + 3)
        row, same, opposed = CODES * group, a + b, b - a
        for rest in c + d, d - c, c - d, 0.0 - (c + d):
            store(table, row, rest + same)
            store(table, row + 1, rest + opposed)
            store(table, row + 2, rest - opposed)
            store(table, row + 3, rest - same)
            row += 4


@helper
def _passing_sums(
    table: Array, picks: Array, count: int, low: float, high: float, sums: Array, owners: Array
) -> int:
    """Keep the sums that have a lane beyond the limits, with their permutations; count them."""
    groups, kept = picks.shape[1], 0
    for permutation in range(count):
        first = permutation * groups
        total = load(table, load_index(picks, first))
        for group in range(1, groups):
            total += load(table, load_index(picks, first + group))
        store(sums, kept, total)
        owners[np.uint64(kept)] = permutation
        kept += any_lane((total > high) | (total < low))
    return kept


@allocating
def _find_hits(
    source: Array,
    baseline: Array,
    contrasts: Contrasts,
    voxels: Array,
    nodes: Array,
    picks: Array,
    threshold: float,
    pool: Pool,
    ends: Array,
) -> Pool:
    """List them in this pool or a larger one, which is returned."""
    n, sides, (count, groups), used = contrasts.subjects, contrasts.sides, picks.shape, 0
    panel, present = new_panel(contrasts.rows * n), new_panel(n)
    terms, table = new_panel(GROUP * groups), new_panel(CODES * groups)
    sums, owners, aims = new_panel(count), new_indices(count), new_indices(2 * AIM_FIELDS)
    clear(terms, n, GROUP * groups)
    for which in range(count * sides):
        ends[which] = 0
    for start in range(0, len(voxels), LANES):
        aim_at_listed(source, voxels, start, len(voxels), aims)
        aim_at_listed(baseline, voxels, start, len(voxels), items_from(aims, AIM_FIELDS))
        subjects = read_subjects(source, baseline, aims, contrasts, panel, present)
        are_odds = turn_into_odds(panel, contrasts)
        in_use = (1 << min(LANES, len(voxels) - start)) - 1
        for contrast in range(len(contrasts.pairs)):
            ahead, behind = contrasts.owners[contrast, 0], contrasts.owners[contrast, 1]
            low = -threshold if behind else -math.inf  # as for a baseline, which cannot win
            totals = fill_terms(panel, are_odds, present, contrasts, contrast, terms)
            standardise(terms, totals, present, subjects, contrasts)
            _tabulate(terms, groups, table)
            kept = _passing_sums(table, picks, count, low, threshold, sums, owners)
            while used + sides * kept > len(pool.earlier):  # a sum may start a chunk for each side
                pool = doubled(pool, used)
            for row in range(kept):
                total, first_list = load(sums, row), load_index(owners, row) * sides
                bits = lane_bits((total > threshold) | (total < low)) & in_use
                while bits:
                    lane = lowest_bit(bits)
                    bits &= bits - 1
                    value = load_number(sums, row * LANES + lane)
                    node, wanting = load_index(nodes, start + lane), ahead if value > 0 else behind
                    while wanting:
                        which = first_list + lowest_bit(wanting)
                        wanting &= wanting - 1
                        used = append(pool, used, ends, which, node, abs(value) - threshold)
    return pool


@compact_job
def largest_masses_job(
    queue: Array,
    source: Array,
    baseline: Array,
    contrasts: Contrasts,
    voxels: Array,
    graph: Graph,
    picks: Array,
    threshold: float,
    batch: int,
    workspace: Workspace,
    out: Array,
) -> None:
    """``picks`` has each permutation's rows of the table."""
    if ran_on_threads(queue):
        return
    row = own_row(workspace)
    tallest, is_waiting = workspace.tallest[row], workspace.is_waiting[row]
    pool = Pool(workspace.nodes[row], workspace.heights[row], workspace.earlier[row])
    seeds, members = new_indices(len(voxels) + 1), new_indices(len(voxels) + 1)
    sides, ends = contrasts.sides, new_indices(batch * contrasts.sides)
    for start in claimed(queue, batch):
        some = picks[start : min(start + batch, queue[STOP])]
        pool = _find_hits(
            source, baseline, contrasts, voxels, graph.nodes, some, threshold, pool, ends
        )
        largest = out[start : start + len(some)]
        largest_masses(pool, ends, sides, graph, tallest, is_waiting, seeds, members, largest)
