"""Read a panel's whole fold at once, while the next panel's arrives."""

from .._runtime.compile import helper
from .._runtime.source import (
    ADJACENT,
    FETCHED,
    ITEMSIZE,
    ROW_STRIDE,
    read_row,
    read_rows,
    row_address,
)
from .._vector.aliases import Array, Lanes
from .._vector.lanes import LANES, splat
from .._vector.memory import items_from
from .._vector.strips import requests_of
from .plan import ANCHOR, COORDINATE_STOP, NO_ANCHOR, NUISANCE_START, ROW_START, ROW_STOP, Plan

# Panels that take a fold in turn, so that its basis stays in the cache.
TILE_PANELS = 16


@helper
def read_fold(
    source: Array, aim: Array, plan: Plan, fold: int, panel: Array
) -> tuple[Lanes, Lanes]:
    """Fill ``panel`` with the shifted rows; return the shift and their sum of squares."""
    top, anchor = plan.folds[fold, ROW_START], plan.folds[fold, ANCHOR]
    count = plan.folds[fold, ROW_STOP] - top
    width = plan.folds[fold, COORDINATE_STOP] - plan.folds[fold, NUISANCE_START]
    shift = splat(0.0) if anchor == NO_ANCHOR else read_row(source, aim, 0, plan.rows[anchor])
    aim[FETCHED] = requests_of(width, count) >= count
    return shift, read_rows(source, aim, items_from(plan.rows, top), count, shift, panel)


@helper
def next_panel(source: Array, aim: Array, plan: Plan, fold: int) -> tuple[int, int, int]:
    """For ``add_strips``, after ``read_fold``: the same rows of the voxels that follow."""
    first, last = plan.rows[plan.folds[fold, ROW_START]], plan.rows[plan.folds[fold, ROW_STOP] - 1]
    last_byte = aim[0] + 2 * LANES * source[ITEMSIZE] - 1
    count = last - first + 1 if aim[ADJACENT] and aim[FETCHED] else 0
    return row_address(source, first) + last_byte, source[ROW_STRIDE], count
