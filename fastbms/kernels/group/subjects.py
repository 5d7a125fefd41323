"""Each subject's likelihoods in a panel of voxels, as all methods of selection read them."""

import math

from .._runtime.compile import helper, inlined
from .._runtime.source import read_row
from .._vector.aliases import Array, Lanes, Mask
from .._vector.lanemath import exp, log
from .._vector.lanes import fma, larger, magnitude, splat, where
from .._vector.memory import rows_from
from .._vector.panels import load, store

# Blocks of n rows in ``subjects``: 1 where a subject is present, and two for a method's own use.
# The n k likelihoods follow, then perhaps their logs.
PRESENT, SCALE, SCRATCH, LIKELIHOOD = range(4)


@inlined
def subject_rows(n: int, k: int, keep_logs: bool) -> int:
    return n * (LIKELIHOOD + (2 * k if keep_logs else k))


@helper
def read_evidence(
    source: Array, aim: Array, n: int, k: int, omit: bool, keep_logs: bool, subjects: Array
) -> tuple[Mask, Lanes]:
    """Store ``exp(lme - max)``, which is 1 throughout for a subject that is omitted.

    Returns the lanes that have usable evidence, and the sum of the maxima.
    """
    invalid = seen = offset = splat(0.0)
    for i in range(n):
        subject = rows_from(subjects, LIKELIHOOD * n + i * k)
        peak, present = splat(-math.inf), splat(1.0)
        for j in range(k):
            value = read_row(source, aim, i, j)
            store(subject, j, value)
            peak, present = larger(value, peak), where(value == value, present, 0.0)
        good = (present == 1.0) & (magnitude(peak) < math.inf)
        invalid += where(good, 0.0, present if omit else splat(1.0))
        seen, offset = seen + present, offset + where(good, peak, 0.0)
        store(subjects, PRESENT * n + i, where(good, 1.0, 0.0))
        for j in range(k):
            centred = where(good, load(subject, j) - peak, 0.0)
            store(subject, j, exp(centred))
            if keep_logs:
                store(subject, n * k + j, centred)
    return (invalid == 0.0) & (seen > 0.0), offset


@inlined
def dot(left: Array, step: int, right: Array, count: int) -> Lanes:
    total = splat(0.0)
    for index in range(count):
        total = fma(load(left, index * step), load(right, index), total)
    return total


@helper
def log_mixture(n: int, k: int, subjects: Array, weights: Array) -> Lanes:
    """The log evidence of all subjects for the given weights of the models."""
    total = splat(0.0)
    for i in range(n):
        mixed = dot(rows_from(subjects, LIKELIHOOD * n + i * k), 1, weights, k)
        total = fma(load(subjects, PRESENT * n + i), log(mixed), total)
    return total
