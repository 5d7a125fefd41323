"""Copy nearby voxels in another order."""

from .._vector.aliases import Array
from .._vector.lanes import LANES
from .._vector.memory import items_from, new_indices, prefetch
from .compile import job
from .queue import claimed
from .source import AIM_FIELDS, VOXEL_STRIDE, aim_at_listed, read_requested, row_address, write_row
from .threads import ran_on_threads


@job
def gather_job(queue: Array, source: Array, first: int, voxels: Array, out: Array) -> None:
    """``out[row, :len(voxels)] = data[row, voxels]``, for voxels that lie from ``first`` on.

    The queue counts rows: one row's voxels stay in the cache while they are picked.
    """
    if ran_on_threads(queue):
        return
    count, stride = len(voxels), source[VOXEL_STRIDE]
    aims = new_indices((count // LANES + 1) * AIM_FIELDS)
    for start in range(0, count, LANES):
        aim_at_listed(source, voxels, start, count, items_from(aims, start // LANES * AIM_FIELDS))
    for row in claimed(queue, 1):
        for start in range(0, count, LANES):
            ahead = row_address(source, row + 1) + (first + start) * stride
            prefetch(ahead)
            prefetch(ahead + LANES // 2 * stride)
            aim = items_from(aims, start // LANES * AIM_FIELDS)
            write_row(out, row, start, count, read_requested(source, aim, 0, row))
