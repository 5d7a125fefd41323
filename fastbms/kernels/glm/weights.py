"""Weights and t values of least-squares fits, from each voxel's cross products ``X'y``.

Both are linear in those, by *filters* that depend on the noise. ``filters`` has the shape
``(tables, rows, columns)``, and the source ``tables`` says which table is each voxel's.
The twins are ``reference._evidence.weights`` and ``t_terms``.
"""

from .._runtime.compile import compact_job, helper
from .._runtime.queue import STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at, read_row, write_row
from .._runtime.threads import ran_on_threads
from .._vector.aliases import Array, Lanes
from .._vector.lanes import LANES, fma, splat, sqrt, where
from .._vector.memory import items_from, new_indices, new_panel
from .._vector.panels import load, lookup, store

# Rounding leaves a residual sum of squares no digits below this share of the whole.
_LEAST_SHARE = 1e-15


@helper
def _read_sums(
    sums: Array, tables: Array, rows: Array, start: int, stop: int, aim: Array, panel: Array
) -> Lanes:
    """Fill ``panel`` with these rows of ``sums``, and return each voxel's table."""
    aim_at(sums, start, stop, aim)
    for index in range(len(rows)):
        store(panel, index, read_row(sums, aim, 0, rows[index]))
    aim_at(tables, start, stop, aim)
    return read_row(tables, aim, 0, 0)


@helper
def _filtered(entries: Array, firsts: Lanes, row: int, width: int, panel: Array) -> Lanes:
    """One row of the filters times the products. Each lane's table starts at its ``firsts``."""
    total = splat(0.0)
    for column in range(width):
        entry = lookup(items_from(entries, row * width + column), firsts)
        total = fma(entry, load(panel, column), total)
    return total


@compact_job
def weights_job(
    queue: Array, sums: Array, tables: Array, rows: Array, filters: Array, out: Array
) -> None:
    """``(X'X)^-1 X'y``, or any other filters of it; NaN where ``y'y`` is.

    ``rows`` lists those of ``sums`` that hold ``X'y``, and then the one of ``y'y``.
    """
    if ran_on_threads(queue):
        return
    (_, height, width), entries = filters.shape, filters.reshape(filters.size)
    aim, panel = new_indices(AIM_FIELDS), new_panel(width + 1)
    for start in claimed(queue, LANES):
        firsts = _read_sums(sums, tables, rows, start, queue[STOP], aim, panel) * (height * width)
        for row in range(height):
            weight = _filtered(entries, firsts, row, width, panel)
            write_row(out, row, start, queue[STOP], fma(load(panel, width), 0.0, weight))


@compact_job
def t_terms_job(
    queue: Array, sums: Array, tables: Array, rows: Array, filters: Array, df: float, out: Array
) -> None:
    """The t of each of some columns, fitted alone beside a smaller model.

    The first filters give y's orthonormal coordinates in the smaller model. The last ``len(out)``
    give its coordinate ``u`` on what that leaves of a column, and ``t = u / sqrt(RSS / df)``.
    """
    if ran_on_threads(queue):
        return
    (_, height, width), entries = filters.shape, filters.reshape(filters.size)
    aim, panel, known = new_indices(AIM_FIELDS), new_panel(width + 1), height - len(out)
    for start in claimed(queue, LANES):
        firsts = _read_sums(sums, tables, rows, start, queue[STOP], aim, panel) * (height * width)
        rest = load(panel, width)
        least = rest * _LEAST_SHARE
        for row in range(known):
            coordinate = _filtered(entries, firsts, row, width, panel)
            rest -= coordinate * coordinate
        for row in range(len(out)):
            coordinate = _filtered(entries, firsts, known + row, width, panel)
            rss = rest - coordinate * coordinate
            t = coordinate / sqrt(where(rss < least, least, rss) / df)
            write_row(out, row, start, queue[STOP], where(least <= 0.0, 0.0, t))
