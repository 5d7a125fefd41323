"""Random numbers from one small stream per voxel, so that threads cannot affect them.

A stream is the first element of a uint64 array, advanced as SplitMix64 (Steele, Lea
and Flood, 2014).
"""

import math

import numpy as np

from .._runtime.compile import helper
from .aliases import Array

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@helper
def _scramble(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return bits ^ (bits >> np.uint64(31))


@helper
def open_stream(stream: Array, seed: int, voxel: int) -> None:
    stream[0] = _scramble(np.uint64(seed) + _STRIDE * np.uint64(voxel))


@helper
def uniform(stream: Array) -> float:
    """Strictly between 0 and 1."""
    stream[0] += _STRIDE
    return float((np.int64(_scramble(stream[0]) >> np.uint64(12)) + 0.5) * 2.0**-52)


@helper
def _normal(stream: Array) -> float:
    """By the ratio of uniforms, with the quadratic bounds of Leva (1992)."""
    while True:
        u, v = uniform(stream), 1.7156 * (uniform(stream) - 0.5)
        x, y = u - 0.449871, abs(v) + 0.386595
        distance = x * x + y * (0.196 * y - 0.25472 * x)
        if distance < 0.27597 or (distance < 0.27846 and v * v < -4.0 * u * u * math.log(u)):
            return v / u


@helper
def _gamma(stream: Array, shape: float) -> float:
    """For ``shape >= 1``, by Marsaglia and Tsang (2000)."""
    mode = shape - 1.0 / 3.0
    spread = 1.0 / math.sqrt(9.0 * mode)
    while True:
        x = _normal(stream)
        root = 1.0 + spread * x
        if root > 0.0:
            cube, u = root * root * root, uniform(stream)
            if u < 1.0 - 0.0331 * (x * x) * (x * x):
                return mode * cube
            if math.log(u) < 0.5 * x * x + mode * (1.0 - cube + math.log(cube)):
                return mode * cube


@helper
def largest_of_dirichlet(stream: Array, alpha: Array, k: int) -> int:
    """The position of the largest element in one draw (eq. 15)."""
    small = False
    for j in range(k):
        small |= alpha[j] < 1.0
    winner, best = 0, -math.inf
    for j in range(k):
        draw = _gamma(stream, alpha[j] + (alpha[j] < 1.0))
        if small:  # such variates underflow, so compare their logarithms
            boost = math.log(uniform(stream)) / alpha[j] if alpha[j] < 1.0 else 0.0
            draw = math.log(draw) + boost
        if draw > best:
            winner, best = j, draw
    return winner
