"""Bayesian and classical t-tests in each voxel, two-sided and then one-sided."""

import math

from ._runtime.compile import helper, job
from ._runtime.queue import STOP, claimed
from ._runtime.source import AIM_FIELDS, aim_at, read_row, write_row
from ._runtime.threads import ran_on_threads
from ._vector import Array, Lanes
from ._vector.lanemath import exp, log, log1p
from ._vector.lanes import LANES, fma, lane, lane_sum, splat, sqrt, where
from ._vector.panels import items_from, load, new_indices
from .data import ROUNDING, SMALLEST_RSS
from .quadrature import EXCESS, KRONROD, NODES, SLOTS, VECTORS
from .special import beta_scale, f_survival

UNIT_INFORMATION, JZS, T_PRIOR = range(3)
# SHRUNK is written under a T-prior alone: the posterior mean of the effect, over its scale.
LOG_BF, T, P, SHRUNK, ROWS = range(5)
_MAX_INTERVALS = 300

_MAX_TERMS = 1_000_000
# The half-normal variable of the JZS integral has no weight beyond this.
_REACH = 9.0


@helper
def _moments(
    first: Array, second: Array, aims: Array, n: int, paired: bool
) -> tuple[Lanes, Lanes, Lanes]:
    """Return the mean, the sum of squares about it, and how much of that could be rounding."""
    other = items_from(aims, AIM_FIELDS)
    mean = squares = size = splat(0.0)
    origin = splat(0.0)
    for row in range(n):
        value = read_row(first, aims, 0, row)
        size = fma(value, value, size)
        if paired:
            subtracted = read_row(second, other, 0, row)
            value = value - subtracted
            size = fma(subtracted, subtracted, size)
        if row == 0:
            origin = value
        # Welford's update, on data shifted by their first value.
        step = (value - origin) - mean
        mean = fma(step, 1.0 / (row + 1), mean)
        squares = fma(step, step * (row / (row + 1)), squares)
    return origin + mean, squares, fma(size, ROUNDING, SMALLEST_RSS)


@helper
def _jzs(t: float, df: float, spread: float) -> float:
    """Return the log Bayes factor for a Cauchy effect size (Rouder et al., 2009).

    ``spread`` is the effective sample size times the squared scale. The variable is
    ``s = scale / sqrt(g)``, which is half-normal, and the lanes run across nodes.
    """
    ratio = t * t / df
    power = 0.5 * (df + 1.0)
    if not ratio < 1e200:
        return math.nan
    width = min(7.6 / math.sqrt(1.0 + 2.0 * power * ratio / spread), 4.0 * math.sqrt(spread))
    left = total = 0.0
    for _ in range(_MAX_INTERVALS):
        value = excess = splat(0.0)
        for vector in range(VECTORS):
            s = fma(load(NODES, vector), 0.5 * width, left + 0.5 * width)
            share = s * s / fma(s, s, spread)
            integrand = sqrt(share) * exp(fma(log1p(ratio * share), -power, -0.5 * s * s))
            value = fma(integrand, load(KRONROD, vector), value)
            excess = fma(integrand, load(EXCESS, vector), excess)
        piece = 0.5 * width * lane_sum(value)
        if not 0.5 * width * abs(lane_sum(excess)) <= 1e-9 * (total + piece):
            width *= 0.5
            continue
        total = total + piece
        left = left + width
        width = 2.0 * width
        fit = power * math.log1p(ratio * left * left / (left * left + spread))
        if math.exp(-0.5 * left * left - fit) <= 1e-12 * total:  # bounds the remainder
            return math.log(total * math.sqrt(2.0 / math.pi)) + power * math.log1p(ratio)
    return math.nan


@helper
def _t_prior(
    means: tuple[Lanes, Lanes], n1: int, n2: int, squares: Lanes, prior: Array
) -> tuple[Lanes, Lanes]:
    """Return the log Bayes factor of Penny (2013), eq. 13, and the value for the row ``SHRUNK``.

    It sets a mean for each group against none, or against a common one.
    """
    scale, shape, weight = prior[0], prior[1], prior[2]
    first, second = means
    n = n1 + n2
    effect = squares + first * first * (n1 * weight / (n1 + weight)) + 2.0 / scale
    volume = -math.log1p(n1 / weight)
    if n2 == 0:
        gain = first * first * (n1 / (1.0 + weight / n1))
    else:
        pooled = (first * n1 + second * n2) / n
        gap = first - second
        of_second = second * second * (n2 * weight / (n2 + weight))
        gain = gap * gap * (n1 * n2 / n) + pooled * pooled * (n * weight / (n + weight))
        gain -= first * first * (n1 * weight / (n1 + weight)) + of_second
        effect += of_second
        volume += math.log1p(n / weight) - math.log1p(n2 / weight)
    mean = first * (n1 / (n1 + weight)) - second * (n2 / (n2 + weight))
    spread = 1.0 / (n1 + weight) + (1.0 / (n2 + weight) if n2 else 0.0)
    shrunk = mean / sqrt(effect * (spread / (2.0 * shape + n)))
    return fma(log1p(gain / effect), shape + 0.5 * n, 0.5 * volume), shrunk


@job
def test_job(
    queue: Array,
    first: Array,
    second: Array,
    n1: int,
    n2: int,
    paired: bool,
    kind: int,
    prior: Array,
    out: Array,
) -> None:
    """Compute t, its two-sided p-value, and the log Bayes factor for the prior ``kind``.

    For the effective sample size ``N`` and an effect size of variance ``g`` (Rouder et al., 2009),

        BF(g) = (1 + N g)**-0.5 ((1 + t**2 / df) / (1 + t**2 / (df (1 + N g))))**((df + 1) / 2)

    The unit-information prior has ``g = 1``, JZS integrates over ``g``, and a T-prior takes eq. 13
    of Penny (2013). ``n2`` is 0 unless there are two independent samples. Its twins are
    ``reference.ttest.one_sample``, ``reference.ttest.paired`` and ``reference.ttest.two_sample``.
    """
    if ran_on_threads(queue):
        return
    aims = new_indices(2 * AIM_FIELDS)
    stop = queue[STOP]
    df, size = (n1 + n2 - 2.0, n1 * n2 / (n1 + n2)) if n2 else (n1 - 1.0, n1 + 0.0)
    tail_scale = beta_scale(0.5 * df, 0.5)
    other = items_from(aims, AIM_FIELDS)
    for start in claimed(queue, LANES):
        aim_at(first, start, stop, aims)
        aim_at(second, start, stop, other)
        mean1, squares1, least1 = _moments(first, second, aims, n1, paired)
        mean2, squares2, least2 = _moments(second, second, other, n2, paired)
        squares = where(squares1 + squares2 > least1 + least2, squares1 + squares2, math.nan)
        t = (mean1 - mean2) / sqrt(squares / (df * size))
        write_row(out, T, start, stop, t)
        if kind == UNIT_INFORMATION:
            gain = t * t * size / fma(splat(df), 1.0 + size, t * t)
            write_row(
                out, LOG_BF, start, stop, 0.5 * ((df + 1.0) * log1p(gain) - log(splat(1.0 + size)))
            )
        elif kind == T_PRIOR:
            log_bf, shrunk = _t_prior((mean1, mean2), n1, n2, squares, prior)
            write_row(out, LOG_BF, start, stop, log_bf)
            write_row(out, SHRUNK, start, stop, shrunk)
        for index in range(min(LANES, stop - start)):
            statistic = lane(t, index)
            out[P, start + index] = f_survival(statistic * statistic, 1.0, df, tail_scale)
            if kind == JZS:
                out[LOG_BF, start + index] = _jzs(statistic, df, size * prior[0] ** 2)


@helper
def _scaled_tails(square: float, df: float) -> float:
    """Return ``P(t**2 > square)`` for Student's t, times ``(1 + square / df)**(df / 2)``."""
    exponent = 0.5 * df * math.log1p(square / df)
    half = 0.5 * df
    if not exponent > 600.0:
        return f_survival(square, 1.0, df, beta_scale(half, 0.5)) * math.exp(exponent)
    x = df / (df + square)
    term = 1.0
    total = 1.0
    for index in range(_MAX_TERMS):  # the hypergeometric series of the incomplete beta function
        term *= x * (half + 0.5 + index) / (half + 1.0 + index)
        total += term
        if term < 1e-17 * total:
            break
    return (
        total
        * math.sqrt((1.0 - x) / math.pi)
        * math.exp(math.lgamma(half + 0.5) - math.lgamma(half + 1.0))
    )


@helper
def _against(t: float, df: float, share: float) -> float:
    """Return the Bayes factor against the data's sign, for a prior that shrinks by ``share``."""
    square = t * t * (1.0 - share) * (df + 1.0) / (df + t * t * share)
    return math.sqrt(share) * _scaled_tails(square, df + 1.0)


@helper
def _jzs_against(t: float, df: float, spread: float) -> float:
    """Integrate ``_against`` over the JZS prior.

    The intervals grow geometrically, since ``share`` changes on the scale of ``sqrt(spread)``.
    """
    left = 0.0
    total = 0.0
    width = min(1.0, math.sqrt(spread))
    while left < _REACH:
        for node in range(SLOTS - 1):
            s = left + 0.5 * width * (NODES[node] + 1.0)
            value = _against(t, df, s * s / (s * s + spread)) * math.exp(-0.5 * s * s)
            total += 0.5 * width * KRONROD[node] * value
        left += width
        width = 2.0 * left
    return total * math.sqrt(2.0 / math.pi)


@job
def one_sided_job(
    queue: Array, sign: float, n1: int, n2: int, kind: int, prior: Array, out: Array
) -> None:
    """Turn the two-sided results in ``out`` into one-sided ones (Morey and Wagenmakers, 2014):

        one-sided BF = 2 P(the effect has this sign | y) two-sided BF

    ``sign`` is that of the effect under the alternative. The side against the data is computed
    directly, since it may be tiny, and the other is what remains of twice the two-sided Bayes
    factor. Its twins are ``reference.ttest.one_sample``, ``reference.ttest.paired`` and
    ``reference.ttest.two_sample``.
    """
    if ran_on_threads(queue):
        return
    df, size = (n1 + n2 - 2.0, n1 * n2 / (n1 + n2)) if n2 else (n1 - 1.0, n1 + 0.0)
    for voxel in claimed(queue, 1):
        t = out[T, voxel]
        both = out[LOG_BF, voxel]
        out[P, voxel] = 0.5 * out[P, voxel] if sign * t > 0.0 else 1.0 - 0.5 * out[P, voxel]
        if math.isnan(both):
            continue
        if kind == T_PRIOR:
            t = out[SHRUNK, voxel]
            posterior_df = 2.0 * prior[1] + n1 + n2
            against = both + math.log(_scaled_tails(t * t, posterior_df))
            against -= 0.5 * posterior_df * math.log1p(t * t / posterior_df)
        elif kind == UNIT_INFORMATION:
            against = math.log(_against(t, df, 1.0 / (1.0 + size)))
        else:
            against = math.log(_jzs_against(t, df, size * prior[0] ** 2))
        out[LOG_BF, voxel] = (
            both + math.log(2.0 - math.exp(against - both)) if sign * t > 0.0 else against
        )
