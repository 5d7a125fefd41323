"""Smooth scans within a mask, one axis at a time."""

from ._runtime.compile import helper, job
from ._runtime.queue import claimed
from ._runtime.threads import ran_on_threads
from ._vector import Array
from ._vector.lanes import LANES, fma, splat
from ._vector.panels import items_from, load_at, load_index, load_number, new_numbers, store_at

# Fields of each axis.
_STRIDE, _RADIUS, _FIRST_TAP = range(3)


@helper
def _convolve(
    box: Array, axes: Array, axis: int, taps: Array, start: int, stop: int, out: Array
) -> None:
    """Convolve ``box[start:stop]`` along one axis with its symmetric taps, into ``out``."""
    stride = axes[axis, _STRIDE]
    radius = axes[axis, _RADIUS]
    weights = items_from(taps, axes[axis, _FIRST_TAP])
    for at in range(start, stop, LANES):
        total = load_at(box, at) * load_number(weights, 0)
        for tap in range(1, radius + 1):
            pair = load_at(box, at - tap * stride) + load_at(box, at + tap * stride)
            total = fma(pair, splat(load_number(weights, tap)), total)
        store_at(out, at, total)


@job
def smooth_job(
    queue: Array,
    scans: Array,
    places: Array,
    scales: Array,
    axes: Array,
    taps: Array,
    margin: int,
    size: int,
) -> None:
    """Smooth each row of ``scans`` in place, with symmetric taps along each of three axes:

        scan[v] = scales[v] sum over the offsets d of  w_x[d_x] w_y[d_y] w_z[d_z] scan[v + d]

    The queue counts rows. ``places`` lie in a flat box of ``size`` numbers, a multiple of LANES,
    which begins after a ``margin``. Zeros between its rows and planes keep their ends apart. Its
    twin is ``reference._smoothing.smooth``.
    """
    if ran_on_threads(queue):
        return
    length = size + 2 * margin
    box = new_numbers(3 * length)
    for at in range(0, 3 * length, LANES):
        store_at(box, at, splat(0.0))
    first = items_from(box, length)
    second = items_from(box, 2 * length)
    stop = margin + size
    for row in claimed(queue, 1):
        for voxel in range(len(places)):
            box[load_index(places, voxel)] = scans[row, voxel]
        _convolve(box, axes, 0, taps, margin, stop, first)
        _convolve(first, axes, 1, taps, margin, stop, second)
        _convolve(second, axes, 2, taps, margin, stop, first)
        for voxel in range(len(places)):
            scans[row, voxel] = load_number(first, load_index(places, voxel)) * scales[voxel]
