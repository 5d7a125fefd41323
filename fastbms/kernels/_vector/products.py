"""A matrix times a panel, with the sums held in registers.

``add_product`` takes the matrix as flat data, an offset and two steps, so that one compiled loop
serves blocks and transposes alike. ``add_strips`` is for large matrices, which are laid out in
strips beforehand.
"""

from typing import TypeAlias

import numpy as np

from .._runtime.compile import helper, inlined
from . import Array, Lanes
from .lanes import LANES, fma, splat
from .panels import load, load_number, prefetch, store

# The ``reach`` of a matrix that promises no zeros.
DENSE = 1 << 40

Four: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes]
Six: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]
# More than six rows of sums need more registers than any but AVX-512 can spare.
_HAS_32_REGISTERS = LANES == 16

# Rows of a strip. Their sums take twelve registers, which leaves AVX2 just enough.
STRIP = 6
# Memory delivers a panel's row in about the time of this many steps.
_BETWEEN_PREFETCHES = 8
_LINES = max(1, LANES // 8)  # the cache lines in a panel's row


@inlined
def _step(matrix: Array, at: int, row_step: int, value: Lanes, sums: Four) -> Four:
    """Add ``value`` times four entries of one column to the sums of their rows."""
    return (
        fma(load_number(matrix, at), value, sums[0]),
        fma(load_number(matrix, at + row_step), value, sums[1]),
        fma(load_number(matrix, at + 2 * row_step), value, sums[2]),
        fma(load_number(matrix, at + 3 * row_step), value, sums[3]),
    )


@inlined
def _add_to(out: Array, row: int, sums: Four) -> None:
    store(out, row, load(out, row) + sums[0])
    store(out, row + 1, load(out, row + 1) + sums[1])
    store(out, row + 2, load(out, row + 2) + sums[2])
    store(out, row + 3, load(out, row + 3) + sums[3])


@helper
def add_product(
    out: Array,
    rows: int,
    matrix: Array,
    steps: tuple[int, int, int],
    panel: Array,
    inner: int,
    reach: int,
) -> None:
    """Add ``matrix @ panel[:inner]`` to ``out[:rows]``.

    ``steps`` is ``(offset, row_step, inner_step)``: the entry ``[i, k]`` is at the flat index
    ``offset + i * row_step + k * inner_step``. ``reach`` promises zeros where ``k > i + reach``, so
    it is 0 for a lower triangle, and otherwise ``DENSE``.
    """
    offset, row_step, inner_step = steps
    zero = splat(0.0)
    i = 0
    while _HAS_32_REGISTERS and reach == DENSE and i + 8 <= rows:
        upper = lower = zero, zero, zero, zero
        for k in range(inner):
            at = offset + i * row_step + k * inner_step
            value = load(panel, k)
            upper = _step(matrix, at, row_step, value, upper)
            lower = _step(matrix, at + 4 * row_step, row_step, value, lower)
        _add_to(out, i, upper)
        _add_to(out, i + 4, lower)
        i += 8
    while i + 4 <= rows:
        upper = zero, zero, zero, zero
        for k in range(inner if inner < i + 4 + reach else i + 4 + reach):
            at = offset + i * row_step + k * inner_step
            upper = _step(matrix, at, row_step, load(panel, k), upper)
        _add_to(out, i, upper)
        i += 4
    for row in range(i, rows):
        total = zero
        for k in range(inner):
            entry = load_number(matrix, offset + row * row_step + k * inner_step)
            total = fma(entry, load(panel, k), total)
        store(out, row, load(out, row) + total)


@inlined
def rows_with_prefetch(rows: int) -> int:
    """Return how many of a product's rows ``add_and_prefetch`` can take."""
    return 0 if rows < 8 or not _HAS_32_REGISTERS else 8 if rows < 16 else 16


@helper
def add_and_prefetch(
    out: Array,
    rows: int,
    matrix: Array,
    offset: int,
    pitch: int,
    panel: Array,
    inner: int,
    ahead: tuple[int, int],
) -> None:
    """Add ``matrix @ panel[:inner]`` to ``out[:rows]``, and prefetch other data meanwhile.

    The entry ``[i, k]`` is at the flat index ``offset + i + k * pitch``. Each ``k`` prefetches two
    cache lines, from the address and with the stride in ``ahead``. Spread over the multiplications,
    that costs next to nothing.
    """
    zero = splat(0.0)
    address, stride = ahead
    for i in range(0, rows, 8):
        upper = lower = zero, zero, zero, zero
        for k in range(inner):
            prefetch(address + k * stride + 8 * i)
            if rows == 8:
                prefetch(address + k * stride + 64)
            value = load(panel, k)
            upper = _step(matrix, offset + i + k * pitch, 1, value, upper)
            lower = _step(matrix, offset + i + k * pitch + 4, 1, value, lower)
        _add_to(out, i, upper)
        _add_to(out, i + 4, lower)


@helper
def dot(left: Array, right: Array, count: int) -> Lanes:
    total = splat(0.0)
    for row in range(count):
        total = fma(load(left, row), load(right, row), total)
    return total


@inlined
def sum_squares(panel: Array, start: int, stop: int) -> Lanes:
    total = splat(0.0)
    for row in range(start, stop):
        value = load(panel, row)
        total = fma(value, value, total)
    return total


@inlined
def clear(panel: Array, start: int, stop: int) -> None:
    for row in range(start, stop):
        store(panel, row, 0.0)


def in_strips(matrices: list[Array]) -> Array:
    """Lay each matrix out for ``add_strips``, as one row of the result, padded with zeros."""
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
def _strip_step(strips: Array, at: int, value: Lanes, sums: Six) -> Six:
    """Add ``value`` times one column of a strip to the sums of its rows."""
    return (
        fma(load_number(strips, at), value, sums[0]),
        fma(load_number(strips, at + 1), value, sums[1]),
        fma(load_number(strips, at + 2), value, sums[2]),
        fma(load_number(strips, at + 3), value, sums[3]),
        fma(load_number(strips, at + 4), value, sums[4]),
        fma(load_number(strips, at + 5), value, sums[5]),
    )


@inlined
def _add_strip(out: Array, row: int, sums: Six) -> None:
    _add_to(out, row, sums[:4])
    store(out, row + 4, load(out, row + 4) + sums[4])
    store(out, row + 5, load(out, row + 5) + sums[5])


@inlined
def _prefetch_row(ahead: tuple[int, int, int]) -> tuple[int, int, int]:
    """Prefetch the first of some rows of a panel, and return the others."""
    address, stride, count = ahead
    for line in range(_LINES):
        prefetch(address + 64 * line)
    return address + stride, stride, count - 1


@inlined
def most_prefetches(rows: int, inner: int) -> int:
    """Return the most rows that ``add_strips`` can prefetch during a product of this size."""
    return (rows + STRIP - 1) // STRIP * (inner // _BETWEEN_PREFETCHES)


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
    """Add ``matrix @ panel[:inner]`` to ``out[:rows]``, for the matrix in ``strips[which]``.

    ``out`` needs ``STRIP`` rows to spare. Meanwhile it prefetches another panel's rows, which then
    cost next to nothing. ``ahead`` has the first one's address, their stride and their count.
    """
    at = which * strips.shape[1]
    zero = splat(0.0)
    row = 0
    while row < rows:
        # Two strips at a time load the panel half as often.
        is_pair = _HAS_32_REGISTERS and row + STRIP < rows
        upper = lower = zero, zero, zero, zero, zero, zero
        first = 0
        while first < inner:
            stop = inner
            if ahead[2] > 0:
                ahead = _prefetch_row(ahead)
                stop = min(first + _BETWEEN_PREFETCHES // (2 if is_pair else 1), inner)
            if is_pair:
                for k in range(first, stop):
                    value = load(panel, k)
                    upper = _strip_step(strips, at + STRIP * k, value, upper)
                    lower = _strip_step(strips, at + STRIP * (inner + k), value, lower)
            else:
                for k in range(first, stop):
                    upper = _strip_step(strips, at + STRIP * k, load(panel, k), upper)
            first = stop
        _add_strip(out, row, upper)
        if is_pair:
            _add_strip(out, row + STRIP, lower)
        done = 2 * STRIP if is_pair else STRIP
        row += done
        at += done * inner
