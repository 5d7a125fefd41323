"""A matrix times a panel, with the sums held in registers.

A matrix is given as flat data, an offset and two steps, so that one compiled loop
serves blocks and transposes alike.
"""

from ._compile import helper, inlined
from ._lanes import Array, Lanes, fma, load, load_number, splat, store

DENSE = 1 << 40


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
    blocked = rows - rows % 4
    for i in range(0, blocked, 4):
        first = second = third = fourth = splat(0.0)
        at = offset + i * row_step
        for k in range(inner if inner < i + 4 + reach else i + 4 + reach):
            value = load(panel, k)
            first = fma(load_number(matrix, at), value, first)
            second = fma(load_number(matrix, at + row_step), value, second)
            third = fma(load_number(matrix, at + 2 * row_step), value, third)
            fourth = fma(load_number(matrix, at + 3 * row_step), value, fourth)
            at += inner_step
        store(out, i, load(out, i) + first)
        store(out, i + 1, load(out, i + 1) + second)
        store(out, i + 2, load(out, i + 2) + third)
        store(out, i + 3, load(out, i + 3) + fourth)
    for i in range(blocked, rows):
        total = splat(0.0)
        for k in range(inner):
            entry = load_number(matrix, offset + i * row_step + k * inner_step)
            total = fma(entry, load(panel, k), total)
        store(out, i, load(out, i) + total)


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
