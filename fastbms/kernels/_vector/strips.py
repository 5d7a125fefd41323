"""A large matrix times a panel. The matrix is laid out in *strips*, in the order of its use."""

import numpy as np

from .._runtime.compile import helper, inlined
from .aliases import Array, Lanes
from .lanes import LANES, fma, splat
from .memory import prefetch
from .panels import load, load_number, store

# Rows of a strip. Their sums take twelve registers, which leaves AVX2 just enough.
STRIP = 6
# Memory delivers a panel's row in about the time of this many steps.
_BETWEEN_REQUESTS = 8
_LINES = max(1, LANES // 8)


def in_strips(matrices: list[Array]) -> Array:
    """A row for each matrix, which is padded with zeros to whole strips."""
    packed = []
    for matrix in matrices:
        strips = -(-len(matrix) // STRIP)
        whole = np.zeros((strips * STRIP, matrix.shape[1]))
        whole[: len(matrix)] = matrix
        packed.append(whole.reshape(strips, STRIP, matrix.shape[1]).transpose(0, 2, 1).ravel())
    table = np.zeros((len(packed), max(map(len, packed))))
    for row, numbers in zip(table, packed, strict=True):
        row[: len(numbers)] = numbers
    return table


@inlined
def _add(out: Array, row: int, value: Lanes) -> None:
    store(out, row, load(out, row) + value)


@inlined
def requests_of(rows: int, inner: int) -> int:
    """The most rows that ``add_strips`` asks for."""
    return (rows + STRIP - 1) // STRIP * (inner // _BETWEEN_REQUESTS)


@helper
def add_strips(
    out: Array,
    rows: int,
    strips: Array,
    which: int,
    panel: Array,
    inner: int,
    ahead: tuple[int, int, int],
) -> None:
    """``out[:rows] += matrix @ panel[:inner]``. ``out`` needs ``STRIP`` rows to spare.

    Meanwhile it asks for another panel's rows, which then cost next to nothing. ``ahead`` has the
    first's address, their stride and their count.
    """
    at, (address, stride, wanted) = which * strips.shape[1], ahead
    for row in range(0, rows, STRIP):
        sum_0 = sum_1 = sum_2 = sum_3 = sum_4 = sum_5 = splat(0.0)
        for first in range(0, inner, _BETWEEN_REQUESTS):
            if wanted > 0:
                for line in range(_LINES):
                    prefetch(address + 64 * line)
                address, wanted = address + stride, wanted - 1
            for k in range(first, min(first + _BETWEEN_REQUESTS, inner)):
                value = load(panel, k)
                sum_0 = fma(load_number(strips, at), value, sum_0)
                sum_1 = fma(load_number(strips, at + 1), value, sum_1)
                sum_2 = fma(load_number(strips, at + 2), value, sum_2)
                sum_3 = fma(load_number(strips, at + 3), value, sum_3)
                sum_4 = fma(load_number(strips, at + 4), value, sum_4)
                sum_5 = fma(load_number(strips, at + 5), value, sum_5)
                at += STRIP
        _add(out, row, sum_0)
        _add(out, row + 1, sum_1)
        _add(out, row + 2, sum_2)
        _add(out, row + 3, sum_3)
        _add(out, row + 4, sum_4)
        _add(out, row + 5, sum_5)
