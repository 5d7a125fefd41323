"""The variational fixed point of Soch and Allefeld (2016), eq. 30, across lanes.

The unknowns are the ``counts = alpha - alpha0``. With every ``alpha0 >= 1/2`` the free
energy is strictly concave, so there is one fixed point and Newton's method may head
for it at once. Otherwise there may be several: eq. 30 picks the way, and Newton only
finishes a short step to a point that attracts. That step also measures the remaining
error, which a step of eq. 30 does not.
"""

import math

from .._runtime.compile import helper, inlined
from .._vector.aliases import Array, Lanes, Mask
from .._vector.lanemath import digamma_trigamma, exp, log_rising
from .._vector.lanes import any_lane, fma, invert, larger, magnitude, splat, where
from .._vector.memory import rows_from
from .._vector.panels import load, store
from .._vector.products import clear
from .subjects import LIKELIHOOD, PRESENT, SCALE, SCRATCH, dot, log_mixture

_MAX_ITERATIONS = 200_000
_PLAIN_START = 2
_BOLD_STEPS = 60
# With more models, a step is solved by conjugate gradients where it can be, to this share.
_FEW_MODELS, _SOLVED = 16, 3e-3
# The Newton matrix grows with the square of the models; past this many, it is not built.
_MOST_NEWTON_MODELS = 1024
# Newton's method squares its error, so this last step leaves far less than 1e-8.
_LAST_STEP = 3e-7
# Below this prior, exp(digamma) may underflow, and each iteration exponentiates anew.
_TINY_PRIOR = 0.01

# Blocks of k rows in ``models``; the Newton matrix, or four more blocks, follow them.
COUNTS, _UPDATED, _DIGAMMA, _TRIGAMMA, _WEIGHT, _STEP, _MATRIX = range(7)


@helper
def smallest(alpha0: Array) -> float:
    least = math.inf
    for value in alpha0:
        least = value if value < least else least
    return least


@inlined
def needs_logs(alpha0: Array) -> bool:
    return smallest(alpha0) < _TINY_PRIOR


@inlined
def model_rows(k: int) -> int:
    return (_MATRIX + 4) * k + (k * (k + 1) // 2 if k <= _MOST_NEWTON_MODELS else 0)


@helper
def _absorb_weights(n: int, k: int, subjects: Array, models: Array) -> Lanes:
    """Fold ``exp(digamma)`` into the likelihoods; return the log of the scale removed."""
    top = splat(-math.inf)
    for j in range(k):
        top = larger(load(models, _DIGAMMA * k + j), top)
        store(models, _WEIGHT * k + j, 1.0)
    removed = splat(0.0)
    for i in range(n):
        subject, peak = rows_from(subjects, LIKELIHOOD * n + i * k), splat(-math.inf)
        for j in range(k):
            store(subject, j, load(subject, n * k + j) + (load(models, _DIGAMMA * k + j) - top))
            peak = larger(load(subject, j), peak)
        for j in range(k):
            store(subject, j, exp(load(subject, j) - peak))
        removed = fma(load(subjects, PRESENT * n + i), peak + top, removed)
    return removed


@helper
def _weigh(n: int, alpha0: Array, subjects: Array, models: Array) -> Lanes:
    k = len(alpha0)
    for j in range(k):
        digamma, trigamma = digamma_trigamma(load(models, COUNTS * k + j) + alpha0[j])
        store(models, _DIGAMMA * k + j, digamma)
        store(models, _TRIGAMMA * k + j, trigamma)
        store(models, _WEIGHT * k + j, exp(digamma))
    if needs_logs(alpha0):
        return _absorb_weights(n, k, subjects, models)
    return splat(0.0)


@helper
def _iterate(n: int, k: int, subjects: Array, models: Array) -> None:
    """One step of eq. 30, into ``_UPDATED``."""
    likelihood, weights = rows_from(subjects, LIKELIHOOD * n), rows_from(models, _WEIGHT * k)
    scales, updated = rows_from(subjects, SCALE * n), rows_from(models, _UPDATED * k)
    clear(updated, 0, k)
    for i in range(n):
        subject = rows_from(likelihood, i * k)
        scale = load(subjects, PRESENT * n + i) / dot(subject, 1, weights, k)
        store(scales, i, scale)
        for j in range(k):
            store(updated, j, fma(load(subject, j), scale, load(updated, j)))
    for j in range(k):
        store(updated, j, load(updated, j) * load(weights, j))


@helper
def _newton_step(n: int, k: int, subjects: Array, models: Array) -> Mask:
    """Fill ``_STEP``; return the lanes where the matrix is positive definite.

    The matrix is ``G'G + diag(1 / trigamma - counts)`` for the attributions ``G``. It
    is factorised as ``L D L'`` row by row, with ``1 / D`` on the diagonal.
    """
    likelihood, weights = rows_from(subjects, LIKELIHOOD * n), rows_from(models, _WEIGHT * k)
    scratch, step = rows_from(subjects, SCRATCH * n), rows_from(models, _STEP * k)
    matrix, definite = rows_from(models, _MATRIX * k), splat(0.0) == 0.0
    for j in range(k):
        row, counts = rows_from(matrix, j * (j + 1) // 2), load(models, COUNTS * k + j)
        for i in range(n):
            scale = load(subjects, SCALE * n + i)
            store(scratch, i, load(likelihood, i * k + j) * load(weights, j) * scale * scale)
        for other in range(j + 1):
            entry = dot(rows_from(likelihood, other), k, scratch, n) * load(weights, other)
            if other < j:
                entry -= dot(row, 1, rows_from(matrix, other * (other + 1) // 2), other)
            store(row, other, entry)
        pivot = load(row, j) + (1.0 / load(models, _TRIGAMMA * k + j) - counts)
        for other in range(j):
            multiple = load(row, other) * load(matrix, other * (other + 3) // 2)
            pivot -= multiple * load(row, other)
            store(row, other, multiple)
        definite &= pivot > 0.0
        store(row, j, 1.0 / pivot)
        store(step, j, load(models, _UPDATED * k + j) - counts - dot(row, 1, step, j))
    for j in range(k - 1, -1, -1):
        value = load(step, j) * load(matrix, j * (j + 3) // 2)
        for later in range(j + 1, k):
            value -= load(matrix, later * (later + 1) // 2 + j) * load(step, later)
        store(step, j, value)
    for j in range(k):
        store(step, j, load(step, j) / load(models, _TRIGAMMA * k + j))
    return definite


@helper
def _times_matrix(
    n: int, k: int, subjects: Array, models: Array, vector: Array, out: Array
) -> None:
    """The product with the matrix of ``_newton_step``; ``out`` has room for ``2 k`` rows."""
    weights, weighted = rows_from(models, _WEIGHT * k), rows_from(out, k)
    for j in range(k):
        store(weighted, j, load(weights, j) * load(vector, j))
        store(out, j, 0.0)
    for i in range(n):
        subject, scale = rows_from(subjects, LIKELIHOOD * n + i * k), load(subjects, SCALE * n + i)
        along = dot(subject, 1, weighted, k) * scale * scale
        for j in range(k):
            store(out, j, fma(load(subject, j), along, load(out, j)))
    for j in range(k):
        diagonal = load(models, _TRIGAMMA * k + j) - load(models, COUNTS * k + j)
        store(out, j, fma(diagonal, load(vector, j), load(out, j) * load(weights, j)))


@helper
def _gradient_step(n: int, k: int, subjects: Array, models: Array, active: Mask) -> Mask:
    """``_newton_step`` by conjugate gradients, which need the matrix to be positive definite."""
    step, residual = rows_from(models, _STEP * k), rows_from(models, _MATRIX * k)
    direction, product = rows_from(residual, k), rows_from(residual, 2 * k)
    for j in range(k):
        store(step, j, 0.0)
        store(direction, j, 0.0)
        store(residual, j, load(models, _UPDATED * k + j) - load(models, COUNTS * k + j))
        store(models, _TRIGAMMA * k + j, 1.0 / load(models, _TRIGAMMA * k + j))
    size, turn = dot(residual, 1, residual, k), splat(0.0)
    enough, open_lanes = size * _SOLVED**2, active & (size > 0.0)
    for _ in range(2 * k):
        if not any_lane(open_lanes):
            break
        for j in range(k):
            store(direction, j, fma(turn, load(direction, j), load(residual, j)))
        _times_matrix(n, k, subjects, models, direction, product)
        length = where(open_lanes, size / dot(direction, 1, product, k), 0.0)
        for j in range(k):
            store(step, j, fma(length, load(direction, j), load(step, j)))
            store(residual, j, load(residual, j) - length * load(product, j))
        before, size = size, dot(residual, 1, residual, k)
        open_lanes &= size > enough
        turn = where(open_lanes, size / before, 0.0)
    for j in range(k):
        store(step, j, load(step, j) * load(models, _TRIGAMMA * k + j))
    return invert(open_lanes)


@helper
def solve(n: int, alpha0: Array, usable: Mask, subjects: Array, models: Array) -> Mask:
    """Fill ``COUNTS``, with NaN in unusable lanes; return the lanes that converged."""
    k, concave = len(alpha0), smallest(alpha0) >= 0.5
    # A Newton step costs about this many plain ones, which matters with many models.
    by_gradients = concave and k > _FEW_MODELS
    period = 1 if k <= _FEW_MODELS or by_gradients else k // 4 + k * k // (12 * n)
    for j in range(k):
        store(models, COUNTS * k + j, 0.0)
    active, tried = usable, 0
    for iteration in range(_MAX_ITERATIONS):
        _weigh(n, alpha0, subjects, models)
        _iterate(n, k, subjects, models)
        newton = settled = splat(0.0) == 1.0
        turn = iteration >= _PLAIN_START and (iteration + 1) % period == 0
        turn &= k <= _MOST_NEWTON_MODELS or by_gradients
        if turn and (concave or iteration % 4 == 3 or period > 1):
            if by_gradients:
                newton = _gradient_step(n, k, subjects, models, active)
            else:
                newton = _newton_step(n, k, subjects, models)
            settled, tried = newton, tried + 1
            for j in range(k):
                size = magnitude(load(models, _STEP * k + j))
                settled &= size <= _LAST_STEP
                if not concave or tried > _BOLD_STEPS:
                    newton &= size <= 0.01 * (load(models, COUNTS * k + j) + alpha0[j])
            settled &= newton
        stationary = active
        for j in range(k):
            counts, plain = load(models, COUNTS * k + j), load(models, _UPDATED * k + j)
            stationary &= magnitude(plain - counts) <= 1e-14 * (counts + 1.0)
            leap = larger(counts + load(models, _STEP * k + j), 0.1 * plain)
            store(models, COUNTS * k + j, where(active, where(newton, leap, plain), counts))
        active &= invert(settled | stationary)
        if not any_lane(active):
            break
    for j in range(k):
        store(models, COUNTS * k + j, where(usable, load(models, COUNTS * k + j), math.nan))
    return usable & invert(active)


@helper
def free_energy(n: int, alpha0: Array, subjects: Array, models: Array) -> Lanes:
    """The bound at the solution, on the scale of ``log_mixture``."""
    k = len(alpha0)
    total = _weigh(n, alpha0, subjects, models)
    total += log_mixture(n, k, subjects, rows_from(models, _WEIGHT * k))
    prior_sum = present = splat(0.0)
    for j in range(k):
        counts = load(models, COUNTS * k + j)
        total += log_rising(splat(alpha0[j]), counts) - counts * load(models, _DIGAMMA * k + j)
        prior_sum += alpha0[j]
        present += counts
    return total - log_rising(prior_sum, present)
