"""Least-squares fits in each voxel: from the data, or later from their cross products ``X'y``.

Weights and t values are linear in ``X'y``, by *filters* that depend on the noise. ``filters`` has
the shape ``(tables, rows, columns)``, and the source ``tables`` says which table is each voxel's.
"""

import math

from .._runtime.compile import compact_job, helper, job
from .._runtime.queue import BLOCK, STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at, aim_at_tile, read_row, write_row
from .._runtime.threads import ran_on_threads
from .._vector import Array, Lanes
from .._vector.lanes import LANES, any_lane, fma, splat, sqrt, where
from .._vector.panels import items_from, load, lookup, new_indices, new_panel, rows_from, store
from .._vector.products import DENSE, add_product, clear, sum_squares
from ..data import EXACT_FIT
from .plan import Plan
from .projection import (
    is_constant,
    project,
    residual_squares,
    rounding_squares,
    segment_rows,
    state_rows,
)

# Rows of ``fit_job``'s ``sums``: the residual sum of squares, and 1 where the data vary.
_RSS, _VARIES = range(2)
# Subtracting sums of squares costs at most four digits; past that, use residuals.
_TRUST = 1e-4

# Rounding leaves a residual sum of squares no digits below this share of the whole.
_LEAST_SHARE = 1e-15


@helper
def _outside_basis(source: Array, aim: Array, plan: Plan, state: Array, panel: Array) -> Lanes:
    """Return the sum of squares that the basis leaves, from residuals where it would cancel."""
    size = len(plan.design)
    squares = load(state, size)
    outside = squares - sum_squares(state, 0, size)
    doubtful = outside < _TRUST * squares
    if any_lane(doubtful):
        return where(doubtful, residual_squares(source, aim, plan, 0, state, panel), outside)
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
    """Fit one design, with or without a normal prior (Soch, cvLME manual, eqs. 2.15 and 2.16):

        mean = (X'PX + L0)^-1 (X'Py + L0 m0)
        RSS  = (y - X mean)' P (y - X mean) + (mean - m0)' L0 (mean - m0)

    ``solution`` maps (coordinates, shift, prior mean) to (coefficients, misfits). ``mean`` may have
    no rows, if the coefficients are not wanted. Its twins are ``reference.glm.posterior`` and, for
    ``L0 = 0``, ``reference.glm.mle``.
    """
    if ran_on_threads(queue):
        return
    panels = queue[BLOCK] // LANES
    size = state_rows(plan.folds)
    stop = queue[STOP]
    outputs, inputs = solution.shape
    coordinates = len(plan.design)
    aims = new_indices(panels * AIM_FIELDS)
    states = new_panel(panels * size)
    panel = new_panel(segment_rows(plan.folds, plan.whitening))
    prior_aim = new_indices(AIM_FIELDS)
    given = new_panel(inputs)
    found = new_panel(outputs)
    for first in claimed(queue, queue[BLOCK]):
        count = aim_at_tile(source, first, stop, panels, aims)
        project(source, aims, count, plan, states, panel)
        for index in range(count):
            aim = items_from(aims, index * AIM_FIELDS)
            start = first + index * LANES
            state = rows_from(states, index * size)
            aim_at(prior_mean, start, stop, prior_aim)
            for row in range(inputs):
                if row <= coordinates:
                    store(given, row, load(state, row + (row == coordinates)))
                else:
                    store(given, row, read_row(prior_mean, prior_aim, 0, row - coordinates - 1))
            clear(found, 0, outputs)
            add_product(found, outputs, solution, (0, inputs, 1), given, inputs, DENSE)
            squares = load(state, coordinates)
            fitted_squares = splat(0.0)
            for row in range(len(scale)):
                term = load(found, row) * scale[row]
                fitted_squares = fma(term, term, fitted_squares)
            rss = _outside_basis(source, aim, plan, state, panel)
            rss += sum_squares(found, len(scale), outputs)
            least = fma(
                squares + fitted_squares,
                EXACT_FIT,
                rounding_squares(plan.folds, plan.rounding, state),
            )
            rss = where(least < math.inf, where(rss <= least, 0.0, rss), math.nan)
            for row in range(len(mean)):
                write_row(mean, row, start, stop, load(found, row) + 0.0 * rss)
            write_row(sums, _RSS, start, stop, rss)
            constant = is_constant(source, aim, plan.rows)
            write_row(sums, _VARIES, start, stop, where(constant, 0.0, 1.0))


@helper
def _read_sums(
    sums: Array, tables: Array, rows: Array, start: int, stop: int, aim: Array, panel: Array
) -> Lanes:
    """Fill ``panel`` with these rows of ``sums``, and return each voxel's table."""
    aim_at(sums, start, stop, aim)
    for index in range(len(rows)):
        store(panel, index, read_row(sums, aim, 0, rows[index]))
    aim_at(tables, start, stop, aim)
    return read_row(tables, aim, 0, 0)


@helper
def _filtered(entries: Array, firsts: Lanes, row: int, width: int, panel: Array) -> Lanes:
    """Multiply one row of the filters by ``X'y``. Each lane's table starts at its ``firsts``."""
    total = splat(0.0)
    for column in range(width):
        entry = lookup(items_from(entries, row * width + column), firsts)
        total = fma(entry, load(panel, column), total)
    return total


@compact_job
def weights_job(
    queue: Array, sums: Array, tables: Array, rows: Array, filters: Array, out: Array
) -> None:
    """Compute the weights ``(X'X)^-1 X'y``, or any other filters of ``X'y``; NaN where ``y'y`` is.

    ``rows`` lists the rows of ``sums`` that hold ``X'y``, and then the one of ``y'y``. Its twin is
    ``reference._evidence.weights``.
    """
    if ran_on_threads(queue):
        return
    _, height, width = filters.shape
    entries = filters.reshape(filters.size)
    aim = new_indices(AIM_FIELDS)
    panel = new_panel(width + 1)
    for start in claimed(queue, LANES):
        firsts = _read_sums(sums, tables, rows, start, queue[STOP], aim, panel) * (height * width)
        for row in range(height):
            weight = _filtered(entries, firsts, row, width, panel)
            write_row(out, row, start, queue[STOP], fma(load(panel, width), 0.0, weight))


@compact_job
def t_terms_job(
    queue: Array, sums: Array, tables: Array, rows: Array, filters: Array, df: float, out: Array
) -> None:
    """Compute ``t = u / sqrt(RSS / df)`` for columns, each fitted alone beside a smaller model.

    The first filters give y's orthonormal coordinates in the smaller model. The last ``len(out)``
    give its coordinate ``u`` on what that model leaves of a column. Its twin is
    ``reference._evidence.t_terms``.
    """
    if ran_on_threads(queue):
        return
    _, height, width = filters.shape
    entries = filters.reshape(filters.size)
    aim = new_indices(AIM_FIELDS)
    panel = new_panel(width + 1)
    known = height - len(out)
    for start in claimed(queue, LANES):
        firsts = _read_sums(sums, tables, rows, start, queue[STOP], aim, panel) * (height * width)
        smaller_rss = load(panel, width)
        least = smaller_rss * _LEAST_SHARE
        for row in range(known):
            coordinate = _filtered(entries, firsts, row, width, panel)
            smaller_rss -= coordinate * coordinate
        for row in range(len(out)):
            coordinate = _filtered(entries, firsts, known + row, width, panel)
            rss = smaller_rss - coordinate * coordinate
            t = coordinate / sqrt(where(rss < least, least, rss) / df)
            write_row(out, row, start, queue[STOP], where(least <= 0.0, 0.0, t))
