"""Matrices whose columns are a region's signals, held as panels side by side.

A *block* with a given ``pitch`` has its panel ``a`` at row ``a * pitch``. A square
block has the pitch ``panels * LANES``, and only its upper triangle counts.
"""

import math

from .._runtime.compile import helper, inlined
from .._vector.aliases import Array
from .._vector.lanes import LANES, fma, splat
from .._vector.memory import rows_from
from .._vector.panels import load, store
from .._vector.products import DENSE, add_product


@inlined
def panels_for(signals: int) -> int:
    return (signals + LANES - 1) // LANES


@inlined
def position(pitch: int, row: int, column: int) -> int:
    """The flat index of one entry."""
    return (column // LANES * pitch + row) * LANES + column % LANES


@helper
def add_gram(square: Array, panels: int, block: Array, pitch: int, rows: int) -> None:
    """``square += block' block``."""
    for right in range(panels):
        for left in range(right + 1):
            out = rows_from(square, (right * panels + left) * LANES)
            steps = left * pitch * LANES, 1, LANES
            add_product(out, LANES, block, steps, rows_from(block, right * pitch), rows, DENSE)


@helper
def add_multiple(out: Array, block: Array, factor: float, rows: int) -> None:
    for row in range(rows):
        store(out, row, fma(load(block, row), factor, load(out, row)))


@helper
def eliminate(square: Array, signals: int) -> None:
    """Gaussian elimination, which leaves Cholesky's squared pivots on the diagonal."""
    panels = panels_for(signals)
    pitch = panels * LANES
    for j in range(signals):
        scale = -1.0 / square[position(pitch, j, j)]
        for i in range(j + 1, signals):
            factor = square[position(pitch, j, i)] * scale
            for at in range(i // LANES * pitch, panels * pitch, pitch):
                store(square, at + i, fma(load(square, at + j), factor, load(square, at + i)))


@helper
def absorb(root: Array, signals: int, block: Array, pitch: int, rows: int, spare: Array) -> None:
    """Householder update of a triangle: ``root' root += block' block``.

    It destroys ``block``. ``spare`` has room for ``rows`` numbers.
    """
    panels = panels_for(signals)
    side = panels * LANES
    for j in range(signals):
        below, top = 0.0, root[position(side, j, j)]
        for row in range(rows):
            spare[row] = block[position(pitch, row, j)]
            below += spare[row] * spare[row]
        if below == 0.0:
            continue
        length = math.copysign(math.sqrt(top * top + below), top)
        for row in range(rows):
            spare[row] /= top + length
        for panel in range(j // LANES, panels):
            columns, total = rows_from(block, panel * pitch), splat(0.0)
            for row in range(rows):
                total = fma(load(columns, row), spare[row], total)
            total = (total + load(root, panel * side + j)) * (-(top + length) / length)
            store(root, panel * side + j, load(root, panel * side + j) + total)
            for row in range(rows):
                store(columns, row, fma(total, spare[row], load(columns, row)))
        for row in range(rows):
            block[position(pitch, row, j)] = 0.0
