"""Exceedance probabilities of one Dirichlet distribution (Soch and Allefeld, 2016).

Equation 27 is integrated over ``u = log(x / centre)``, where tiny and huge shapes are
both smooth, with the lanes running across Gauss-Kronrod nodes. Panels march leftwards
from where every CDF is 1, so each CDF comes from integrating its own density, and the
march ends where the largest variate can no longer lie.
"""

import math

from .._runtime.compile import helper, inlined
from .._vector.aliases import Array
from .._vector.lanemath import exp, exp_remainder
from .._vector.lanes import LANES, fma, lane_sum, splat
from .._vector.memory import items_from, rows_from
from .._vector.panels import load, load_number, store
from ..quadrature import EXCESS, KRONROD, NODES, SLOTS, TO_RIGHT_END, VECTORS
from ..special import LARGEST_SHAPE, beta_scale, beta_tails, log_gamma_weight

DEFAULT_TOLERANCE = 1e-10
_MAX_PANELS = 400
# Numbers kept for each model: where its tail begins, its density's constant, its CDF
# at the panel's right and left ends, and the panel's share of its integral.
_REACH, _CONSTANT, _CDF, _NEXT_CDF, _PIECE = range(5)
_FIELDS = 5
# Rows kept for each model at the nodes.
_DENSITY, _CDFS, _OTHERS = 0, VECTORS, 2 * VECTORS
_ROWS = 3 * VECTORS


@inlined
def exceedance_rows(k: int) -> int:
    """Rows of the ``work`` panel of ``exceedance``."""
    return (k + 1) * _ROWS + (k * _FIELDS + LANES - 1) // LANES


@helper
def _cdf_at_nodes(densities: Array, right_cdf: float, half: float) -> None:
    for vector in range(VECTORS):
        even = odd = splat(0.0)
        for node in range(0, SLOTS, 2):
            weights = node * VECTORS + vector
            even = fma(load_number(densities, node), load(TO_RIGHT_END, weights), even)
            odd = fma(load_number(densities, node + 1), load(TO_RIGHT_END, weights + VECTORS), odd)
        store(densities, _CDFS + vector, fma(even + odd, -half, right_cdf))


@helper
def _integrate_panel(
    alpha: Array, k: int, centre: float, left: float, half: float, table: Array, work: Array
) -> float:
    """Fill each model's ``_PIECE`` and ``_NEXT_CDF``; return the error estimate."""
    shared, lowest = rows_from(work, k * _ROWS), centre * math.exp(left)
    for vector in range(VECTORS):
        u = fma(load(NODES, vector), half, left + half)
        store(shared, _DENSITY + vector, exp_remainder(u) * -centre)
        store(shared, _CDFS + vector, u)
        store(shared, _OTHERS + vector, 1.0)
    for j in range(k):
        model_rows, model = rows_from(work, j * _ROWS), items_from(table, j * _FIELDS)
        model[_PIECE], model[_NEXT_CDF] = 0.0, model[_CDF]
        if model[_REACH] < lowest:
            continue
        for vector in range(VECTORS):
            power = fma(load(shared, _CDFS + vector), alpha[j] - centre, model[_CONSTANT])
            store(model_rows, _DENSITY + vector, exp(power + load(shared, _DENSITY + vector)))
        _cdf_at_nodes(model_rows, model[_CDF], half)
        model[_NEXT_CDF] = load_number(model_rows, _CDFS * LANES + SLOTS - 1)
        for vector in range(VECTORS):
            earlier = load(shared, _OTHERS + vector)
            store(model_rows, _OTHERS + vector, earlier)
            store(shared, _OTHERS + vector, earlier * load(model_rows, _CDFS + vector))
    for vector in range(VECTORS):
        store(shared, _OTHERS + vector, 1.0)
    error = 0.0
    for j in range(k - 1, -1, -1):
        model_rows, model = rows_from(work, j * _ROWS), items_from(table, j * _FIELDS)
        if model[_REACH] < lowest:
            continue
        piece = excess = density_excess = splat(0.0)
        for vector in range(VECTORS):
            density, later = load(model_rows, _DENSITY + vector), load(shared, _OTHERS + vector)
            integrand = density * load(model_rows, _OTHERS + vector) * later
            store(shared, _OTHERS + vector, later * load(model_rows, _CDFS + vector))
            piece = fma(integrand, load(KRONROD, vector), piece)
            excess = fma(integrand, load(EXCESS, vector), excess)
            density_excess = fma(density, load(EXCESS, vector), density_excess)
        model[_PIECE] = half * lane_sum(piece)
        error += abs(lane_sum(excess)) + abs(lane_sum(density_excess))
    return half * error


@helper
def _add_origin(alpha: Array, k: int, x: float, out: Array) -> None:
    """Add the integral below a tiny ``x``, where each CDF is a power of ``x``."""
    total = log_product = 0.0
    for j in range(k):
        total += alpha[j]
        log_product += alpha[j] * math.log(x) - math.lgamma(alpha[j] + 1.0)
    for j in range(k):
        out[j] += alpha[j] / total * math.exp(log_product)


@helper
def _march(alpha: Array, k: int, centre: float, tol: float, work: Array, out: Array) -> bool:
    table = rows_from(work, (k + 1) * _ROWS)
    # A gamma variate exceeds a + sqrt(2 a depth) + depth less often than exp(-depth).
    depth = math.log(k / tol) + 1.0
    for j in range(k):
        model = items_from(table, j * _FIELDS)
        model[_REACH] = alpha[j] + math.sqrt(2.0 * alpha[j] * depth) + depth
        model[_CONSTANT] = log_gamma_weight(alpha[j], centre)
        model[_CDF], out[j] = 1.0, 0.0
    right = math.log1p((math.sqrt(2.0 * centre * depth) + depth) / centre)
    origin, width = math.log(0.01 * tol / centre), 0.8 * right
    for _ in range(_MAX_PANELS):
        left = right - width if right - width > origin else origin
        error = _integrate_panel(alpha, k, centre, left, 0.5 * (right - left), table, work)
        change = 0.9 * (tol / (error + 1e-6 * tol)) ** 0.04
        if not error <= tol:
            width = (right - left) * change
            continue
        below = 1.0  # the probability that all variates lie further left
        for j in range(k):
            model = items_from(table, j * _FIELDS)
            out[j] += model[_PIECE]
            model[_CDF] = model[_NEXT_CDF]
            below *= model[_CDF]
            if model[_CDF] < -tol:
                return False
        if below < 0.05 * tol:
            return True
        if left == origin:
            _add_origin(alpha, k, 0.01 * tol, out)
            return True
        # A density peaks over 1 / sqrt(x) of u; no panel may step over such a peak.
        widest = 12.0 / math.sqrt(centre * math.exp(left))
        right, width = left, width * change if width * change < widest else widest
    return False


@helper
def exceedance(alpha: Array, k: int, tol: float, work: Array, out: Array) -> bool:
    """Fill ``out[:k]``. It is NaN, and the result False, unless all went well."""
    centre, valid = 1.0, True
    for j in range(k):
        valid &= 0.0 < alpha[j] <= LARGEST_SHAPE
        centre = alpha[j] if alpha[j] > centre else centre
    if valid and k == 1:
        out[0] = 1.0
    elif valid and k == 2:
        a, b = alpha[1], alpha[0]
        out[0], out[1] = beta_tails(a, b, 0.5, 0.5, 0.5 * (a - b), beta_scale(a, b))
    elif valid:
        valid = _march(alpha, k, centre, tol, work, out)
    total = 0.0
    for j in range(k):
        total += out[j]
    valid &= abs(total - 1.0) <= tol
    for j in range(k):
        clipped = 0.0 if out[j] < 0.0 else 1.0 if out[j] > 1.0 else out[j]
        out[j] = clipped if valid else math.nan
    return valid
