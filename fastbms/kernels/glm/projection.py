"""The one pass over the data: shift, whiten, and project on each fold's basis.

A panel's *state* holds its coordinates, then each fold's sum of squares, then each
fold's shift, then the last row that was read.
"""

from .._runtime.compile import helper, inlined
from .._runtime.source import (
    ADJACENT,
    AIM_FIELDS,
    FETCHED,
    ITEMSIZE,
    ROW_STRIDE,
    read_row,
    read_rows,
    row_address,
)
from .._vector.aliases import Array, Lanes, Mask
from .._vector.lanes import LANES, any_lane, fma, splat
from .._vector.memory import items_from, rows_from
from .._vector.panels import load, load_number, store
from .._vector.products import DENSE, add_and_fetch, add_product, clear, fetching_rows, sum_squares
from .plan import ANCHOR, COORDINATE_STOP, NO_ANCHOR, NUISANCE_START, ROW_START, ROW_STOP, Plan

# A *tile* of voxels is projected together: long runs of each row, while their states fit in cache.
TILE_BYTES, MOST_TILE_VOXELS = 1 << 19, 512
# Rows that are summed at once. It is fixed, so that no layout changes a result.
_SEGMENT = 64
# While adjacent voxels make each row a stream for the prefetcher, panels take turns
# after every segment. Otherwise each voxel is a stream, and a turn is this many.
_STRIDED_TURN = 4
_PANELS_AHEAD = 2
# A residual sum of squares below this may have lost digits to underflow.
SMALLEST_RSS = 1e-290
# A fit is exact when its residuals are this small beside the data and the fitted terms.
EXACT_FIT = (50 * 2.0**-52) ** 2
# Or this small beside the data's offset, which is removed without further error.
ROUNDING = (4 * 2.0**-52) ** 2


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
    """Rows to read at once. A band looks back, so it needs a whole fold."""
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
    """Shift and whiten ``rows[start:stop]`` into ``panel``; return the sum of squares."""
    energy = read_rows(source, aim, items_from(rows, start), stop - start, shift, panel)
    if whitening.shape[1] == 0:
        return energy
    energy, previous, pitch = splat(0.0), load(carry, 0), whitening.shape[1]
    for i in range(stop - start):
        raw, at = load(panel, i), (start + i) * pitch
        white = fma(raw, load_number(whitening, at), previous * -load_number(whitening, at + 1))
        if pitch > 2:
            for j in range(i if i < pitch - 2 else pitch - 2):
                white = fma(load(panel, i - 1 - j), -load_number(whitening, at + 2 + j), white)
        store(panel, i, white)
        energy = fma(white, white, energy)
        previous = raw
    store(carry, 0, previous)
    return energy


@inlined
def _ahead(source: Array, aims: Array, index: int, count: int, row: int) -> tuple[int, int]:
    """Where the panel after next has this segment; past the tile's end, the next segment."""
    later = index + _PANELS_AHEAD
    if later >= count:
        later, row = later - count, row + _SEGMENT
    offset = aims[0] + later * LANES * source[ITEMSIZE] + 64  # an unaligned panel ends a line on
    return row_address(source, row) + offset, source[ROW_STRIDE]


@helper
def project(
    source: Array, aims: Array, count: int, plan: Plan, states: Array, panel: Array
) -> None:
    """Fill the states of ``count`` panels, whose aims and states lie end to end."""
    folds, pitch = plan.folds, plan.basis.shape[1]
    energies, size = coordinate_count(folds), state_rows(folds)
    segment = segment_rows(folds, plan.whitening)
    turn = segment if aims[ADJACENT] else segment * _STRIDED_TURN
    clear(states, 0, count * size)
    for fold in range(len(folds)):
        first, end = folds[fold, ROW_START], folds[fold, ROW_STOP]
        low, anchor = folds[fold, NUISANCE_START], folds[fold, ANCHOR]
        width = folds[fold, COORDINATE_STOP] - low
        early = fetching_rows(width) if aims[ADJACENT] and count > _PANELS_AHEAD else 0
        shift_row = energies + len(folds) + fold
        for begin in range(first, end, turn):
            for index in range(count):
                aim = items_from(aims, index * AIM_FIELDS)
                state = rows_from(states, index * size)
                carry, out = rows_from(state, size - 1), rows_from(state, low)
                if begin == first:
                    store(carry, 0, 0.0)
                    if anchor != NO_ANCHOR:
                        store(state, shift_row, read_row(source, aim, 0, plan.rows[anchor]))
                shift, aim[FETCHED] = load(state, shift_row), early
                for start in range(begin, begin + turn if begin + turn < end else end, segment):
                    stop = start + segment if start + segment < end else end
                    energy = read_segment(
                        source, aim, plan.rows, plan.whitening, start, stop, shift, carry, panel
                    )
                    store(state, energies + fold, load(state, energies + fold) + energy)
                    if early:
                        ahead = _ahead(source, aims, index, count, plan.rows[start])
                        add_and_fetch(
                            out, early, plan.basis, start * pitch, pitch, panel, stop - start, ahead
                        )
                    if early < width:
                        later, steps = rows_from(out, early), (start * pitch + early, 1, pitch)
                        add_product(
                            later, width - early, plan.basis, steps, panel, stop - start, DENSE
                        )
                aim[FETCHED] = False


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
    """What the fold's basis leaves of one segment. Segments must come in order."""
    folds, pitch = plan.folds, plan.basis.shape[1]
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
def residual_energy(
    source: Array, aim: Array, plan: Plan, fold: int, state: Array, panel: Array
) -> Lanes:
    """The sum of squares outside the fold's basis, from explicit residuals."""
    segment = segment_rows(plan.folds, plan.whitening)
    total, end = splat(0.0), plan.folds[fold, ROW_STOP]
    for start in range(plan.folds[fold, ROW_START], end, segment):
        stop = start + segment if start + segment < end else end
        read_residuals(source, aim, plan, fold, start, stop, state, panel)
        total += sum_squares(panel, 0, stop - start)
    return total


@helper
def rounding_energy(folds: Array, rounding: Array, state: Array) -> Lanes:
    """The residual sum of squares that the rounding of shifted data could explain."""
    total = splat(SMALLEST_RSS)
    for fold in range(len(folds)):
        shift = load(state, coordinate_count(folds) + len(folds) + fold)
        total = fma(shift * rounding[fold], shift, total)
    return total


@helper
def is_constant(source: Array, aim: Array, rows: Array) -> Mask:
    first = read_row(source, aim, 0, rows[0])
    same = first == first
    for index in range(1, len(rows)):
        same &= read_row(source, aim, 0, rows[index]) == first
        if not any_lane(same):
            break
    return same
