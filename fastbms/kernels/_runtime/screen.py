"""Tell voxels that lack data from voxels whose data were at fault."""

import math

from numba import prange

from .._vector.lanes import LANES, Array, any_lane, lane, magnitude, splat
from .._vector.memory import new_indices
from .compile import kernel, parallel
from .queue import STOP, WORKERS, Job, claimed
from .source import AIM_FIELDS, aim_at, read_row


@kernel
def _keep_finite(queue: Array, source: Array, layers: int, rows: Array, flags: Array) -> None:
    """Clear the flag of each voxel that has NaN or an infinity in these rows."""
    aim = new_indices(AIM_FIELDS)
    for start in claimed(queue, LANES):
        width = min(LANES, queue[STOP] - start)
        flagged = False
        for index in range(width):
            flagged |= flags[start + index]
        if not flagged:
            continue
        aim_at(source, start, queue[STOP], aim)
        poison = splat(0.0)
        for layer in range(layers):
            for row in rows:
                poison += read_row(source, aim, layer, row) * 0.0
                if not any_lane(magnitude(poison) < math.inf):
                    break
        for index in range(width):
            flags[start + index] &= lane(poison, index) == 0.0


@parallel
def _keep_finite_parallel(
    queue: Array, source: Array, layers: int, rows: Array, flags: Array
) -> None:
    for _ in prange(queue[WORKERS]):
        _keep_finite(queue, source, layers, rows, flags)


KEEP_FINITE = Job(_keep_finite, _keep_finite_parallel)
