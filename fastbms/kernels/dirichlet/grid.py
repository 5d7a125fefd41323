"""Exceedance probabilities with the lanes across voxels (Soch and Allefeld, 2016, eq. 27).

Over ``t = sqrt(x)``, gamma densities of all shapes are about equally wide, so one grid
serves all lanes. On it the trapezoid rule converges exponentially, and each CDF is a power
series in ``x``. A lane that fails the rule's checks is left to the adaptive route.
"""

import math

from .._runtime.compile import allocating, helper, inlined
from .._vector.aliases import Array, Lanes, Mask
from .._vector.lanemath import exp, log_rising
from .._vector.lanes import LANES, any_lane, fma, larger, magnitude, splat, sqrt, where
from .._vector.memory import items_from, new_panel, rows_from
from .._vector.panels import load, load_number, store
from .._vector.products import clear

# The error is below 1e-11, so a caller that wants less must take the adaptive route.
GRID_TOLERANCE = 1e-11
_MOST_MODELS = 128
# With a smaller sum of shapes, the integrand does not vanish smoothly at 0. With a larger
# one, the product of the CDFs' factors ``x**shape`` would overflow.
_LEAST_TOTAL, _MOST_TOTAL = 9.0, 120.0
# The grid ends where the variates' tails sum to about exp(-_DEPTH).
_DEPTH = 26.5
# Enough for the largest shape, with the finest and the coarsest step.
_MOST_NODES, _MOST_TERMS = 224, 416
# For each node: t, x over _SCALE, log x and exp(-x).
_T, _X, _LOG_X, _DECAY, _NODE_FIELDS = range(5)
_TABLE_ROWS = _NODE_FIELDS * _MOST_NODES // LANES
_SCALE = 64.0  # of x in the series, whose coefficients would underflow otherwise
_GROUP = 4  # nodes that share a pass over the coefficients


@inlined
def _terms(t: float) -> int:
    return int(t * (t + 7.2)) + 9


@allocating
def new_grid(k: int) -> Array:
    """The ``work`` panel of ``exceedance_on_grid``. Its nodes are filled in as they are needed."""
    work = new_panel(
        k + _MOST_TERMS + _TABLE_ROWS + _MOST_NODES * (1 + (k if k <= _MOST_MODELS else 0))
    )
    clear(work, k + _MOST_TERMS, k + _MOST_TERMS + _TABLE_ROWS)
    return work


@helper
def _multiply_by_cdf(
    shape: Lanes, nodes: int, table: Array, series: Array, product: Array, ratios: Array
) -> None:
    """Multiply by the CDF over ``x**shape / gamma(shape + 1)``.

    ``ratios`` gets the density over the CDF, but for a factor ``2 / t``.
    """
    coefficient = splat(1.0)
    # Two terms share a division.
    for term in range(0, _terms(load_number(table, _NODE_FIELDS * (nodes - 1) + _T)), 2):
        second = shape + (term + 2)
        store(series, term, coefficient)
        coefficient *= _SCALE**2 / ((shape + (term + 1)) * second)
        store(series, term + 1, coefficient * second * (1 / _SCALE))
    for first in range(0, nodes, _GROUP):
        fields = items_from(table, _NODE_FIELDS * first + _X)
        x0, x1 = load_number(fields, 0), load_number(fields, _NODE_FIELDS)
        x2, x3 = load_number(fields, 2 * _NODE_FIELDS), load_number(fields, 3 * _NODE_FIELDS)
        s0 = s1 = s2 = s3 = splat(0.0)
        for term in range(_terms(load_number(fields, 3 * _NODE_FIELDS + _T - _X)) - 1, -1, -1):
            value = load(series, term)
            s0 = fma(s0, x0, value)
            s1 = fma(s1, x1, value)
            s2 = fma(s2, x2, value)
            s3 = fma(s3, x3, value)
        store(ratios, first, s0)
        store(ratios, first + 1, s1)
        store(ratios, first + 2, s2)
        store(ratios, first + 3, s3)
    for node in range(nodes):
        total = load(ratios, node)
        cdf = total * load_number(table, _NODE_FIELDS * node + _DECAY)
        store(product, node, load(product, node) * cdf)
        store(ratios, node, shape / total)


@helper
def exceedance_on_grid(alpha: Array, k: int, work: Array) -> Mask:
    """Fill the first ``k`` rows of ``work``; return the lanes in which they are valid."""
    top, total, valid = splat(0.0), splat(0.0), splat(k) <= _MOST_MODELS
    for j in range(k):
        shape = load(alpha, j)
        top, total, valid = larger(shape, top), total + shape, valid & (shape > 0.0)
    valid &= (total >= _LEAST_TOTAL) & (total <= _MOST_TOTAL)
    if not any_lane(valid):
        return valid
    log_gammas = splat(0.0)
    for j in range(k):
        log_gammas += log_rising(splat(1.0), load(alpha, j))
    series, table = rows_from(work, k), rows_from(work, k + _MOST_TERMS)
    product, ratios = rows_from(table, _TABLE_ROWS), rows_from(table, _TABLE_ROWS + _MOST_NODES)
    # The largest of many variates is more sharply defined than any one of them.
    step, nodes = 0.33 / (0.55 + 0.72 * math.log(k + 1.0)) if k > 1 else 0.2, 0
    depth = _DEPTH + math.log(k)
    reach = where(valid, top + sqrt(2.0 * depth * top) + 0.75 * depth, 0.0)
    while nodes % _GROUP or any_lane((nodes * step) * (nodes * step) < reach):
        t, node = (nodes + 1) * step, items_from(table, _NODE_FIELDS * nodes)
        if node[_T] == 0.0:
            node[_T], node[_X] = t, t * t / _SCALE
            node[_LOG_X], node[_DECAY] = 2.0 * math.log(t), math.exp(-t * t)
        powers = exp(total * node[_LOG_X] - log_gammas)
        store(product, nodes, where(t * t < reach, powers * (2.0 * step / t), 0.0))
        nodes += 1
    for j in range(k):
        shape = where(valid, load(alpha, j), 1.0)
        _multiply_by_cdf(shape, nodes, table, series, product, rows_from(ratios, j * nodes))
    total = splat(0.0)
    for j in range(k):
        even = odd = splat(0.0)
        for node in range(0, nodes, 2):
            even = fma(load(product, node), load(ratios, j * nodes + node), even)
            odd = fma(load(product, node + 1), load(ratios, j * nodes + node + 1), odd)
        # The halves show the error at twice the step, whose cube or less is ours.
        valid &= magnitude(even - odd) < 3e-5
        store(work, j, even + odd)
        total += even + odd
    for j in range(k):
        store(work, j, load(work, j) / total)
    return valid & (magnitude(total - 1.0) < 0.3 * GRID_TOLERANCE)
