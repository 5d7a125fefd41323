"""Turn two-sided tests into one-sided ones (Morey and Wagenmakers, 2014).

The prior is cut at 0, which multiplies the Bayes factor by twice the posterior probability
of the effect's sign. The side against the data is computed directly, since it may be tiny,
and the other is what remains of twice the two-sided Bayes factor.
"""

import math

from .._runtime.compile import helper, job
from .._runtime.queue import claimed
from .._runtime.threads import ran_on_threads
from .._vector.aliases import Array
from ..quadrature import KRONROD, NODES, SLOTS
from ..special import beta_scale, f_survival
from .two_sided import LOG_BF, SHRUNK, T_PRIOR, UNIT_INFORMATION, P, T

_MAX_TERMS = 1_000_000
# The half-normal variable of the JZS integral has no weight beyond this.
_REACH = 9.0


@helper
def _scaled_tails(square: float, df: float) -> float:
    """Both tails of Student's t beyond ``sqrt(square)``, times ``(1 + square / df)**(df / 2)``."""
    exponent, half = 0.5 * df * math.log1p(square / df), 0.5 * df
    if not exponent > 600.0:
        return f_survival(square, 1.0, df, beta_scale(half, 0.5)) * math.exp(exponent)
    x, term, total = df / (df + square), 1.0, 1.0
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
    """The Bayes factor against the data's sign, where the prior shrinks effects by ``share``."""
    square = t * t * (1.0 - share) * (df + 1.0) / (df + t * t * share)
    return math.sqrt(share) * _scaled_tails(square, df + 1.0)


@helper
def _jzs_against(t: float, df: float, spread: float) -> float:
    """Panels grow geometrically, since ``share`` changes on the scale of ``sqrt(spread)``."""
    left, total = 0.0, 0.0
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
    """``out`` holds two-sided results; ``sign`` is that of the effect under the alternative."""
    if ran_on_threads(queue):
        return
    df, size = (n1 + n2 - 2.0, n1 * n2 / (n1 + n2)) if n2 else (n1 - 1.0, n1 + 0.0)
    for voxel in claimed(queue, 1):
        t, both = out[T, voxel], out[LOG_BF, voxel]
        out[P, voxel] = 0.5 * out[P, voxel] if sign * t > 0.0 else 1.0 - 0.5 * out[P, voxel]
        if math.isnan(both):
            continue
        if kind == T_PRIOR:
            t, posterior_df = out[SHRUNK, voxel], 2.0 * prior[1] + n1 + n2
            against = both + math.log(_scaled_tails(t * t, posterior_df))
            against -= 0.5 * posterior_df * math.log1p(t * t / posterior_df)
        elif kind == UNIT_INFORMATION:
            against = math.log(_against(t, df, 1.0 / (1.0 + size)))
        else:
            against = math.log(_jzs_against(t, df, size * prior[0] ** 2))
        out[LOG_BF, voxel] = (
            both + math.log(2.0 - math.exp(against - both)) if sign * t > 0.0 else against
        )
