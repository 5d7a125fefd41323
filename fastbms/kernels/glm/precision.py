"""Multiply a fold's series by the inverse of an ARMA(1,1) covariance, each lane by its own.

A row's *error* is what the rows before it do not predict. Errors are independent, so the inverse
is: take the errors, divide each by its variance, and apply the first step's transpose.
"""

from .._runtime.compile import helper
from .._vector.aliases import Array, Lanes
from .._vector.lanes import any_lane, fma, splat
from .._vector.panels import load, load_index, store

# For each row: what its error adds of the previous row and of the previous error; and one over
# the error's variance.
_OF_VALUE, _OF_ERROR, PRECISION = range(3)
FACTORS = 3


@helper
def fill_factors(times: Array, count: int, rho: Lanes, phi: Lanes, factors: Array) -> None:
    """The recursion's factors for the rows at ``times[:count]``, which may have gaps."""
    of_value, of_error, precision = splat(0.0), splat(0.0), splat(1.0)
    settled = False
    for row in range(count):
        gap = load_index(times, row) - load_index(times, row - 1) if row else 0
        if gap > 1 or (gap == 1 and not settled):
            direct, excess = phi, rho - phi
            for _ in range(gap - 1):
                direct, excess = direct * phi, excess * phi
            of_value, of_error = 0.0 - direct, (0.0 - excess) * precision
            variance = (1.0 - direct) * (1.0 + direct) - 2.0 * excess * direct
            newest = 1.0 / fma(excess, of_error, variance)
            # From a fixed point on, the same numbers would be computed again.
            settled = gap == 1 and not any_lane((newest < precision) | (newest > precision))
            precision = newest
        store(factors, row * FACTORS + _OF_VALUE, of_value)
        store(factors, row * FACTORS + _OF_ERROR, of_error)
        store(factors, row * FACTORS + PRECISION, precision)


@helper
def apply_precision(factors: Array, count: int, panel: Array) -> Lanes:
    """Replace the series ``y`` in ``panel`` by ``P y``; return ``y'P y``."""
    previous = error = energy = splat(0.0)
    for row in range(count):
        value, at = load(panel, row), row * FACTORS
        unexplained = fma(load(factors, at + _OF_VALUE), previous, value)
        error = fma(load(factors, at + _OF_ERROR), error, unexplained)
        weighted = error * load(factors, at + PRECISION)
        energy = fma(error, weighted, energy)
        store(panel, row, weighted)
        previous = value
    later = load(panel, count - 1)
    for row in range(count - 2, -1, -1):
        at = (row + 1) * FACTORS
        current = fma(load(factors, at + _OF_ERROR), later, load(panel, row))
        store(panel, row, fma(load(factors, at + _OF_VALUE), later, current))
        later = current
    return energy
