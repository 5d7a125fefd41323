"""Random-effects selection by variational Bayes in each voxel."""

import math

from .._runtime.compile import helper, job, kernel
from .._runtime.queue import STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at, read_row, source_of, write_row
from .._runtime.threads import ran_on_threads
from .._vector.lanemath import digamma_trigamma, exp
from .._vector.lanes import LANES, Array, any_lane, lane, larger, load, splat, store, where
from .._vector.memory import (
    flat_copy,
    keep_alive,
    new_indices,
    new_numbers,
    new_panel,
    require_floats,
)
from .._vector.products import clear
from ..dirichlet.exceedance import DEFAULT_TOLERANCE, exceedance_rows
from ..dirichlet.voxelwise import write_exceedance, write_frequencies
from .variational import (
    free_energy,
    log_mixture,
    model_rows,
    read_evidence,
    solve,
    subject_rows,
)

SMALLEST_PRIOR, LARGEST_PRIOR = 1e-10, 1e9
# The output has these blocks of one row per family, then the omnibus risk, then the
# status, then each model's own alpha.
ALPHA, EXPECTED, LIKELIEST, EXCEEDANCE, PROTECTED, BLOCKS = range(6)
CONVERGED, UNCONVERGED, NO_DATA = range(3)


@helper
def _protect(out: Array, families: int, start: int, stop: int) -> None:
    for voxel in range(start, start + LANES if start + LANES < stop else stop):
        risk = out[BLOCKS * families, voxel]
        for family in range(families):
            exceeds = out[EXCEEDANCE * families + family, voxel]
            out[PROTECTED * families + family, voxel] = (1.0 - risk) * exceeds + risk / families
        if math.isnan(out[EXCEEDANCE * families, voxel]) and not math.isnan(risk):
            out[BLOCKS * families + 1, voxel] = UNCONVERGED


@job
def rfx_job(
    queue: Array,
    source: Array,
    n: int,
    alpha0: Array,
    family_of: Array,
    shares: Array,
    omit: bool,
    out: Array,
) -> None:
    """``shares`` are the models' frequencies under the null hypothesis."""
    if ran_on_threads(queue):
        return
    k, stop = len(alpha0), queue[STOP]
    families = (len(out) - 2 - k) // BLOCKS
    aim, alpha, null = new_indices(AIM_FIELDS), new_panel(families), new_panel(k)
    subjects, models = new_panel(subject_rows(n, alpha0)), new_panel(model_rows(k))
    numbers, work = new_numbers(2 * families), new_panel(exceedance_rows(families))
    for j in range(k):
        store(null, j, shares[j])
    for start in claimed(queue, LANES):
        aim_at(source, start, stop, aim)
        usable = read_evidence(source, aim, n, alpha0, omit, subjects)
        null_evidence = log_mixture(n, k, subjects, null)
        converged = solve(n, alpha0, usable, subjects, models)
        lead = free_energy(n, alpha0, subjects, models) - null_evidence
        risk = where(lead > 700.0, 0.0, 1.0 / (1.0 + exp(lead)))
        status = where(converged, CONVERGED, where(usable, UNCONVERGED, NO_DATA))
        write_row(out, BLOCKS * families, start, stop, risk)
        write_row(out, BLOCKS * families + 1, start, stop, status)
        clear(alpha, 0, families)
        for j in range(k):
            own = load(models, j) + alpha0[j]
            write_row(out, BLOCKS * families + 2 + j, start, stop, own)
            store(alpha, family_of[j], load(alpha, family_of[j]) + own)
        for family in range(families):
            write_row(out, ALPHA * families + family, start, stop, load(alpha, family))
        for less, block in (0.0, EXPECTED), (1.0, LIKELIEST):
            write_frequencies(alpha, families, less, out, block * families, start, stop)
        row = EXCEEDANCE * families
        write_exceedance(alpha, families, DEFAULT_TOLERANCE, numbers, work, out, row, start, stop)
        _protect(out, families, start, stop)


@job
def attribution_job(
    queue: Array, source: Array, alpha: Array, n: int, k: int, family_of: Array, out: Array
) -> None:
    """Each subject's posterior over the families, given each model's ``alpha``."""
    if ran_on_threads(queue):
        return
    families, stop = len(out) // n, queue[STOP]
    aim, digammas = new_indices(AIM_FIELDS), new_panel(k)
    scores, sums = new_panel(k), new_panel(families)
    for start in claimed(queue, LANES):
        aim_at(alpha, start, stop, aim)
        for j in range(k):
            store(digammas, j, digamma_trigamma(read_row(alpha, aim, 0, j))[0])
        aim_at(source, start, stop, aim)
        for i in range(n):
            best = peak = splat(-math.inf)
            for j in range(k):
                store(scores, j, read_row(source, aim, i, j))
                best = larger(load(scores, j), best)
            for j in range(k):
                store(scores, j, load(scores, j) - best + load(digammas, j))
                peak = larger(load(scores, j), peak)
            clear(sums, 0, families)
            total = splat(0.0)
            for j in range(k):
                weight = exp(load(scores, j) - peak)
                store(sums, family_of[j], load(sums, family_of[j]) + weight)
                total += weight
            for family in range(families):
                write_row(out, i * families + family, start, stop, load(sums, family) / total)


@kernel
def rfx_alpha(lme: Array, alpha0: Array, out: Array) -> bool:
    """Fill ``out`` with the variational ``alpha`` of one ``(subjects, models)`` table.

    Returns whether it converged. Wrong lengths, an ``alpha0`` outside
    ``[1e-10, 1e9]`` and missing evidence give False, with NaN in ``out``.
    """
    require_floats(out)
    n, k = lme.shape
    prior, valid = flat_copy(alpha0), n > 0 and k > 0 and alpha0.size == k and len(out) == k
    for value in prior:
        valid = valid and SMALLEST_PRIOR <= value <= LARGEST_PRIOR
    if not valid:
        for j in range(len(out)):
            out[j] = math.nan
        return False
    values, aim = flat_copy(lme), new_indices(AIM_FIELDS)
    subjects, models = new_panel(subject_rows(n, prior)), new_panel(model_rows(k))
    source = source_of(values, 1, k)
    aim_at(source, 0, 1, aim)
    usable = read_evidence(source, aim, n, prior, not valid, subjects)
    keep_alive(values)
    converged = solve(n, prior, usable, subjects, models)
    for j in range(k):
        out[j] = lane(load(models, j), 0) + prior[j]
    return bool(any_lane(converged))
