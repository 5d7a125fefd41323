"""One least-squares fit in each voxel, with or without a normal prior."""

import math

from .._runtime.compile import helper, job
from .._runtime.queue import BLOCK, STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at, aim_at_tile, read_row, write_row
from .._runtime.threads import ran_on_threads
from .._vector.aliases import Array, Lanes
from .._vector.lanes import LANES, any_lane, fma, splat, where
from .._vector.memory import items_from, new_indices, new_panel, rows_from
from .._vector.panels import load, store
from .._vector.products import DENSE, add_product, clear, sum_squares
from .plan import Plan
from .projection import (
    EXACT_FIT,
    is_constant,
    project,
    residual_energy,
    rounding_energy,
    segment_rows,
    state_rows,
)

# Rows of ``sums``: the residual sum of squares, and 1 where the data vary.
RSS, VARIES = range(2)
# Subtracting sums of squares costs at most four digits; past that, use residuals.
_TRUST = 1e-4


@helper
def _outside_basis(source: Array, aim: Array, plan: Plan, state: Array, panel: Array) -> Lanes:
    size = len(plan.design)
    energy = load(state, size)
    outside = energy - sum_squares(state, 0, size)
    doubtful = outside < _TRUST * energy
    if any_lane(doubtful):
        return where(doubtful, residual_energy(source, aim, plan, 0, state, panel), outside)
    return outside


@job
def fit_job(
    queue: Array,
    source: Array,
    prior_mean: Array,
    plan: Plan,
    solution: Array,
    scale: Array,
    mean: Array,
    sums: Array,
) -> None:
    """``solution`` maps (coordinates, shift, prior mean) to (coefficients, misfits).

    ``mean`` may have no rows, if the coefficients are not wanted.
    """
    if ran_on_threads(queue):
        return
    panels, size, stop = queue[BLOCK] // LANES, state_rows(plan.folds), queue[STOP]
    (outputs, inputs), coordinates = solution.shape, len(plan.design)
    aims, states = new_indices(panels * AIM_FIELDS), new_panel(panels * size)
    panel = new_panel(segment_rows(plan.folds, plan.whitening))
    prior_aim, given, found = new_indices(AIM_FIELDS), new_panel(inputs), new_panel(outputs)
    for first in claimed(queue, queue[BLOCK]):
        count = aim_at_tile(source, first, stop, panels, aims)
        project(source, aims, count, plan, states, panel)
        for index in range(count):
            aim, start = items_from(aims, index * AIM_FIELDS), first + index * LANES
            state = rows_from(states, index * size)
            aim_at(prior_mean, start, stop, prior_aim)
            for row in range(inputs):
                if row <= coordinates:
                    store(given, row, load(state, row + (row == coordinates)))
                else:
                    store(given, row, read_row(prior_mean, prior_aim, 0, row - coordinates - 1))
            clear(found, 0, outputs)
            add_product(found, outputs, solution, (0, inputs, 1), given, inputs, DENSE)
            energy, weight = load(state, coordinates), splat(0.0)
            for row in range(len(scale)):
                term = load(found, row) * scale[row]
                weight = fma(term, term, weight)
            rss = _outside_basis(source, aim, plan, state, panel)
            rss += sum_squares(found, len(scale), outputs)
            least = fma(
                energy + weight, EXACT_FIT, rounding_energy(plan.folds, plan.rounding, state)
            )
            rss = where(least < math.inf, where(rss <= least, 0.0, rss), math.nan)
            for row in range(len(mean)):
                write_row(mean, row, start, stop, load(found, row) + 0.0 * rss)
            write_row(sums, RSS, start, stop, rss)
            constant = is_constant(source, aim, plan.rows)
            write_row(sums, VARIES, start, stop, where(constant, 0.0, 1.0))
