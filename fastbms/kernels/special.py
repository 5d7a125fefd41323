"""Special functions that, unlike pointers into SciPy, can be cached."""

from __future__ import annotations

import math

from ._runtime.arguments import Numbers
from ._runtime.compile import helper, job
from ._runtime.public import public
from ._runtime.queue import claimed
from ._runtime.threads import ran_on_threads
from ._vector import Array
from ._vector.lanemath import DIGAMMA_TERMS, STIRLING_TERMS

_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
_ASYMPTOTIC = 10.0
# The iterations below grow as the root of the shape; past this they would seem to hang.
LARGEST_SHAPE = 1e12
_MAX_TERMS = 20_000_000

# Digamma's zero in two parts, and its Taylor coefficients there.
_ROOT, _ROOT_REST = 1.4616321449683622, 9.549995429965697e-17
_ROOT_TERMS = (
    0.9676722454476212,
    -0.4427631689835921,
    0.258499760955651,
    -0.16394270544240652,
    0.10782405069126237,
    -0.07219956125645471,
    0.04880428816414311,
)


@helper
def _horner(x: float, terms: tuple[float, ...]) -> float:
    total = 0.0
    for index in range(len(terms) - 1, -1, -1):
        total = total * x + terms[index]
    return total


@public("small", x=Numbers())
def logsumexp(x: Array) -> float:
    """``log(sum(exp(x)))`` over a whole array, without overflow; ``-inf`` if empty.

    See Also
    --------
    log_family_evidence

    Notes
    -----
    Its twin is ``scipy.special.logsumexp``.
    """
    peak = -math.inf
    for value in x.flat:
        if math.isnan(value):
            return math.nan
        if value > peak:
            peak = value + 0.0
    if math.isinf(peak):
        return peak
    ties = 0
    rest = 0.0
    for value in x.flat:
        if value == peak:
            ties += 1
        else:
            rest += math.exp(value - peak)
    return peak + math.log1p(rest + (ties - 1))


@public("small")
def multigammaln(a: float, d: int) -> float:
    """Log of the ``d``-variate gamma function; NaN unless ``a > (d - 1) / 2``.

    See Also
    --------
    digamma

    Notes
    -----
    It computes ``d (d - 1) / 4 log(pi) + sum_j lgamma(a - j / 2)``, for ``j`` from 0 to ``d - 1``.
    Its twin is ``scipy.special.multigammaln``.
    """
    if not (d >= 1 and d == int(d) and a > 0.5 * (d - 1)):
        return math.nan
    total = 0.25 * d * (d - 1.0) * math.log(math.pi)
    for index in range(int(d)):
        total += math.lgamma(a - 0.5 * index)
    return total


@public("small")
def digamma(x: float) -> float:
    """The derivative of ``lgamma``; NaN at 0 and the negative integers.

    See Also
    --------
    multigammaln

    Notes
    -----
    It computes ``gamma'(x) / gamma(x)``. Its twin is ``scipy.special.digamma``.
    """
    point = x + 0.0
    total = 0.0
    if not point > 0.0:
        if not point > -(2.0**52) or point == math.floor(point):
            return math.nan
        total = -math.pi / math.tan(math.pi * (point - math.floor(point + 0.5)))
        point = 1.0 - point
    if abs(point - _ROOT) < 0.01:
        offset = (point - _ROOT) - _ROOT_REST
        return total + offset * _horner(offset, _ROOT_TERMS)
    while point < _ASYMPTOTIC:
        total -= 1.0 / point
        point += 1.0
    square = 1.0 / (point * point)
    return total + math.log(point) - 0.5 / point - square * _horner(square, DIGAMMA_TERMS)


@helper
def _stirling_error(a: float) -> float:
    """What Stirling's formula leaves of ``lgamma(a)``."""
    if a < _ASYMPTOTIC:
        return math.lgamma(a) - (a - 0.5) * math.log(a) + a - _HALF_LOG_2PI
    return _horner(1.0 / (a * a), STIRLING_TERMS) / a


@helper
def _deviance(a: float, x: float, excess: float) -> float:
    """``a log(a / x) + x - a``, given ``excess = x - a`` (Loader, 2000)."""
    ratio = excess / (x + a)
    if not abs(ratio) < 0.5:
        if 1e-300 < x / a < 1e300:
            return excess - a * math.log(x / a)
        return excess - a * (math.log(x) - math.log(a))
    total = excess * ratio
    power = 2.0 * a * ratio
    for odd in range(3, 61, 2):
        power *= ratio * ratio
        total -= power / odd
        if abs(power) <= 1e-17 * total:
            break
    return total


@helper
def log_gamma_weight(a: float, x: float) -> float:
    """``log(x**a exp(-x) / gamma(a))``, written around its mode for large ``a``."""
    if a < _ASYMPTOTIC:
        return a * math.log(x) - x - math.lgamma(a)
    return 0.5 * math.log(a) - _HALF_LOG_2PI - _stirling_error(a) - _deviance(a, x, x - a)


@helper
def _lower_gamma(a: float, x: float) -> float:
    """Compute ``gammainc`` by its series below ``a + 1``, and by a continued fraction above."""
    weight = math.exp(log_gamma_weight(a, x))
    if x < a + 1.0:
        term = total = 1.0
        lost = 0.0  # millions of terms need a compensated sum
        for index in range(1, _MAX_TERMS):
            term *= x / (a + index)
            grown = total + term
            lost += term - (grown - total)
            total = grown
            if term < 1e-20 * total:
                break
        share = weight / a * (total + lost)
        return share if share < 1.0 else 1.0
    # Legendre's continued fraction for the upper tail, by Lentz's method.
    fraction = upper = x - a + 1.0
    lower = 0.0
    for index in range(1, _MAX_TERMS):
        numerator = index * (a - index)
        denominator = x - a + 1.0 + 2 * index
        lower = 1.0 / (denominator + numerator * lower)
        upper = denominator + numerator / upper
        fraction *= upper * lower
        if abs(upper * lower - 1.0) < 3e-16:
            break
    return 1.0 - weight / fraction


@public("small")
def gammainc(a: float, x: float) -> float:
    """The regularised lower incomplete gamma function, for ``0 < a <= 1e12``.

    See Also
    --------
    betainc

    Notes
    -----
    It integrates ``t**(a - 1) exp(-t) / gamma(a)`` from 0 to ``x``. Its twin is
    ``scipy.special.gammainc``.
    """
    if not (0.0 < a <= LARGEST_SHAPE and x >= 0.0):
        return math.nan
    if x == 0.0 or x > 1e300:
        return 0.0 if x == 0.0 else 1.0
    return _lower_gamma(a + 0.0, x + 0.0)


@helper
def beta_scale(a: float, b: float) -> float:
    """The part of ``beta_tails`` that does not depend on ``x``."""
    errors = _stirling_error(a + b) - _stirling_error(a) - _stirling_error(b)
    return math.exp(0.5 * (math.log(a / (a + b)) + math.log(b)) - _HALF_LOG_2PI + errors)


@helper
def beta_tails(
    a: float, b: float, x: float, y: float, gap: float, scale: float
) -> tuple[float, float]:
    """Both tails of a beta distribution at ``x = 1 - y``, given ``gap = a y - b x``.

    The continued fraction is that of DiDonato and Morris (1992), which stays free of
    cancellation near the mean.
    """
    if x == 0.0 or y == 0.0:
        return x, y
    weight = math.exp(-_deviance(a, (a + b) * x, -gap) - _deviance(b, (a + b) * y, gap))
    mirrored = x * (a + b + 2.0) > a + 1.0
    if mirrored:
        a, b, x, y, gap = b, a, y, x, -gap
    fraction = upper = a * (gap + 1.0) / (a + 1.0)
    lower = 0.0
    for m in range(1, _MAX_TERMS):
        below = a + (2 * m - 1)
        shared = m * (b - m) * x / below
        numerator = (a + (m - 1)) / below * (a + b + (m - 1)) * shared * x
        denominator = m + shared + (a + m) * (gap + 1.0 + m * (1.0 + y)) / (below + 2.0)
        lower = 1.0 / (denominator + numerator * lower)
        upper = denominator + numerator / upper
        fraction *= upper * lower
        if not abs(upper * lower - 1.0) > 3e-16:
            break
    tail = scale * weight / fraction
    tail = 1.0 if tail > 1.0 else tail
    return (1.0 - tail, tail) if mirrored else (tail, 1.0 - tail)


@helper
def _exact_product(a: float, b: float) -> tuple[float, float]:
    """``a * b`` and its rounding error, by Dekker's splitting."""
    a_high = a * 134217729.0 - (a * 134217729.0 - a)
    b_high = b * 134217729.0 - (b * 134217729.0 - b)
    a_low, b_low = a - a_high, b - b_high
    error = (a_high * b_high - a * b) + a_high * b_low + a_low * b_high
    return a * b, error + a_low * b_low


@public("small")
def betainc(a: float, b: float, x: float) -> float:
    """The regularised incomplete beta function, for ``0 < a, b <= 1e12``.

    See Also
    --------
    gammainc

    Notes
    -----
    It integrates ``t**(a - 1) (1 - t)**(b - 1) / beta(a, b)`` from 0 to ``x``. Its twin is
    ``scipy.special.betainc``.
    """
    if not (0.0 < a <= LARGEST_SHAPE and 0.0 < b <= LARGEST_SHAPE and 0.0 <= x <= 1.0):
        return math.nan
    first, second, point = a + 0.0, b + 0.0, x + 0.0
    rest = 1.0 - point
    left, left_error = _exact_product(first, rest)
    right, right_error = _exact_product(second, point)
    left_error += first * ((1.0 - rest) - point)
    gap = (left - right) + (left_error - right_error)
    return beta_tails(first, second, point, rest, gap, beta_scale(first, second))[0]


@helper
def f_survival(f: float, first_df: float, second_df: float, scale: float) -> float:
    """``P(F > f)``; ``scale`` is ``beta_scale(second_df / 2, first_df / 2)``."""
    if not f < 1e290:
        return math.nan if math.isnan(f) else 0.0
    total = second_df + first_df * f
    x, y = second_df / total, first_df * f / total
    gap = 0.5 * first_df * x * (f - 1.0)
    return beta_tails(0.5 * second_df, 0.5 * first_df, x, y, gap, scale)[0]


@job
def survival_job(queue: Array, first_df: float, second_df: float, values: Array) -> None:
    """Replace each F value by ``P(F > f) = betainc(d2 / 2, d1 / 2, d2 / (d2 + d1 f))``.

    With ``first_df = 1``, these are both tails of Student's t. Its twin is ``scipy.special.fdtrc``.
    """
    if ran_on_threads(queue):
        return
    scale = beta_scale(0.5 * second_df, 0.5 * first_df)
    for index in claimed(queue, 1):
        values[index] = f_survival(values[index], first_df, second_df, scale)
