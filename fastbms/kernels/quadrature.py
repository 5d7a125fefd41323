"""The 31-point Gauss-Kronrod rule, and adaptive integration with it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numpy.polynomial import legendre

from ._runtime.arguments import Special
from ._runtime.compile import helper
from ._runtime.public import public
from ._vector import Array
from ._vector.lanes import LANES
from ._vector.panels import new_numbers

_POSITIVE_NODES = np.array(
    [
        0.1011420669187175,
        0.20119409399743451,
        0.29918000715316884,
        0.3941513470775634,
        0.4850818636402397,
        0.5709721726085388,
        0.650996741297417,
        0.7244177313601701,
        0.790418501442466,
        0.8482065834104272,
        0.8972645323440819,
        0.937273392400706,
        0.9677390756791391,
        0.9879925180204854,
        0.9980022986933971,
    ]
)


def _tables() -> tuple[Array, Array, Array, Array]:
    """Compute the rule's nodes and weights, from the polynomial through its 31 nodes."""
    nodes = np.concatenate([-_POSITIVE_NODES[::-1], [0.0], _POSITIVE_NODES])
    to_series = np.linalg.inv(legendre.legvander(nodes, 30))
    antiderivatives = legendre.legint(to_series, lbnd=1.0)
    # A 32nd slot, the left end with no weight, fills whole vectors.
    slots = np.append(nodes, -1.0)
    to_right_end = np.zeros((32, 32))
    to_right_end[:31] = -legendre.legval(slots, antiderivatives)
    kronrod = np.append(2 * to_series[0], 0.0)
    excess = kronrod.copy()
    excess[1:31:2] -= legendre.leggauss(15)[1]
    return slots, kronrod, excess, to_right_end.ravel()


# On [-1, 1]. EXCESS is the Kronrod less the Gauss weights. TO_RIGHT_END[32 m + i] is
# the weight of the value at node m in the integral from slot i to 1.
NODES, KRONROD, EXCESS, TO_RIGHT_END = _tables()
SLOTS = 32
VECTORS = SLOTS // LANES  # the rows of a panel that holds all slots

_MAX_INTERVALS = 1000
_SEARCH_INTERVALS = 64
# Fields of an interval. Its mass is the integral of |f|.
_LOW, _HIGH, _VALUE, _ERROR, _MASS = range(5)
_FIELDS = 5


@helper
def _record(interval: Array, values: Array) -> None:
    """Apply the rule to one interval. The error is QUADPACK's, but at least |Kronrod - Gauss|."""
    value = excess = mass = spread = 0.0
    for node in range(31):
        value += KRONROD[node] * values[node]
        excess += EXCESS[node] * values[node]
        mass += KRONROD[node] * abs(values[node])
    for node in range(31):
        spread += KRONROD[node] * abs(values[node] - 0.5 * value)
    error = abs(excess)
    if error > 1e-15 * mass:
        error = max(error, 4.0 * spread * min(1.0, (200.0 * error / spread) ** 1.5))
    half = 0.5 * interval[_HIGH] - 0.5 * interval[_LOW]
    interval[_VALUE] = half * value
    interval[_ERROR] = half * max(error, 1e-15 * mass)
    interval[_MASS] = half * mass


@helper
def _survey(intervals: Array, count: int) -> tuple[float, float, float, int]:
    """Return the totals over all intervals, and the one to split: the worst, or else the widest."""
    value = error = mass = 0.0
    worst = 0
    for at in range(0, count * _FIELDS, _FIELDS):
        value += intervals[at + _VALUE]
        error += intervals[at + _ERROR]
        mass += intervals[at + _MASS]
        wider = intervals[at + _HIGH] - intervals[at] > intervals[worst + _HIGH] - intervals[worst]
        lead = intervals[at + _ERROR] - intervals[worst + _ERROR]
        if lead > 0.0 or (lead == 0.0 and wider):
            worst = at
    return value, error, mass, worst


@public(
    "callback",
    f=Special("a function that Numba has compiled", (types.Callable, types.FunctionType)),
    args=Special("a tuple", (types.BaseTuple,)),
)
def gauss_kronrod(
    f: Callable[..., float], a: float, b: float, args: tuple[Any, ...], tol: float
) -> tuple[float, float, bool]:
    """Integrate the jitted ``f(x, *args)`` from ``a`` to ``b``; either may be infinite.

    Returns
    -------
    value, error : float
        The integral and its estimated absolute error.
    converged : bool
        Whether ``error`` is at most ``tol`` times the integral of ``|f|``. The
        routine also aims for ``error <= tol`` where rounding allows it.

    See Also
    --------
    dirichlet_exceedance

    Notes
    -----
    It sums ``w_i f(x_i)`` by the 31-point rule, and halves the interval with the largest error
    until the total is small enough. Its twin is ``scipy.integrate.quad``.

    Examples
    --------
    >>> import math, numba, fastbms as fb
    >>> decay = numba.njit(lambda x, rate: math.exp(-rate * x))
    >>> value, _, converged = fb.kernels.gauss_kronrod(decay, 0.0, math.inf, (2.0,), 1e-10)
    >>> round(value, 10), converged
    (0.5, True)
    """
    if math.isnan(a) or math.isnan(b) or not tol > 0.0:
        return math.nan, math.inf, False
    if a == b:
        return 0.0, 0.0, True
    low, high = min(a + 0.0, b + 0.0), max(a + 0.0, b + 0.0)
    # An infinite range maps to t in [-1, 0], [0, 1] or both, by x = (1 - |t|) / t.
    mapped = math.isinf(low) or math.isinf(high)
    origin = low if math.isfinite(low) else high if math.isfinite(high) else 0.0
    values = new_numbers(SLOTS)
    intervals = new_numbers(_MAX_INTERVALS * _FIELDS)
    if mapped:
        low, high = -1.0 if math.isinf(low) else 0.0, 1.0 if math.isinf(high) else 0.0
    intervals[_LOW] = low
    intervals[_HIGH] = high
    value = 0.0
    error = math.inf
    mass = 0.0
    worst = 0
    for count in range(1, _MAX_INTERVALS):
        low, high = intervals[worst + _LOW], intervals[worst + _HIGH]
        middle = 0.5 * low + 0.5 * high
        if count > 1 and high - low <= 1e-13 * abs(middle):
            break
        for at, left, right in (worst, low, middle), (count * _FIELDS, middle, high):
            intervals[at + _LOW] = left
            intervals[at + _HIGH] = right
            half = 0.5 * right - 0.5 * left
            for node in range(31):
                t = left + half + half * NODES[node]
                sample = f(origin + (1.0 - abs(t)) / t if mapped else t, *args)
                values[node] = sample / t / t if mapped else sample
            _record(intervals[at:], values)
        value, error, mass, worst = _survey(intervals, count + 1)
        if not math.isfinite(mass):
            return math.nan, math.inf, False
        searching = mass == 0.0 and count < _SEARCH_INTERVALS
        if error <= max(tol * min(1.0, mass), 4e-15 * mass) and not searching:
            break
    # Nothing but zeros on an infinite range is more likely a missed peak than a zero.
    converged = error <= tol * mass and not (mapped and mass == 0.0)
    return value if a < b else -value, error, converged
