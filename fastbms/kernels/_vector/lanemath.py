"""Elementary and gamma-family functions on lanes, good to a few units in the last place."""

import math

from .._runtime.compile import helper, inlined
from . import Lanes
from .lanes import fma, larger, magnitude, merge_bits, polynomial, shift_bits, where

_TWO_52 = 2.0**52
# Adding this rounds to an integer and leaves it, biased, in the lowest bits.
_EXPONENT_ROUNDER = 1.5 * _TWO_52 + 1023
_LN2_HIGH = 0.693145751953125  # few enough bits that its multiples are exact
_LN2_LOW = 1.4286068203094173e-06
_EXP_TERMS = tuple(1 / math.factorial(i) for i in range(14))
_EXP_REMAINDER_TERMS = _EXP_TERMS[2:]
_ATANH_TERMS = tuple(2 / i for i in range(3, 23, 2))
_ATANH_EVEN, _ATANH_ODD = _ATANH_TERMS[::2], _ATANH_TERMS[1::2]

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
DIGAMMA_TERMS = tuple(b / (2 * i) for i, b in enumerate(_BERNOULLI, 1))
STIRLING_TERMS = tuple(b / (2 * i * (2 * i - 1)) for i, b in enumerate(_BERNOULLI, 1))
_SHIFT = 8  # the asymptotic series reach full precision from here on


@inlined
def exp(x: Lanes) -> Lanes:
    """``e**x`` for ``x <= 709``. Results below 3e-308 are 0: subnormals are slow."""
    bounded = larger(-708.0, x)
    rounded = fma(bounded, 1 / math.log(2.0), _EXPONENT_ROUNDER)
    power = rounded - _EXPONENT_ROUNDER
    rest = fma(power, -_LN2_LOW, fma(power, -_LN2_HIGH, bounded))
    value = polynomial(rest, _EXP_TERMS) * shift_bits(rounded, 52)
    return where(x < -708.0, 0.0, value)


@inlined
def exp_remainder(x: Lanes) -> Lanes:
    """``e**x - 1 - x`` without cancellation."""
    series = x * x * polynomial(x, _EXP_REMAINDER_TERMS)
    return where(magnitude(x) < 0.3, series, exp(x) - 1.0 - x)


@inlined
def scaled_log(x: Lanes, twos: Lanes) -> Lanes:
    """``log(x / 2**twos)``, for positive, finite ``x`` that is not subnormal."""
    biased = merge_bits(shift_bits(x, -52), _TWO_52) - _TWO_52
    mantissa = merge_bits(shift_bits(shift_bits(x, 12), -12), 1.0)
    high = mantissa > math.sqrt(2.0)
    power = biased - where(high, twos + 1022.0, twos + 1023.0)
    offset = where(high, mantissa * 0.5, mantissa) - 1.0
    ratio = offset / (offset + 2.0)
    square = ratio * ratio
    # Even and odd terms make two short chains, which the processor overlaps.
    fourth = square * square
    series = fma(square, polynomial(fourth, _ATANH_ODD), polynomial(fourth, _ATANH_EVEN))
    value = fma(ratio, fma(square, series, 0.0 - offset), offset)
    return fma(power, _LN2_HIGH, fma(power, _LN2_LOW, value))


@helper
def log(x: Lanes) -> Lanes:
    """The natural logarithm, which is ``-inf`` at 0 and NaN below."""
    tiny = x < 1e-300
    value = scaled_log(where(tiny, x * _TWO_52, x), where(tiny, 52.0, 0.0))
    edge = where(x == 0.0, -math.inf, where(x > 0.0, x, math.nan))
    return where((x > 0.0) & (x < math.inf), value, edge)


@inlined
def log1p(x: Lanes) -> Lanes:
    """``log(1 + x)`` for finite ``x > -1``."""
    total = x + 1.0
    return log(total) + (x - (total - 1.0)) / total


@helper
def digamma_trigamma(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return the first two derivatives of ``lgamma``, for ``1e-100 < x < 1e30``."""
    # The product x (x + 1) ... and its derivatives give both recurrences at once.
    product = x
    slope = x * 0.0 + 1.0
    curve = x * 0.0
    for step in range(1, _SHIFT):
        factor = x + step
        curve = fma(curve, factor, slope + slope)
        slope = fma(slope, factor, product)
        product = product * factor
    reciprocal = 1.0 / product
    first = slope * reciprocal
    inverse = 1.0 / (x + _SHIFT)
    square = inverse * inverse
    digamma = log(x + _SHIFT) - 0.5 * inverse - square * polynomial(square, DIGAMMA_TERMS)
    trigamma = inverse + square * fma(inverse, polynomial(square, _BERNOULLI), 0.5)
    return digamma - first, trigamma + first * first - curve * reciprocal


@helper
def log_rising(start: Lanes, count: Lanes) -> Lanes:
    """``lgamma(start + count) - lgamma(start)``, accurate for huge ``start`` too."""
    end = start + count
    above = end
    below = start
    for step in range(1, _SHIFT):
        above = above * (end + step)
        below = below * (start + step)
    low = 1.0 / (start + _SHIFT)
    high = 1.0 / (end + _SHIFT)
    stirling = high * polynomial(high * high, STIRLING_TERMS)
    stirling -= low * polynomial(low * low, STIRLING_TERMS)
    leading = (start + (_SHIFT - 0.5)) * log1p(count * low)
    return leading + count * (log(end + _SHIFT) - 1.0) + stirling - log(above / below)
