"""Read, screen and move data, whatever the model; and the limits of what rounding can explain."""

import math

from ._runtime.compile import compact_job, helper, job
from ._runtime.queue import STOP, claimed
from ._runtime.source import (
    AIM_FIELDS,
    VOXEL_STRIDE,
    aim_at,
    aim_at_listed,
    read_row,
    read_without_prefetch,
    row_address,
    write_row,
)
from ._runtime.threads import ran_on_threads
from ._vector import Array, Lanes
from ._vector.lanes import LANES, any_lane, fma, lane, magnitude, splat
from ._vector.panels import items_from, load, new_indices, prefetch, store

# A residual sum of squares below this may have lost digits to underflow.
SMALLEST_RSS = 1e-290
# A fit is exact when its residuals are this small beside the data and the fitted terms.
EXACT_FIT = (50 * 2.0**-52) ** 2
# Or this small beside the data's offset, which is removed without further error.
ROUNDING = (4 * 2.0**-52) ** 2
# A direction shorter than this, among columns of unit length, is rounding error.
RANK_TOLERANCE = 1e-13


@helper
def read_series(
    source: Array, aim: Array, n: int, demean: bool, panel: Array
) -> tuple[Lanes, Lanes]:
    """Read ``n`` rows into ``panel``, less their mean if ``demean``.

    Returns their sum of squares, and the least residual sum of squares that is more than rounding.
    The latter is NaN for a constant series.
    """
    origin = read_row(source, aim, 0, 0)
    total = splat(0.0)
    variation = splat(0.0)
    for row in range(n):
        value = read_row(source, aim, 0, row)
        step = value - origin
        store(panel, row, step if demean else value)
        total += step
        variation = fma(step, step, variation)
    mean = total * (1.0 / n if demean else 0.0)
    squares = splat(0.0)
    for row in range(n):
        value = load(panel, row) - mean
        store(panel, row, value)
        squares = fma(value, value, squares)
    least = fma(squares, EXACT_FIT, fma(origin * (n * ROUNDING), origin, SMALLEST_RSS))
    return squares, least * (variation / variation)


@job
def keep_finite_job(queue: Array, source: Array, layers: int, rows: Array, flags: Array) -> None:
    """Clear the flag of each voxel that has NaN or an infinity in these rows. It only moves data.

    That tells the voxels that lack data from those whose data a model could not fit.
    """
    if ran_on_threads(queue):
        return
    aim = new_indices(AIM_FIELDS)
    for start in claimed(queue, LANES):
        width = min(LANES, queue[STOP] - start)
        flagged = False
        for index in range(width):
            flagged |= flags[start + index]
        if not flagged:
            continue
        aim_at(source, start, queue[STOP], aim)
        zero_or_nan = splat(0.0)
        for layer in range(layers):
            for row in rows:
                zero_or_nan += read_row(source, aim, layer, row) * 0.0
                if not any_lane(magnitude(zero_or_nan) < math.inf):
                    break
        for index in range(width):
            flags[start + index] &= lane(zero_or_nan, index) == 0.0


@job
def gather_job(queue: Array, source: Array, first: int, voxels: Array, out: Array) -> None:
    """Copy ``data[row, voxels]`` to ``out[row, :len(voxels)]``. It only moves data.

    The voxels lie close together, from ``first`` on. The queue counts rows, so that one row's
    voxels stay in the cache while they are picked.
    """
    if ran_on_threads(queue):
        return
    count = len(voxels)
    stride = source[VOXEL_STRIDE]
    aims = new_indices((count // LANES + 1) * AIM_FIELDS)
    for start in range(0, count, LANES):
        aim_at_listed(source, voxels, start, count, items_from(aims, start // LANES * AIM_FIELDS))
    for row in claimed(queue, 1):
        for start in range(0, count, LANES):
            ahead = row_address(source, row + 1) + (first + start) * stride
            prefetch(ahead)
            prefetch(ahead + LANES // 2 * stride)
            aim = items_from(aims, start // LANES * AIM_FIELDS)
            write_row(out, row, start, count, read_without_prefetch(source, aim, 0, row))


@compact_job
def column_keys_job(queue: Array, sources: Array, bounds: Array, probe: Array, out: Array) -> None:
    """Write each column's product with ``probe``, which equal columns share.

    The queue counts matrices. Each has a row of ``sources``, and its columns are those between two
    of the ``bounds`` in ``out``. A column that is not finite gets a key that is not. Its twin
    is ``reference.glm.cv_lme``, which needs no such keys.
    """
    if ran_on_threads(queue):
        return
    aim = new_indices(AIM_FIELDS)
    for matrix in claimed(queue, 1):
        first, stop = bounds[matrix], bounds[matrix + 1]
        source = sources[matrix]
        for start in range(first, stop, LANES):
            aim_at(source, start - first, stop - first, aim)
            key = splat(0.0)
            for row in range(len(probe)):
                key = fma(read_without_prefetch(source, aim, 0, row), probe[row], key)
            write_row(out, 0, start, stop, key)


@compact_job
def column_gaps_job(
    queue: Array, sources: Array, bounds: Array, known: Array, guesses: Array, rows: int, out: Array
) -> None:
    """Write how far each column is from the one that it is guessed to be.

    Matrices are as for ``column_keys_job``, and ``guesses`` are columns of the source ``known``.
    The distance is 0 only if all values are equal. Its twin is ``reference.glm.cv_lme``.
    """
    if ran_on_threads(queue):
        return
    aim = new_indices(AIM_FIELDS)
    guessed = new_indices(AIM_FIELDS)
    for matrix in claimed(queue, 1):
        first, stop = bounds[matrix], bounds[matrix + 1]
        source = sources[matrix]
        for start in range(first, stop, LANES):
            aim_at(source, start - first, stop - first, aim)
            aim_at_listed(known, guesses, start, stop, guessed)
            gap = splat(0.0)
            for row in range(rows):
                value = read_without_prefetch(source, aim, 0, row)
                gap += magnitude(value - read_without_prefetch(known, guessed, 0, row))
            write_row(out, 0, start, stop, gap)


@job
def touch_job(queue: Array, entries: Array) -> None:
    """Write 0 to each entry, so that the system supplies its page of memory. It only moves data."""
    if ran_on_threads(queue):
        return
    for at in claimed(queue, 1):
        entries[at] = 0.0
