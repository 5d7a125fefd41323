"""Read whole time series into panels."""

from .._vector.aliases import Array, Lanes
from .._vector.lanes import fma, splat
from .._vector.panels import load, store
from ..glm.projection import EXACT_FIT, ROUNDING, SMALLEST_RSS
from .compile import helper
from .source import read_row


@helper
def read_series(
    source: Array, aim: Array, n: int, demean: bool, panel: Array
) -> tuple[Lanes, Lanes]:
    """Fill ``panel``. Return its sum of squares, and the least residual one that counts.

    The latter is NaN for a constant series.
    """
    origin, total, moved = read_row(source, aim, 0, 0), splat(0.0), splat(0.0)
    for row in range(n):
        value = read_row(source, aim, 0, row)
        step = value - origin
        store(panel, row, step if demean else value)
        total += step
        moved = fma(step, step, moved)
    mean, energy = total * (1.0 / n if demean else 0.0), splat(0.0)
    for row in range(n):
        value = load(panel, row) - mean
        store(panel, row, value)
        energy = fma(value, value, energy)
    least = fma(energy, EXACT_FIT, fma(origin * (n * ROUNDING), origin, SMALLEST_RSS))
    return energy, least * (moved / moved)
