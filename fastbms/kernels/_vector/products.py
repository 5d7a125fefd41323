"""A matrix times a panel, with the sums held in registers.

A matrix is given as flat data, an offset and two steps, so that one compiled loop
serves blocks and transposes alike.
"""

from typing import TypeAlias

from .._runtime.compile import helper, inlined
from .aliases import Array, Lanes
from .lanes import LANES, fma, splat
from .memory import prefetch
from .panels import load, load_number, store

DENSE = 1 << 40


Four: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes]
# Eight rows of sums need 16 registers, which only AVX-512 can spare.
_EIGHT_ROWS = LANES == 16


@inlined
def _step(matrix: Array, at: int, row_step: int, value: Lanes, sums: Four) -> Four:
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
    """``out[i] += sum_k matrix.flat[offset + i * row_step + k * inner_step] * panel[k]``.

    ``reach`` promises zeros where ``k > i + reach``: 0 for a lower triangle.
    """
    offset, row_step, inner_step = steps
    zero, i = splat(0.0), 0
    while _EIGHT_ROWS and reach == DENSE and i + 8 <= rows:
        upper = lower = zero, zero, zero, zero
        for k in range(inner):
            at, value = offset + i * row_step + k * inner_step, load(panel, k)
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
def fetching_rows(rows: int) -> int:
    """How many of a product's rows ``add_and_fetch`` can take."""
    return 0 if rows < 8 or not _EIGHT_ROWS else 8 if rows < 16 else 16


@helper
def add_and_fetch(
    out: Array,
    rows: int,
    matrix: Array,
    offset: int,
    pitch: int,
    panel: Array,
    inner: int,
    ahead: tuple[int, int],
) -> None:
    """``out[i] += sum_k matrix.flat[offset + i + k * pitch] * panel[k]``, while more data arrive.

    Each ``k`` asks for two cache lines, from the address and with the stride in ``ahead``.
    Spread over the multiplications, the requests cost next to nothing.
    """
    zero, (address, stride) = splat(0.0), ahead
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
