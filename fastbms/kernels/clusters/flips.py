"""Contrasts between models: their statistic, and its null under flips of whole subjects' signs.

A *contrast* sets one row of evidence against another, and a subject's *term* in it is
``tanh((lme_a - lme_b) / 2)``. Or it takes a row of weights or t values as it is.

A thread takes a batch of permutations through the voxels at once. For each panel, it tabulates the
16 signed sums of every 4 subjects' terms, so that a permutation's sum costs one addition for 4
subjects. The few sums past the threshold are listed as hits, and then clustered.
"""

import math
from typing import NamedTuple

import numpy as np

from .._runtime.compile import allocating, compact_job, helper, inlined
from .._runtime.queue import STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at, aim_at_listed, read_row, write_row
from .._runtime.threads import ran_on_threads
from .._vector import Array, Lanes
from .._vector.lanemath import exp
from .._vector.lanes import (
    LANES,
    any_lane,
    fma,
    lane_bits,
    larger,
    lowest_bit,
    magnitude,
    splat,
    sqrt,
    where,
)
from .._vector.panels import (
    items_from,
    load,
    load_index,
    load_number,
    new_indices,
    new_panel,
    store,
)
from .._vector.products import clear
from .masses import Graph, HitPool, Workspace, append_hit, doubled_pool, largest_masses, thread_row

# Centred terms whose squares sum to less are constant, but for rounding.
_CONSTANT = 1e-18
_UNDERFLOW = 1e-300
_LEAST_LOG_ODDS = -700.0
NO_RIVAL = -1

# The subjects whose signed sums are tabulated together, and the number of those sums.
GROUP = 4
CODES = 16


class Contrasts(NamedTuple):
    """The contrasts to test, and the sides that each counts for."""

    subjects: int
    models: int  # the rows of the first source; a baseline is the one row of the second
    rows: int  # with the baseline
    evidences: int  # the first rows, which hold evidence. With any, the null centres all terms.
    sides: int  # those that can have clusters: the models, or the two signs
    pairs: Array  # (contrasts, 2): the row that a positive sum favours, and its rival or NO_RIVAL
    # (contrasts, 2): the sides that a positive sum counts for, and a negative one, as bits.
    owners: Array
    handicaps: Array  # for each contrast, what is taken off a lead in evidence
    scales: Array  # and what the rest is multiplied by


@helper
def _read_subjects(
    source: Array, baseline: Array, aims: Array, contrasts: Contrasts, panel: Array, present: Array
) -> Lanes:
    """Fill ``panel`` model by model, and flag the subjects who are present.

    Returns their count, or NaN where a subject's evidence is invalid.
    """
    n = contrasts.subjects
    count = splat(0.0)
    for subject in range(n):
        best = splat(-math.inf)
        found = splat(1.0)
        for row in range(contrasts.rows):
            if row < contrasts.models:
                value = read_row(source, aims, subject, row)
            else:
                value = read_row(baseline, items_from(aims, AIM_FIELDS), subject, 0)
            store(panel, row * n + subject, value)
            best = larger(value, best)
            found = where(value == value, found, 0.0)
        store(present, subject, found)
        is_invalid = (best == math.inf) | ((best == -math.inf) & (found > 0.0))
        count = where(is_invalid, math.nan, count + found)
    return count


@helper
def _turn_into_odds(panel: Array, contrasts: Contrasts) -> bool:
    """Replace evidence by its odds against the best, which spares each pair an ``exp``.

    It is not done, and False is returned, if that would gain nothing or might underflow, or if
    a lead is scaled.
    """
    n = contrasts.subjects
    rows = contrasts.evidences
    if not 0 < rows < len(contrasts.pairs):
        return False
    for scale in contrasts.scales:
        if scale != 1.0:
            return False
    for subject in range(n):
        best = load(panel, subject)
        for row in range(1, rows):
            best = larger(load(panel, row * n + subject), best)
        for row in range(rows):
            store(panel, row * n + subject, load(panel, row * n + subject) - best)
    for at in range(rows * n):
        if any_lane(load(panel, at) < _LEAST_LOG_ODDS):
            return False
    for at in range(rows * n):
        store(panel, at, exp(load(panel, at)))
    return True


@inlined
def _fill_terms(
    panel: Array, are_odds: bool, present: Array, contrasts: Contrasts, contrast: int, terms: Array
) -> tuple[Lanes, Lanes]:
    """Fill ``terms`` for one contrast; return their sum, and that of their squares."""
    n = contrasts.subjects
    total = splat(0.0)
    squares = splat(0.0)
    first, second = n * contrasts.pairs[contrast, 0], n * contrasts.pairs[contrast, 1]
    has_rival = contrasts.pairs[contrast, 1] != NO_RIVAL
    handicap = contrasts.handicaps[contrast]
    handicap_odds = math.exp(handicap)
    for subject in range(n):
        term = load(panel, first + subject)
        if has_rival and are_odds:
            rival = load(panel, second + subject) * handicap_odds
            term = (term - rival) / (term + rival)
        elif has_rival:
            lead = (term - load(panel, second + subject) - handicap) * contrasts.scales[contrast]
            odds = exp(0.0 - magnitude(lead))
            size = (1.0 - odds) / (1.0 + odds)
            # Two models that are both ruled out have a lead of NaN, and tie.
            term = where(lead > 0.0, size, where(lead < 0.0, 0.0 - size, 0.0))
        term = where(load(present, subject) > 0.0, term, 0.0)
        store(terms, subject, term)
        total = total + term
        squares = fma(term, term, squares)
    return total, squares


@inlined
def unit_scale(squares: Lanes, least: float) -> Lanes:
    """Return ``1 / sqrt(squares)``, or 0 where ``squares`` is no more than ``least``."""
    return where(squares > least, 1.0 / sqrt(squares), 0.0)


@inlined
def _standardise(
    terms: Array, sums: tuple[Lanes, Lanes], present: Array, count: Lanes, contrasts: Contrasts
) -> None:
    """Scale the terms to unit length. Those of evidence are not symmetric, so are centred first."""
    total, squares = sums
    if contrasts.evidences:
        mean = total / count
        squares = splat(0.0)
        for subject in range(contrasts.subjects):
            term = load(terms, subject) - mean * load(present, subject)
            store(terms, subject, term)
            squares = fma(term, term, squares)
    scale = unit_scale(squares, _CONSTANT if contrasts.evidences else _UNDERFLOW)
    for subject in range(contrasts.subjects):
        store(terms, subject, load(terms, subject) * scale)


@compact_job
def statistic_job(
    queue: Array,
    source: Array,
    baseline: Array,
    contrasts: Contrasts,
    targets: Array,
    fewest: int,
    out: Array,
) -> None:
    """Compute each contrast's z from its terms ``d``; each row of ``out`` gets its least z:

        z = sum_i d_i / sqrt(1 + sum_i d_i**2),  without the 1 if there is no rival

    ``targets`` has the row for each contrast's z, and if it has a second column, that for ``-z``. A
    voxel with fewer subjects than ``fewest`` gets NaN. Its twins are
    ``reference.group.cluster_test`` and ``reference.compare``.
    """
    if ran_on_threads(queue):
        return
    n = contrasts.subjects
    aims = new_indices(2 * AIM_FIELDS)
    panel = new_panel(contrasts.rows * n)
    present = new_panel(n)
    terms = new_panel(n)
    least = new_panel(len(out))
    are_odds = False  # so that a voxel's last digits do not depend on its neighbours
    for start in claimed(queue, LANES):
        aim_at(source, start, queue[STOP], aims)
        aim_at(baseline, start, queue[STOP], items_from(aims, AIM_FIELDS))
        count = _read_subjects(source, baseline, aims, contrasts, panel, present)
        for side in range(len(out)):
            store(least, side, math.inf)
        for contrast in range(len(contrasts.pairs)):
            total, squares = _fill_terms(panel, are_odds, present, contrasts, contrast, terms)
            if contrasts.pairs[contrast, 1] != NO_RIVAL:
                squares += 1.0  # so that leads which are consistent but tiny do not count
            z = total * unit_scale(squares, _UNDERFLOW)
            for side in targets[contrast]:
                store(least, side, where(z < load(least, side), z, load(least, side)))
                z = 0.0 - z
        for side in range(len(out)):
            found = where(count >= fewest, load(least, side), math.nan)
            write_row(out, side, start, queue[STOP], found)


@helper
def _tabulate(terms: Array, groups: int, table: Array) -> None:
    """Tabulate the 16 signed sums of every 4 terms. Bit ``i`` of a sum's row flips term ``i``."""
    for group in range(groups):
        a, b = load(terms, GROUP * group), load(terms, GROUP * group + 1)
        c, d = load(terms, GROUP * group + 2), load(terms, GROUP * group + 3)
        row = CODES * group
        same = a + b
        opposed = b - a
        for rest in c + d, d - c, c - d, 0.0 - (c + d):
            store(table, row, rest + same)
            store(table, row + 1, rest + opposed)
            store(table, row + 2, rest - opposed)
            store(table, row + 3, rest - same)
            row += 4


@helper
def _passing_sums(
    table: Array,
    picks: Array,
    count: int,
    low: float,
    high: float,
    sums: Array,
    permutations: Array,
) -> int:
    """Keep the sums that have a lane beyond the limits, with their permutations; count them."""
    groups = picks.shape[1]
    kept = 0
    for permutation in range(count):
        first = permutation * groups
        total = load(table, load_index(picks, first))
        for group in range(1, groups):
            total += load(table, load_index(picks, first + group))
        store(sums, kept, total)
        permutations[np.uint64(kept)] = permutation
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
    pool: HitPool,
    ends: Array,
) -> HitPool:
    """List the hits of a batch of sign flips in this pool or a larger one, which is returned."""
    n = contrasts.subjects
    sides = contrasts.sides
    count, groups = picks.shape
    used = 0
    panel = new_panel(contrasts.rows * n)
    present = new_panel(n)
    terms = new_panel(GROUP * groups)
    table = new_panel(CODES * groups)
    sums = new_panel(count)
    permutations = new_indices(count)
    aims = new_indices(2 * AIM_FIELDS)
    clear(terms, n, GROUP * groups)
    for which in range(count * sides):
        ends[which] = 0
    for start in range(0, len(voxels), LANES):
        aim_at_listed(source, voxels, start, len(voxels), aims)
        aim_at_listed(baseline, voxels, start, len(voxels), items_from(aims, AIM_FIELDS))
        subjects = _read_subjects(source, baseline, aims, contrasts, panel, present)
        are_odds = _turn_into_odds(panel, contrasts)
        in_use = (1 << min(LANES, len(voxels) - start)) - 1
        for contrast in range(len(contrasts.pairs)):
            positive_sides, negative_sides = (
                contrasts.owners[contrast, 0],
                contrasts.owners[contrast, 1],
            )
            low = -threshold if negative_sides else -math.inf  # as for a baseline, which cannot win
            totals = _fill_terms(panel, are_odds, present, contrasts, contrast, terms)
            _standardise(terms, totals, present, subjects, contrasts)
            _tabulate(terms, groups, table)
            kept = _passing_sums(table, picks, count, low, threshold, sums, permutations)
            while used + sides * kept > len(pool.earlier):  # a sum may start a chunk for each side
                pool = doubled_pool(pool, used)
            for row in range(kept):
                total = load(sums, row)
                first_list = load_index(permutations, row) * sides
                bits = lane_bits((total > threshold) | (total < low)) & in_use
                while bits:
                    lane = lowest_bit(bits)
                    bits &= bits - 1
                    value = load_number(sums, row * LANES + lane)
                    node = load_index(nodes, start + lane)
                    side_bits = positive_sides if value > 0 else negative_sides
                    while side_bits:
                        which = first_list + lowest_bit(side_bits)
                        side_bits &= side_bits - 1
                        used = append_hit(pool, used, ends, which, node, abs(value) - threshold)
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
    """Find the largest cluster's mass under each flip ``s`` of the subjects' signs:

        z = sum_i s_i u_i,  for the terms u scaled to unit length
        mass = sum over a cluster's voxels of  z - threshold

    A side with several rivals takes the largest z in each voxel. ``picks`` has each permutation's
    rows of the table of signed sums. Its twins are ``reference.group.cluster_test`` and
    ``reference.compare``.
    """
    if ran_on_threads(queue):
        return
    row = thread_row(workspace)
    tallest = workspace.tallest[row]
    is_waiting = workspace.is_waiting[row]
    pool = HitPool(workspace.nodes[row], workspace.heights[row], workspace.earlier[row])
    seeds = new_indices(len(voxels) + 1)
    members = new_indices(len(voxels) + 1)
    sides = contrasts.sides
    ends = new_indices(batch * contrasts.sides)
    for start in claimed(queue, batch):
        flips = picks[start : min(start + batch, queue[STOP])]
        pool = _find_hits(
            source, baseline, contrasts, voxels, graph.nodes, flips, threshold, pool, ends
        )
        largest = out[start : start + len(flips)]
        largest_masses(pool, ends, sides, graph, tallest, is_waiting, seeds, members, largest)
