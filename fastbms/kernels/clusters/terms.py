"""Each subject's term in a contrast, and the statistic that sums them.

A *contrast* sets one row of evidence against another, as ``tanh((lme_a - lme_b) / 2)``. Or it takes
a row of weights or t values as it is. The twins are ``reference.group.cluster_test`` and
``reference.compare``.
"""

import math
from typing import NamedTuple

from .._runtime.compile import compact_job, helper, inlined
from .._runtime.queue import STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at, read_row, write_row
from .._runtime.threads import ran_on_threads
from .._vector.aliases import Array, Lanes
from .._vector.lanemath import exp
from .._vector.lanes import LANES, any_lane, fma, larger, magnitude, splat, sqrt, where
from .._vector.memory import items_from, new_indices, new_panel
from .._vector.panels import load, store

# Centred terms whose squares sum to less are constant, but for rounding.
_CONSTANT = 1e-18
_UNDERFLOW, _LEAST_LOG_ODDS = 1e-300, -700.0
NO_RIVAL = -1


class Contrasts(NamedTuple):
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
def read_subjects(
    source: Array, baseline: Array, aims: Array, contrasts: Contrasts, panel: Array, present: Array
) -> Lanes:
    """Fill ``panel`` model by model, and flag each subject. NaN is returned where one is invalid.

    Otherwise it is the number of subjects that are present.
    """
    n, count = contrasts.subjects, splat(0.0)
    for subject in range(n):
        best, found = splat(-math.inf), splat(1.0)
        for row in range(contrasts.rows):
            if row < contrasts.models:
                value = read_row(source, aims, subject, row)
            else:
                value = read_row(baseline, items_from(aims, AIM_FIELDS), subject, 0)
            store(panel, row * n + subject, value)
            best, found = larger(value, best), where(value == value, found, 0.0)
        store(present, subject, found)
        is_invalid = (best == math.inf) | ((best == -math.inf) & (found > 0.0))
        count = where(is_invalid, math.nan, count + found)
    return count


@helper
def turn_into_odds(panel: Array, contrasts: Contrasts) -> bool:
    """Replace evidence by its odds against the best, which spares each pair an ``exp``.

    It is not done, and False is returned, if that would gain nothing or might underflow, or if
    a lead is scaled.
    """
    n, rows = contrasts.subjects, contrasts.evidences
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
def fill_terms(
    panel: Array, are_odds: bool, present: Array, contrasts: Contrasts, contrast: int, terms: Array
) -> tuple[Lanes, Lanes]:
    """Return the terms' sum, and that of their squares."""
    n, total, squares = contrasts.subjects, splat(0.0), splat(0.0)
    first, second = n * contrasts.pairs[contrast, 0], n * contrasts.pairs[contrast, 1]
    has_rival, handicap = contrasts.pairs[contrast, 1] != NO_RIVAL, contrasts.handicaps[contrast]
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
        total, squares = total + term, fma(term, term, squares)
    return total, squares


@inlined
def unit_scale(squares: Lanes, least: float) -> Lanes:
    return where(squares > least, 1.0 / sqrt(squares), 0.0)


@inlined
def standardise(
    terms: Array, sums: tuple[Lanes, Lanes], present: Array, count: Lanes, contrasts: Contrasts
) -> None:
    """Make their squares sum to 1. Terms of evidence are not symmetric, and so are centred."""
    total, squares = sums
    if contrasts.evidences:
        mean, squares = total / count, splat(0.0)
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
    """Each row of ``out`` gets the least z that is meant for it.

    ``targets`` has the row for each contrast's z, and if it has a second column, that for ``-z``.
    A voxel with fewer subjects than ``fewest`` gets NaN.
    """
    if ran_on_threads(queue):
        return
    n, aims = contrasts.subjects, new_indices(2 * AIM_FIELDS)
    panel, present, terms = new_panel(contrasts.rows * n), new_panel(n), new_panel(n)
    least = new_panel(len(out))
    are_odds = False  # so that a voxel's last digits do not depend on its neighbours
    for start in claimed(queue, LANES):
        aim_at(source, start, queue[STOP], aims)
        aim_at(baseline, start, queue[STOP], items_from(aims, AIM_FIELDS))
        count = read_subjects(source, baseline, aims, contrasts, panel, present)
        for side in range(len(out)):
            store(least, side, math.inf)
        for contrast in range(len(contrasts.pairs)):
            total, squares = fill_terms(panel, are_odds, present, contrasts, contrast, terms)
            if contrasts.pairs[contrast, 1] != NO_RIVAL:
                squares += 1.0  # so that leads which are consistent but tiny do not count
            z = total * unit_scale(squares, _UNDERFLOW)
            for side in targets[contrast]:
                store(least, side, where(z < load(least, side), z, load(least, side)))
                z = 0.0 - z
        for side in range(len(out)):
            found = where(count >= fewest, load(least, side), math.nan)
            write_row(out, side, start, queue[STOP], found)
