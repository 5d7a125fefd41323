"""Tell voxels that lack data from voxels whose data were at fault."""

import math

from .._vector.aliases import Array
from .._vector.lanes import LANES, any_lane, lane, magnitude, splat
from .._vector.memory import new_indices
from .compile import job
from .queue import STOP, claimed
from .source import AIM_FIELDS, aim_at, read_row
from .threads import ran_on_threads


@job
def keep_finite_job(queue: Array, source: Array, layers: int, rows: Array, flags: Array) -> None:
    """Clear the flag of each voxel that has NaN or an infinity in these rows."""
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
        poison = splat(0.0)
        for layer in range(layers):
            for row in rows:
                poison += read_row(source, aim, layer, row) * 0.0
                if not any_lane(magnitude(poison) < math.inf):
                    break
        for index in range(width):
            flags[start + index] &= lane(poison, index) == 0.0
