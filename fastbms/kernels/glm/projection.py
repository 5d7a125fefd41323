"""The one pass over the data: shift, whiten, and project on each fold's basis.

A panel's *state* holds its coordinates, then each fold's sum of squares, then each fold's shift,
then the last row that was read. Most kernels read a few rows at a time, through ``project``. Those
that estimate or apply each voxel's own noise read whole folds, through ``read_fold``.
"""

from .._runtime.compile import helper, inlined
from .._runtime.source import (
    ADJACENT,
    AIM_FIELDS,
    ITEMSIZE,
    PREFETCHED,
    ROW_STRIDE,
    read_row,
    read_rows,
    row_address,
)
from .._vector import Array, Lanes, Mask
from .._vector.lanes import LANES, any_lane, fma, splat
from .._vector.panels import items_from, load, load_number, rows_from, store
from .._vector.products import (
    DENSE,
    add_and_prefetch,
    add_product,
    clear,
    most_prefetches,
    rows_with_prefetch,
    sum_squares,
)
from ..data import SMALLEST_RSS
from .plan import ANCHOR, COORDINATE_STOP, NO_ANCHOR, NUISANCE_START, ROW_START, ROW_STOP, Plan

# Limits of a tile: it gives long runs of each row, while its states fit in the cache.
TILE_BYTES = 1 << 19
MOST_TILE_VOXELS = 512
# Rows that are summed at once. It is fixed, so that no layout changes a result.
_SEGMENT = 64
# While adjacent voxels make each row a stream for the prefetcher, panels take turns
# after every segment. Otherwise each voxel is a stream, and a turn is this many.
_STRIDED_TURN = 4
_PANELS_AHEAD = 2

# Panels that take a fold in turn, so that its basis stays in the cache.
TILE_PANELS = 16


@inlined
def coordinate_count(folds: Array) -> int:
    return int(folds[len(folds) - 1, COORDINATE_STOP])


@inlined
def state_rows(folds: Array) -> int:
    return coordinate_count(folds) + 2 * len(folds) + 1


@inlined
def longest_fold(folds: Array) -> int:
    longest = 0
    for fold in range(len(folds)):
        if folds[fold, ROW_STOP] - folds[fold, ROW_START] > longest:
            longest = folds[fold, ROW_STOP] - folds[fold, ROW_START]
    return longest


@helper
def segment_rows(folds: Array, whitening: Array) -> int:
    """Return the rows of a segment. Banded whitening looks back, so it needs a whole fold."""
    if whitening.shape[1] > 2 and longest_fold(folds) > _SEGMENT:
        return longest_fold(folds)
    return _SEGMENT


@helper
def read_segment(
    source: Array,
    aim: Array,
    rows: Array,
    whitening: Array,
    start: int,
    stop: int,
    shift: Lanes,
    carry: Array,
    panel: Array,
) -> Lanes:
    """Shift and whiten ``rows[start:stop]`` into ``panel``; return the sum of squares.

    ``carry`` holds the last row of the segment before, and gets the last of this one.
    """
    squares = read_rows(source, aim, items_from(rows, start), stop - start, shift, panel)
    if whitening.shape[1] == 0:
        return squares
    squares = splat(0.0)
    previous = load(carry, 0)
    pitch = whitening.shape[1]
    for i in range(stop - start):
        raw = load(panel, i)
        at = (start + i) * pitch
        white = fma(raw, load_number(whitening, at), previous * -load_number(whitening, at + 1))
        if pitch > 2:
            for j in range(i if i < pitch - 2 else pitch - 2):
                white = fma(load(panel, i - 1 - j), -load_number(whitening, at + 2 + j), white)
        store(panel, i, white)
        squares = fma(white, white, squares)
        previous = raw
    store(carry, 0, previous)
    return squares


@inlined
def _ahead(source: Array, aims: Array, index: int, count: int, row: int) -> tuple[int, int]:
    """Return the address and stride of this segment in the panel after next, to prefetch it.

    Past the tile's end, that is the next segment of its first panels.
    """
    later = index + _PANELS_AHEAD
    if later >= count:
        later = later - count
        row = row + _SEGMENT
    offset = aims[0] + later * LANES * source[ITEMSIZE] + 64  # an unaligned panel ends a line on
    return row_address(source, row) + offset, source[ROW_STRIDE]


@helper
def project(
    source: Array, aims: Array, count: int, plan: Plan, states: Array, panel: Array
) -> None:
    """Fill the states of ``count`` panels, whose aims and states lie end to end."""
    folds = plan.folds
    pitch = plan.basis.shape[1]
    squares_row = coordinate_count(folds)
    size = state_rows(folds)
    segment = segment_rows(folds, plan.whitening)
    turn = segment if aims[ADJACENT] else segment * _STRIDED_TURN
    clear(states, 0, count * size)
    for fold in range(len(folds)):
        first, end = folds[fold, ROW_START], folds[fold, ROW_STOP]
        low = folds[fold, NUISANCE_START]
        anchor = folds[fold, ANCHOR]
        width = folds[fold, COORDINATE_STOP] - low
        prefetching = rows_with_prefetch(width) if aims[ADJACENT] and count > _PANELS_AHEAD else 0
        shift_row = squares_row + len(folds) + fold
        for begin in range(first, end, turn):
            for index in range(count):
                aim = items_from(aims, index * AIM_FIELDS)
                state = rows_from(states, index * size)
                carry = rows_from(state, size - 1)
                out = rows_from(state, low)
                if begin == first:
                    store(carry, 0, 0.0)
                    if anchor != NO_ANCHOR:
                        store(state, shift_row, read_row(source, aim, 0, plan.rows[anchor]))
                shift = load(state, shift_row)
                aim[PREFETCHED] = prefetching
                for start in range(begin, begin + turn if begin + turn < end else end, segment):
                    stop = start + segment if start + segment < end else end
                    squares = read_segment(
                        source, aim, plan.rows, plan.whitening, start, stop, shift, carry, panel
                    )
                    store(state, squares_row + fold, load(state, squares_row + fold) + squares)
                    if prefetching:
                        ahead = _ahead(source, aims, index, count, plan.rows[start])
                        add_and_prefetch(
                            out,
                            prefetching,
                            plan.basis,
                            start * pitch,
                            pitch,
                            panel,
                            stop - start,
                            ahead,
                        )
                    if prefetching < width:
                        later = rows_from(out, prefetching)
                        steps = start * pitch + prefetching, 1, pitch
                        add_product(
                            later,
                            width - prefetching,
                            plan.basis,
                            steps,
                            panel,
                            stop - start,
                            DENSE,
                        )
                aim[PREFETCHED] = False


@helper
def read_residuals(
    source: Array,
    aim: Array,
    plan: Plan,
    fold: int,
    start: int,
    stop: int,
    state: Array,
    panel: Array,
) -> None:
    """Fill ``panel`` with minus the residuals of one segment. Segments must come in order."""
    folds = plan.folds
    pitch = plan.basis.shape[1]
    carry = rows_from(state, state_rows(folds) - 1)
    if start == folds[fold, ROW_START]:
        store(carry, 0, 0.0)
    shift = load(state, coordinate_count(folds) + len(folds) + fold)
    read_segment(source, aim, plan.rows, plan.whitening, start, stop, shift, carry, panel)
    for row in range(stop - start):
        store(panel, row, 0.0 - load(panel, row))
    low = folds[fold, NUISANCE_START]
    width = folds[fold, COORDINATE_STOP] - low
    steps = start * pitch, pitch, 1
    add_product(panel, stop - start, plan.basis, steps, rows_from(state, low), width, DENSE)


@helper
def residual_squares(
    source: Array, aim: Array, plan: Plan, fold: int, state: Array, panel: Array
) -> Lanes:
    """Return the sum of squares outside the fold's basis, from explicit residuals."""
    segment = segment_rows(plan.folds, plan.whitening)
    total = splat(0.0)
    end = plan.folds[fold, ROW_STOP]
    for start in range(plan.folds[fold, ROW_START], end, segment):
        stop = start + segment if start + segment < end else end
        read_residuals(source, aim, plan, fold, start, stop, state, panel)
        total += sum_squares(panel, 0, stop - start)
    return total


@helper
def rounding_squares(folds: Array, rounding: Array, state: Array) -> Lanes:
    """Return the residual sum of squares that the rounding of shifted data could explain."""
    total = splat(SMALLEST_RSS)
    for fold in range(len(folds)):
        shift = load(state, coordinate_count(folds) + len(folds) + fold)
        total = fma(shift * rounding[fold], shift, total)
    return total


@helper
def is_constant(source: Array, aim: Array, rows: Array) -> Mask:
    """Return the lanes whose values are equal in all of these rows."""
    first = read_row(source, aim, 0, rows[0])
    same = first == first
    for index in range(1, len(rows)):
        same &= read_row(source, aim, 0, rows[index]) == first
        if not any_lane(same):
            break
    return same


@helper
def read_fold(
    source: Array, aim: Array, plan: Plan, fold: int, panel: Array
) -> tuple[Lanes, Lanes]:
    """Fill ``panel`` with a fold's shifted rows; return the shift and their sum of squares."""
    top = plan.folds[fold, ROW_START]
    anchor = plan.folds[fold, ANCHOR]
    count = plan.folds[fold, ROW_STOP] - top
    width = plan.folds[fold, COORDINATE_STOP] - plan.folds[fold, NUISANCE_START]
    shift = splat(0.0) if anchor == NO_ANCHOR else read_row(source, aim, 0, plan.rows[anchor])
    aim[PREFETCHED] = most_prefetches(width, count) >= count
    return shift, read_rows(source, aim, items_from(plan.rows, top), count, shift, panel)


@helper
def next_panel(source: Array, aim: Array, plan: Plan, fold: int) -> tuple[int, int, int]:
    """Tell ``add_strips`` what to prefetch after ``read_fold``: these rows of the next voxels."""
    first, last = plan.rows[plan.folds[fold, ROW_START]], plan.rows[plan.folds[fold, ROW_STOP] - 1]
    last_byte = aim[0] + 2 * LANES * source[ITEMSIZE] - 1
    count = last - first + 1 if aim[ADJACENT] and aim[PREFETCHED] else 0
    return row_address(source, first) + last_byte, source[ROW_STRIDE], count
