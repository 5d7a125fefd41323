"""What all methods of selection share: how they read the evidence, and the rows that they write.

Throughout this package, there are ``n`` subjects and ``k`` models, and ``L_ij`` is the likelihood
``exp(lme[i, j])`` of subject ``i`` under model ``j``. Equations are those of Soch and Allefeld
(2016).
"""

import math

import numpy as np

from .._runtime.arguments import Numbers, results
from .._runtime.compile import allocating, helper, inlined, job
from .._runtime.queue import claimed
from .._runtime.source import read_row, write_row
from .._runtime.threads import ran_on_threads
from .._vector import Array, Lanes, Mask
from .._vector.lanemath import exp, log
from .._vector.lanes import fma, larger, magnitude, splat, where
from .._vector.panels import flat_copy, load, new_numbers, new_panel, rows_from, store
from ..dirichlet import DEFAULT_TOLERANCE, adaptive_exceedance, adaptive_rows, write_frequencies

# Blocks of n rows in ``subjects``: 1 where a subject is present, and two for a method's own use.
# The n k likelihoods follow, then perhaps their logs.
PRESENT, SCALE, SCRATCH, LIKELIHOOD = range(4)

SMALLEST_PRIOR, LARGEST_PRIOR = 1e-10, 1e9
# The output starts with these rows.
RISK, STATUS, LOG_EVIDENCE, HEAD = range(4)
# These blocks follow, with a row for each family. Variational Bayes adds each model's own alpha.
ALPHA, EXPECTED, LIKELIEST, EXCEEDANCE, PROTECTED, BLOCKS = range(6)
# UNFINISHED is added to the status of a voxel that needs ``finish_job``.
CONVERGED, UNCONVERGED, NO_DATA, UNFINISHED = range(4)

# What the public kernels expect.
PRIOR = Numbers("models", or_list=True, or_number=True)
BLOCK_OF_EVIDENCE = Numbers("subjects, models, voxels", in_place=True)
BLOCK_OF_RESULTS = results("models, voxels")


@allocating
def read_prior(alpha0: Array | float, k: int) -> tuple[Array, bool]:
    """Return each model's prior, from one number or from ``k``, and whether they are valid."""
    given = np.asarray(alpha0)
    prior = flat_copy(given)
    if given.ndim == 0:
        shared = prior[0]
        prior = new_numbers(k)
        for model in range(k):
            prior[model] = shared
    valid = k > 0 and len(prior) == k
    for value in prior:
        valid = valid and SMALLEST_PRIOR <= value <= LARGEST_PRIOR
    return prior, valid


@helper
def smallest(alpha0: Array) -> float:
    least = math.inf
    for value in alpha0:
        least = value if value < least else least
    return least


@inlined
def subject_rows(n: int, k: int, keep_logs: bool) -> int:
    """Count the rows of the ``subjects`` panel that ``read_evidence`` fills."""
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
        peak = splat(-math.inf)
        present = splat(1.0)
        for j in range(k):
            value = read_row(source, aim, i, j)
            store(subject, j, value)
            peak = larger(value, peak)
            present = where(value == value, present, 0.0)
        good = (present == 1.0) & (magnitude(peak) < math.inf)
        invalid += where(good, 0.0, present if omit else splat(1.0))
        seen = seen + present
        offset = offset + where(good, peak, 0.0)
        store(subjects, PRESENT * n + i, where(good, 1.0, 0.0))
        for j in range(k):
            centred = where(good, load(subject, j) - peak, 0.0)
            store(subject, j, exp(centred))
            if keep_logs:
                store(subject, n * k + j, centred)
    return (invalid == 0.0) & (seen > 0.0), offset


@inlined
def dot(left: Array, step: int, right: Array, count: int) -> Lanes:
    """Sum the products of every ``step``-th row of ``left`` with the rows of ``right``."""
    total = splat(0.0)
    for index in range(count):
        total = fma(load(left, index * step), load(right, index), total)
    return total


@helper
def log_mixture(n: int, k: int, subjects: Array, weights: Array) -> Lanes:
    """Return ``sum_i log sum_j L_ij weights_j``, the log evidence for fixed frequencies."""
    total = splat(0.0)
    for i in range(n):
        mixed = dot(rows_from(subjects, LIKELIHOOD * n + i * k), 1, weights, k)
        total = fma(load(subjects, PRESENT * n + i), log(mixed), total)
    return total


@helper
def write_results(
    alpha: Array,
    exceeding: Array,
    families: int,
    masks: tuple[Mask, Mask, Mask],
    evidences: tuple[Lanes, Lanes, Lanes],
    start: int,
    stop: int,
    out: Array,
) -> None:
    """Write one panel's results, with the omnibus risk of Rigoux et al. (2014).

        risk      = 1 / (1 + exp(evidence - null))
        protected = (1 - risk) exceedance + risk / families

    ``masks`` are the lanes that are usable, have converged, and have their ``exceeding``.
    ``evidences`` are the log evidence, that of the null, and an offset that both lack.
    """
    usable, converged, finished = masks
    evidence, null, offset = evidences
    evidence = where(usable, evidence, math.nan)
    risk = where(evidence - null > 700.0, 0.0, 1.0 / (1.0 + exp(evidence - null)))
    status = where(converged, CONVERGED, UNCONVERGED) + where(finished, 0.0, UNFINISHED)
    head = risk, where(usable, status, NO_DATA), evidence + offset
    for row in range(HEAD):
        write_row(out, row, start, stop, head[row])
    for family in range(families):
        probability = where(usable, load(exceeding, family), math.nan)
        protected = fma(1.0 - risk, probability, risk / families)
        write_row(out, HEAD + ALPHA * families + family, start, stop, load(alpha, family))
        write_row(out, HEAD + EXCEEDANCE * families + family, start, stop, probability)
        write_row(out, HEAD + PROTECTED * families + family, start, stop, protected)
    for block in range(EXPECTED, LIKELIEST + 1):
        subtracted = 1.0 if block == LIKELIEST else 0.0
        write_frequencies(alpha, families, subtracted, out, HEAD + block * families, start, stop)


@job
def finish_job(queue: Array, families: int, out: Array) -> None:
    """Finish the voxels that the grid could not take, by adaptive integration of eq. 27:

        exceedance_j = integral of  gamma_pdf(x; alpha_j) prod_{i != j} gamma_cdf(x; alpha_i) dx

    Its twin is ``reference.dirichlet.exceedance``.
    """
    if ran_on_threads(queue):
        return
    alpha = new_numbers(families)
    result = new_numbers(families)
    work = new_panel(adaptive_rows(families))
    for voxel in claimed(queue, 1):
        if out[STATUS, voxel] < UNFINISHED:
            continue
        for family in range(families):
            alpha[family] = out[HEAD + ALPHA * families + family, voxel]
        converged = adaptive_exceedance(alpha, families, DEFAULT_TOLERANCE, work, result)
        risk = out[RISK, voxel]
        out[STATUS, voxel] = out[STATUS, voxel] - UNFINISHED if converged else UNCONVERGED
        for family in range(families):
            out[HEAD + EXCEEDANCE * families + family, voxel] = result[family]
            protected = (1.0 - risk) * result[family] + risk / families
            out[HEAD + PROTECTED * families + family, voxel] = protected
