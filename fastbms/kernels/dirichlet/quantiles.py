"""Quantiles of a mixture of beta distributions: one frequency's exact posterior."""

import math

from .._runtime.compile import helper, job
from .._runtime.queue import claimed
from .._runtime.threads import ran_on_threads
from .._vector.aliases import Array
from .._vector.memory import new_numbers
from ..special import beta_scale, beta_tails

_MAX_STEPS = 100
_TOLERANCE = 1e-13


@helper
def _cdf_and_density(
    x: float, a: float, total: float, top: int, weights: Array, log_scales: Array
) -> tuple[float, float]:
    """One more count lowers a component's CDF by a term that is nearly its density."""
    high, low = a + top, total - a - top
    cdf = beta_tails(high, low, x, 1.0 - x, high * (1.0 - x) - low * x, beta_scale(high, low))[0]
    log_x, log_rest, below, density = math.log(x), math.log1p(-x), 0.0, 0.0
    for count in range(top + 1):
        term = math.exp(
            log_scales[count] + (a + count) * log_x + (total - a - count - 1.0) * log_rest
        )
        below += weights[count]
        cdf += below * term if count < top else 0.0
        density += weights[count] * term * (a + count) / x
    return cdf, density


@helper
def _quantile(
    p: float, x: float, a: float, total: float, top: int, weights: Array, log_scales: Array
) -> float:
    """Newton's method from ``x``, within a bracket."""
    low, high = 0.0, 1.0
    for _ in range(_MAX_STEPS):
        cdf, density = _cdf_and_density(x, a, total, top, weights, log_scales)
        low, high = (x, high) if cdf < p else (low, x)
        step = (p - cdf) / density
        if (abs(step) < _TOLERANCE and abs(p - cdf) < 1e-9) or high - low < _TOLERANCE:
            break
        x = x + step if low < x + step < high else 0.5 * (low + high)
    return x


@job
def quantiles_job(
    queue: Array, prior: Array, totals: Array, histograms: Array, levels: Array, out: Array
) -> None:
    """Frequency ``f`` is ``Beta(prior[f] + c, total - prior[f] - c)`` for a random count ``c``.

    ``histograms`` is ``(frequencies, counts, voxels)``, and ``out`` is
    ``(levels, frequencies, voxels)``.
    """
    if ran_on_threads(queue):
        return
    size = histograms.shape[1]
    weights, log_scales = new_numbers(size), new_numbers(size)
    for voxel in claimed(queue, 1):
        total = totals[voxel]
        for f in range(len(prior)):
            top, mean = -1, prior[f]
            for count in range(size):
                weights[count] = histograms[f, count, voxel]
                top, mean = count if weights[count] > 0.0 else top, mean + count * weights[count]
            for count in range(top + 1):
                shape = prior[f] + count
                log_scales[count] = (
                    math.lgamma(total) - math.lgamma(shape + 1.0) - math.lgamma(total - shape)
                )
            for level in range(len(levels)):
                found = math.nan if top < 0 else 1.0
                if top >= 0 and len(prior) > 1:
                    found = _quantile(
                        levels[level], mean / total, prior[f], total, top, weights, log_scales
                    )
                out[level, f, voxel] = found
