"""Bayesian and classical t-tests in each voxel."""

import math

from .._runtime.compile import helper, job
from .._runtime.queue import STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at, read_row, write_row
from .._runtime.threads import ran_on_threads
from .._vector.aliases import Array, Lanes
from .._vector.lanemath import exp, log, log1p
from .._vector.lanes import LANES, fma, lane, lane_sum, splat, sqrt, where
from .._vector.memory import items_from, new_indices
from .._vector.panels import load
from ..glm.projection import ROUNDING, SMALLEST_RSS
from ..quadrature import EXCESS, KRONROD, NODES, VECTORS
from ..special import beta_scale, f_survival

UNIT_INFORMATION, JZS, T_PRIOR = range(3)
# SHRUNK is written under a T-prior alone: the posterior mean of the effect, over its scale.
LOG_BF, T, P, SHRUNK, ROWS = range(5)
_MAX_PANELS = 300


@helper
def _moments(
    first: Array, second: Array, aims: Array, n: int, paired: bool
) -> tuple[Lanes, Lanes, Lanes]:
    """The mean and the sum of squares about it, and how much of that could be rounding."""
    other = items_from(aims, AIM_FIELDS)
    mean = squares = size = splat(0.0)
    origin = splat(0.0)
    for row in range(n):
        value = read_row(first, aims, 0, row)
        size = fma(value, value, size)
        if paired:
            subtracted = read_row(second, other, 0, row)
            value, size = value - subtracted, fma(subtracted, subtracted, size)
        if row == 0:
            origin = value
        # Welford's update, on data shifted by their first value.
        step = (value - origin) - mean
        mean = fma(step, 1.0 / (row + 1), mean)
        squares = fma(step, step * (row / (row + 1)), squares)
    return origin + mean, squares, fma(size, ROUNDING, SMALLEST_RSS)


@helper
def _jzs(t: float, df: float, spread: float) -> float:
    """The log Bayes factor for a Cauchy effect size (Rouder et al., 2009).

    ``spread`` is the effective sample size times the squared scale. The variable is
    ``s = scale / sqrt(g)``, which is half-normal, and the lanes run across nodes.
    """
    ratio, power = t * t / df, 0.5 * (df + 1.0)
    if not ratio < 1e200:
        return math.nan
    width = min(7.6 / math.sqrt(1.0 + 2.0 * power * ratio / spread), 4.0 * math.sqrt(spread))
    left = total = 0.0
    for _ in range(_MAX_PANELS):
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
        total, left, width = total + piece, left + width, 2.0 * width
        fit = power * math.log1p(ratio * left * left / (left * left + spread))
        if math.exp(-0.5 * left * left - fit) <= 1e-12 * total:  # bounds the remainder
            return math.log(total * math.sqrt(2.0 / math.pi)) + power * math.log1p(ratio)
    return math.nan


@helper
def _t_prior(
    means: tuple[Lanes, Lanes], n1: int, n2: int, squares: Lanes, prior: Array
) -> tuple[Lanes, Lanes]:
    """Penny (2013), eq. 13: a mean for each group, against none or a common one; and SHRUNK."""
    scale, shape, weight = prior[0], prior[1], prior[2]
    (first, second), n = means, n1 + n2
    effect = squares + first * first * (n1 * weight / (n1 + weight)) + 2.0 / scale
    volume = -math.log1p(n1 / weight)
    if n2 == 0:
        gain = first * first * (n1 / (1.0 + weight / n1))
    else:
        pooled, gap = (first * n1 + second * n2) / n, first - second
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
    """``n2`` is 0 unless there are two independent samples."""
    if ran_on_threads(queue):
        return
    aims, stop = new_indices(2 * AIM_FIELDS), queue[STOP]
    df, size = (n1 + n2 - 2.0, n1 * n2 / (n1 + n2)) if n2 else (n1 - 1.0, n1 + 0.0)
    tail_scale, other = beta_scale(0.5 * df, 0.5), items_from(aims, AIM_FIELDS)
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
