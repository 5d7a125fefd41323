"""Random-effects selection by variational Bayes (Soch and Allefeld, 2016, eq. 30).

The unknowns are the ``counts = alpha - alpha0``. With every ``alpha0 >= 1/2`` the free energy is
strictly concave, so there is one fixed point and Newton's method may head for it at once. Otherwise
there may be several: eq. 30 picks the way, and Newton only finishes a short step to a point that
attracts. That step also measures the remaining error, which a step of eq. 30 does not.
"""

from __future__ import annotations

import math

from .._runtime.arguments import Numbers, results
from .._runtime.compile import compact_job, helper, inlined, job
from .._runtime.public import public
from .._runtime.queue import STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at, read_row, source_in_place, source_of, write_row
from .._runtime.threads import ran_on_threads
from .._vector import Array, Lanes, Mask
from .._vector.lanemath import digamma_trigamma, exp, log_rising
from .._vector.lanes import LANES, any_lane, fma, invert, lane, larger, magnitude, splat, where
from .._vector.panels import (
    fill_nan,
    flat_copy,
    keep_alive,
    load,
    load_number,
    new_indices,
    new_numbers,
    new_panel,
    rows_from,
    store,
)
from .._vector.products import clear
from ..dirichlet import (
    DEFAULT_TOLERANCE,
    adaptive_exceedance,
    adaptive_rows,
    exceedance_on_grid,
    new_grid,
)
from .shared import (
    BLOCK_OF_EVIDENCE,
    BLOCK_OF_RESULTS,
    BLOCKS,
    HEAD,
    LIKELIHOOD,
    PRESENT,
    PRIOR,
    SCALE,
    SCRATCH,
    dot,
    log_mixture,
    read_evidence,
    read_prior,
    smallest,
    subject_rows,
    write_results,
)

_MAX_ITERATIONS = 200_000
_PLAIN_START = 2  # steps of eq. 30 before the first of Newton's
# After this many Newton steps, only short ones are taken.
_UNCHECKED_STEPS = 60
# With more models, a step is solved by conjugate gradients where it can be, to this share.
_FEW_MODELS = 16
_SOLVED = 3e-3
# The Newton matrix grows with the square of the models; past this many, it is not built.
_MOST_NEWTON_MODELS = 1024
# Newton's method squares its error, so this last step leaves far less than 1e-8.
_LAST_STEP = 3e-7
# Below this prior, exp(digamma) may underflow, and each iteration exponentiates anew.
_TINY_PRIOR = 0.01

# Blocks of k rows in ``models``; the Newton matrix, or four more blocks, follow them.
_COUNTS, _UPDATED, _DIGAMMA, _TRIGAMMA, _WEIGHT, _STEP, _MATRIX = range(7)


@inlined
def _needs_logs(alpha0: Array) -> bool:
    return smallest(alpha0) < _TINY_PRIOR


@inlined
def _model_rows(k: int) -> int:
    """Count the rows of the ``models`` panel of ``_solve``."""
    return (_MATRIX + 4) * k + (k * (k + 1) // 2 if k <= _MOST_NEWTON_MODELS else 0)


@helper
def _absorb_weights(n: int, k: int, subjects: Array, models: Array) -> Lanes:
    """Fold ``exp(digamma)`` into the likelihoods; return the log of the scale removed."""
    top = splat(-math.inf)
    for j in range(k):
        top = larger(load(models, _DIGAMMA * k + j), top)
        store(models, _WEIGHT * k + j, 1.0)
    removed = splat(0.0)
    for i in range(n):
        subject = rows_from(subjects, LIKELIHOOD * n + i * k)
        peak = splat(-math.inf)
        for j in range(k):
            store(subject, j, load(subject, n * k + j) + (load(models, _DIGAMMA * k + j) - top))
            peak = larger(load(subject, j), peak)
        for j in range(k):
            store(subject, j, exp(load(subject, j) - peak))
        removed = fma(load(subjects, PRESENT * n + i), peak + top, removed)
    return removed


@helper
def _weigh(n: int, alpha0: Array, subjects: Array, models: Array) -> Lanes:
    """Store each model's weight ``exp(digamma(alpha))``; return the log of any scale removed."""
    k = len(alpha0)
    for j in range(k):
        digamma, trigamma = digamma_trigamma(load(models, _COUNTS * k + j) + alpha0[j])
        store(models, _DIGAMMA * k + j, digamma)
        store(models, _TRIGAMMA * k + j, trigamma)
        store(models, _WEIGHT * k + j, exp(digamma))
    if _needs_logs(alpha0):
        return _absorb_weights(n, k, subjects, models)
    return splat(0.0)


@helper
def _iterate(n: int, k: int, subjects: Array, models: Array) -> None:
    """Take one step of eq. 30, into ``_UPDATED``."""
    likelihood = rows_from(subjects, LIKELIHOOD * n)
    weights = rows_from(models, _WEIGHT * k)
    scales = rows_from(subjects, SCALE * n)
    updated = rows_from(models, _UPDATED * k)
    clear(updated, 0, k)
    for i in range(n):
        subject = rows_from(likelihood, i * k)
        scale = load(subjects, PRESENT * n + i) / dot(subject, 1, weights, k)
        store(scales, i, scale)
        for j in range(k):
            store(updated, j, fma(load(subject, j), scale, load(updated, j)))
    for j in range(k):
        store(updated, j, load(updated, j) * load(weights, j))


@helper
def _newton_step(n: int, k: int, subjects: Array, models: Array) -> Mask:
    """Fill ``_STEP``; return the lanes where the matrix is positive definite.

    The matrix is ``G'G + diag(1 / trigamma - counts)`` for the attributions ``G``. It
    is factorised as ``L D L'`` row by row, with ``1 / D`` on the diagonal.
    """
    likelihood = rows_from(subjects, LIKELIHOOD * n)
    weights = rows_from(models, _WEIGHT * k)
    scratch = rows_from(subjects, SCRATCH * n)
    step = rows_from(models, _STEP * k)
    matrix = rows_from(models, _MATRIX * k)
    definite = splat(0.0) == 0.0
    for j in range(k):
        row = rows_from(matrix, j * (j + 1) // 2)
        counts = load(models, _COUNTS * k + j)
        for i in range(n):
            scale = load(subjects, SCALE * n + i)
            store(scratch, i, load(likelihood, i * k + j) * load(weights, j) * scale * scale)
        for other in range(j + 1):
            entry = dot(rows_from(likelihood, other), k, scratch, n) * load(weights, other)
            if other < j:
                entry -= dot(row, 1, rows_from(matrix, other * (other + 1) // 2), other)
            store(row, other, entry)
        pivot = load(row, j) + (1.0 / load(models, _TRIGAMMA * k + j) - counts)
        for other in range(j):
            multiple = load(row, other) * load(matrix, other * (other + 3) // 2)
            pivot -= multiple * load(row, other)
            store(row, other, multiple)
        definite &= pivot > 0.0
        store(row, j, 1.0 / pivot)
        store(step, j, load(models, _UPDATED * k + j) - counts - dot(row, 1, step, j))
    for j in range(k - 1, -1, -1):
        value = load(step, j) * load(matrix, j * (j + 3) // 2)
        for later in range(j + 1, k):
            value -= load(matrix, later * (later + 1) // 2 + j) * load(step, later)
        store(step, j, value)
    for j in range(k):
        store(step, j, load(step, j) / load(models, _TRIGAMMA * k + j))
    return definite


@helper
def _times_matrix(
    n: int, k: int, subjects: Array, models: Array, vector: Array, out: Array
) -> None:
    """Multiply ``vector`` by the matrix of ``_newton_step``. ``out`` has room for ``2 k`` rows."""
    weights = rows_from(models, _WEIGHT * k)
    weighted = rows_from(out, k)
    for j in range(k):
        store(weighted, j, load(weights, j) * load(vector, j))
        store(out, j, 0.0)
    for i in range(n):
        subject = rows_from(subjects, LIKELIHOOD * n + i * k)
        scale = load(subjects, SCALE * n + i)
        along = dot(subject, 1, weighted, k) * scale * scale
        for j in range(k):
            store(out, j, fma(load(subject, j), along, load(out, j)))
    for j in range(k):
        diagonal = load(models, _TRIGAMMA * k + j) - load(models, _COUNTS * k + j)
        store(out, j, fma(diagonal, load(vector, j), load(out, j) * load(weights, j)))


@helper
def _gradient_step(n: int, k: int, subjects: Array, models: Array, active: Mask) -> Mask:
    """Find Newton's step by conjugate gradients, which need the matrix to be positive definite."""
    step = rows_from(models, _STEP * k)
    residual = rows_from(models, _MATRIX * k)
    direction = rows_from(residual, k)
    product = rows_from(residual, 2 * k)
    for j in range(k):
        store(step, j, 0.0)
        store(direction, j, 0.0)
        store(residual, j, load(models, _UPDATED * k + j) - load(models, _COUNTS * k + j))
        store(models, _TRIGAMMA * k + j, 1.0 / load(models, _TRIGAMMA * k + j))
    size = dot(residual, 1, residual, k)
    conjugacy = splat(0.0)
    enough = size * _SOLVED**2
    open_lanes = active & (size > 0.0)
    for _ in range(2 * k):
        if not any_lane(open_lanes):
            break
        for j in range(k):
            store(direction, j, fma(conjugacy, load(direction, j), load(residual, j)))
        _times_matrix(n, k, subjects, models, direction, product)
        length = where(open_lanes, size / dot(direction, 1, product, k), 0.0)
        for j in range(k):
            store(step, j, fma(length, load(direction, j), load(step, j)))
            store(residual, j, load(residual, j) - length * load(product, j))
        before = size
        size = dot(residual, 1, residual, k)
        open_lanes &= size > enough
        conjugacy = where(open_lanes, size / before, 0.0)
    for j in range(k):
        store(step, j, load(step, j) * load(models, _TRIGAMMA * k + j))
    return invert(open_lanes)


@helper
def _solve(n: int, alpha0: Array, usable: Mask, subjects: Array, models: Array) -> Mask:
    """Fill ``_COUNTS``, with NaN in unusable lanes; return the lanes that converged."""
    k = len(alpha0)
    concave = smallest(alpha0) >= 0.5
    # A Newton step costs about this many plain ones, which matters with many models.
    by_gradients = concave and k > _FEW_MODELS
    period = 1 if k <= _FEW_MODELS or by_gradients else k // 4 + k * k // (12 * n)
    for j in range(k):
        store(models, _COUNTS * k + j, 0.0)
    active = usable
    tried = 0
    for iteration in range(_MAX_ITERATIONS):
        _weigh(n, alpha0, subjects, models)
        _iterate(n, k, subjects, models)
        newton = settled = splat(0.0) == 1.0
        newton_is_due = iteration >= _PLAIN_START and (iteration + 1) % period == 0
        newton_is_due &= k <= _MOST_NEWTON_MODELS or by_gradients
        if newton_is_due and (concave or iteration % 4 == 3 or period > 1):
            if by_gradients:
                newton = _gradient_step(n, k, subjects, models, active)
            else:
                newton = _newton_step(n, k, subjects, models)
            settled = newton
            tried = tried + 1
            for j in range(k):
                size = magnitude(load(models, _STEP * k + j))
                settled &= size <= _LAST_STEP
                if not concave or tried > _UNCHECKED_STEPS:
                    newton &= size <= 0.01 * (load(models, _COUNTS * k + j) + alpha0[j])
            settled &= newton
        stationary = active
        for j in range(k):
            counts = load(models, _COUNTS * k + j)
            plain = load(models, _UPDATED * k + j)
            stationary &= magnitude(plain - counts) <= 1e-14 * (counts + 1.0)
            by_newton = larger(counts + load(models, _STEP * k + j), 0.1 * plain)
            store(models, _COUNTS * k + j, where(active, where(newton, by_newton, plain), counts))
        active &= invert(settled | stationary)
        if not any_lane(active):
            break
    for j in range(k):
        store(models, _COUNTS * k + j, where(usable, load(models, _COUNTS * k + j), math.nan))
    return usable & invert(active)


@helper
def _free_energy(n: int, alpha0: Array, subjects: Array, models: Array) -> Lanes:
    """Return the variational bound at the solution, on the scale of ``log_mixture``."""
    k = len(alpha0)
    total = _weigh(n, alpha0, subjects, models)
    total += log_mixture(n, k, subjects, rows_from(models, _WEIGHT * k))
    prior_sum = present = splat(0.0)
    for j in range(k):
        counts = load(models, _COUNTS * k + j)
        total += log_rising(splat(alpha0[j]), counts) - counts * load(models, _DIGAMMA * k + j)
        prior_sum += alpha0[j]
        present += counts
    return total - log_rising(prior_sum, present)


@compact_job
def variational_job(
    queue: Array,
    source: Array,
    n: int,
    alpha0: Array,
    family_of: Array,
    shares: Array,
    omit: bool,
    out: Array,
) -> None:
    """Solve eq. 30 of Soch and Allefeld (2016) in each voxel, and write its results:

        alpha = alpha0 + sum_i softmax(lme[i] + digamma(alpha))

    ``shares`` are the models' frequencies under the null hypothesis. Its twin is
    ``reference.group.rfx``.
    """
    if ran_on_threads(queue):
        return
    k = len(alpha0)
    stop = queue[STOP]
    logs = _needs_logs(alpha0)
    families = (len(out) - HEAD - k) // BLOCKS
    aim = new_indices(AIM_FIELDS)
    alpha = new_panel(families)
    null = new_panel(k)
    subjects = new_panel(subject_rows(n, k, logs))
    models = new_panel(_model_rows(k))
    work = new_grid(families)
    for j in range(k):
        store(null, j, shares[j])
    for start in claimed(queue, LANES):
        aim_at(source, start, stop, aim)
        usable, offset = read_evidence(source, aim, n, k, omit, logs, subjects)
        null_evidence = log_mixture(n, k, subjects, null)
        converged = _solve(n, alpha0, usable, subjects, models)
        evidences = _free_energy(n, alpha0, subjects, models), null_evidence, offset
        clear(alpha, 0, families)
        for j in range(k):
            posterior = load(models, j) + alpha0[j]
            write_row(out, HEAD + BLOCKS * families + j, start, stop, posterior)
            store(alpha, family_of[j], load(alpha, family_of[j]) + posterior)
        masks = usable, converged, exceedance_on_grid(alpha, families, work)
        write_results(alpha, work, families, masks, evidences, start, stop, out)


@job
def attribution_job(
    queue: Array, source: Array, alpha: Array, n: int, k: int, family_of: Array, out: Array
) -> None:
    """Compute each subject's ``softmax(lme[i] + digamma(alpha))`` (eq. 30), summed over families.

    Its twin is ``reference.group.rfx``.
    """
    if ran_on_threads(queue):
        return
    families = len(out) // n
    stop = queue[STOP]
    aim = new_indices(AIM_FIELDS)
    digammas = new_panel(k)
    scores = new_panel(k)
    sums = new_panel(families)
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


@public(lme=Numbers("subjects, models"), alpha0=PRIOR, out=results("models"))
def rfx_alpha(lme: Array, alpha0: Array | float, out: Array) -> bool:
    """Fill ``out`` with the variational ``alpha`` of one ``(subjects, models)`` table.

    ``alpha0`` is one number, or one for each model.
    Returns whether it converged. Wrong lengths, an ``alpha0`` outside
    ``[1e-10, 1e9]`` and missing evidence give False, with NaN in ``out``.

    See Also
    --------
    rfx_block, fastbms.group.rfx

    Notes
    -----
    It solves ``alpha = alpha0 + sum_i softmax(lme[i] + digamma(alpha))``, eq. 30 of Soch and
    Allefeld (2016). Its twin is ``reference.group.rfx``.
    """
    n, k = lme.shape
    prior, is_prior = read_prior(alpha0, k)
    valid = n > 0 and len(out) == k and is_prior
    logs = _needs_logs(prior)
    if not valid:
        for j in range(len(out)):
            out[j] = math.nan
        return False
    values = flat_copy(lme)
    aim = new_indices(AIM_FIELDS)
    subjects = new_panel(subject_rows(n, k, logs))
    models = new_panel(_model_rows(k))
    source = source_of(values, 1, k)
    aim_at(source, 0, 1, aim)
    omit = not valid  # False, but no literal, for which Numba would compile the helper again
    usable, _ = read_evidence(source, aim, n, k, omit, logs, subjects)
    keep_alive(values)
    converged = _solve(n, prior, usable, subjects, models)
    for j in range(k):
        out[j] = lane(load(models, j), 0) + prior[j]
    return bool(any_lane(converged))


@public(lme=BLOCK_OF_EVIDENCE, alpha0=PRIOR, alpha=BLOCK_OF_RESULTS, exceedance=BLOCK_OF_RESULTS)
def rfx_block(lme: Array, alpha0: Array | float, alpha: Array, exceedance: Array) -> bool:
    """Variational selection in each voxel of ``lme``, which is ``(subjects, models, v)``.

    Fills ``alpha`` and ``exceedance``, both ``(models, v)``, with the numbers of
    ``fastbms.group.rfx``. All arrays may have any strides. Returns whether every voxel
    converged. Missing evidence gives NaN in its voxel; wrong shapes, or an ``alpha0``
    outside ``[1e-10, 1e9]``, give NaN throughout.

    The variational exceedance is overconfident: prefer `rfx_posterior_block`.

    Parameters
    ----------
    lme : ndarray, shape (subjects, models, v)
    alpha0 : float or ndarray, shape (models,)
    alpha, exceedance : ndarray of float64, shape (models, v)

    See Also
    --------
    rfx_posterior_block, rfx_alpha, fastbms.group.rfx

    Notes
    -----
    It solves ``alpha = alpha0 + sum_i softmax(lme[i] + digamma(alpha))``, eq. 30 of Soch and
    Allefeld (2016), and integrates their eq. 27. Its twin is ``reference.group.rfx``.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> alpha, exceedance = np.empty((2, 5)), np.empty((2, 5))
    >>> fb.kernels.rfx_block(np.zeros((8, 2, 5)), np.ones(2), alpha, exceedance)
    True
    """
    n, k, count = lme.shape
    prior, is_prior = read_prior(alpha0, k)
    if not (n > 0 and alpha.shape == exceedance.shape == (k, count) and is_prior):
        fill_nan(alpha)
        fill_nan(exceedance)
        return False
    source = source_in_place(lme, lme.strides[0])
    aim = new_indices(AIM_FIELDS)
    logs = _needs_logs(prior)
    subjects = new_panel(subject_rows(n, k, logs))
    models = new_panel(_model_rows(k))
    grid = new_grid(k)
    work = new_panel(adaptive_rows(k))
    shapes = new_numbers(k)
    result = new_numbers(k)
    valid = True
    for start in range(0, count, LANES):
        aim_at(source, start, count, aim)
        usable, _ = read_evidence(source, aim, n, k, omit=False, keep_logs=logs, subjects=subjects)
        valid &= not any_lane(invert(_solve(n, prior, usable, subjects, models)))
        for j in range(k):
            store(models, j, load(models, j) + prior[j])
        finished = where(exceedance_on_grid(models, k, grid), 1.0, 0.0)
        for index in range(min(LANES, count - start)):
            for j in range(k):
                shapes[j] = load_number(models, j * LANES + index)
                result[j] = load_number(grid, j * LANES + index)
            if not lane(finished, index):
                valid &= adaptive_exceedance(shapes, k, DEFAULT_TOLERANCE, work, result)
            for j in range(k):
                alpha[j, start + index], exceedance[j, start + index] = shapes[j], result[j]
    keep_alive(lme)
    return valid
