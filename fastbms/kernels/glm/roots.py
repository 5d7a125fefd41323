"""Factorise the fits of many small designs, where LAPACK's calls would take most of the time."""

from .._runtime.compile import compact_job
from .._runtime.queue import STOP, claimed
from .._runtime.threads import ran_on_threads
from .._vector import Array
from .._vector.lanes import LANES, fma, lane, magnitude, splat, sqrt
from .._vector.panels import load, new_panel, rows_from, store
from .._vector.products import dot


@compact_job
def roots_job(
    queue: Array, row_sets: Array, columns: Array, models: Array, roots: Array, sizes: Array
) -> None:
    """Find each listed model's root ``W`` on each set of rows, by modified Gram-Schmidt:

        W = R^-T,  for  X = Q R  and  X = row_sets[set, columns[model]].T

    The queue counts ``models``, which take one lane each. ``roots`` is ``(all models, sets, widest,
    widest)``. ``sizes`` gets the sum of the magnitudes of each listed model's entries, which is
    huge or NaN if its columns are dependent. Its twin is ``reference.glm.cv_lme``.
    """
    if ran_on_threads(queue):
        return
    sets, _, rows = row_sets.shape
    width = columns.shape[1]
    # Each column carries its row of the root along: the mix of X's columns that it has become.
    pitch = rows + width
    work = new_panel(width * pitch)
    for start in claimed(queue, LANES):
        count = min(LANES, queue[STOP] - start)
        size = splat(0.0)
        for row_set in range(sets):
            for column in range(width):
                for index in range(LANES):
                    chosen = row_sets[row_set, columns[start + min(index, count - 1), column]]
                    for row in range(rows):
                        work[(column * pitch + row) * LANES + index] = chosen[row]
                for other in range(width):
                    store(work, column * pitch + rows + other, 1.0 if other == column else 0.0)
            for column in range(width):
                newest = rows_from(work, column * pitch)
                for other in range(column):
                    earlier = rows_from(work, other * pitch)
                    minus_share = 0.0 - dot(earlier, newest, rows)
                    for row in range(rows + other + 1):
                        store(newest, row, fma(minus_share, load(earlier, row), load(newest, row)))
                scale = 1.0 / sqrt(dot(newest, newest, rows))
                for row in range(rows + column + 1):
                    store(newest, row, scale * load(newest, row))
                for other in range(column + 1):
                    entry = load(newest, rows + other)
                    size += magnitude(entry)
                    for index in range(count):
                        roots[models[start + index], row_set, column, other] = lane(entry, index)
        for index in range(count):
            sizes[start + index] = lane(size, index)
