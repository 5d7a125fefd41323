"""Random-effects selection as ``rfx(method="auto")`` does it, for use in other Numba code."""

from __future__ import annotations

import math

from .._runtime.compile import allocating, helper
from .._runtime.public import public
from .._runtime.queue import queue_of
from .._runtime.source import ADDRESS, VOXEL_STRIDE, source_in_place
from .._vector import Array
from .._vector.lanes import LANES, lane, where
from .._vector.panels import fill_nan, keep_alive, new_indices, new_numbers, new_panel
from ..dirichlet import (
    GRID_TOLERANCE,
    adaptive_exceedance,
    adaptive_rows,
    exceedance_on_grid,
    new_grid,
)
from .exact import Mixture, exact_job
from .mixture import AUTO_WORK, LEAST_EP_PRIOR, exact_size, list_components
from .propagation import propagation_job
from .shared import (
    BLOCK_OF_EVIDENCE,
    BLOCK_OF_RESULTS,
    BLOCKS,
    CONVERGED,
    EXCEEDANCE,
    EXPECTED,
    HEAD,
    PRIOR,
    PROTECTED,
    STATUS,
    finish_job,
    read_prior,
    smallest,
)

# Voxels whose results are held at a time.
_TILE = 1024


@helper
def _sort_falling(counts: Array, order: Array) -> None:
    """Fill ``order`` with the models, from the largest count to the smallest."""
    for model in range(len(counts)):
        place = model
        while place > 0 and counts[order[place - 1]] < counts[model]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = model


@helper
def _component_of(counts: Array, order: Array, sequences: Array) -> int:
    """Return the number of the component whose counts are ``counts[order]``."""
    number = 1
    tail_sum = 0
    for length in range(1, len(counts)):
        tail_sum += counts[order[len(counts) - 1 - length]]
        number += sequences[length, tail_sum - 1] if tail_sum else 0
    return number


@allocating
def _integrate(counts: Array, prior: Array, listed: Array, summaries: Array) -> None:
    """Fill in the exceedance probabilities of the ``listed`` components."""
    k = len(prior)
    alpha = new_panel(k)
    grid = new_grid(k)
    work = new_panel(adaptive_rows(k))
    shapes = new_numbers(k)
    for start in range(0, len(listed), LANES):
        for index in range(LANES):
            at = listed[min(start + index, len(listed) - 1)]
            for j in range(k):
                alpha[j * LANES + index] = prior[j] + counts[at, j]
        finished = where(exceedance_on_grid(alpha, k, grid), 1.0, 0.0)
        for index in range(min(LANES, len(listed) - start)):
            found = summaries[listed[start + index]][k:]
            for j in range(k):
                shapes[j] = alpha[j * LANES + index]
                found[j] = grid[j * LANES + index]
            if not lane(finished, index):
                adaptive_exceedance(shapes, k, GRID_TOLERANCE, work, found)


@allocating
def _mixture(n: int, prior: Array, in_logs: bool) -> Mixture:
    """Tabulate the exact posterior's components, as ``group._methods`` does for ``rfx``.

    Each call must do that anew. Under a prior that is the same for all models, only counts in
    falling order are integrated, since the others are these in another order.
    """
    k = len(prior)
    ends, fewer, more, weights, counts, sequences = list_components(n, prior)
    size = ends[n]
    is_symmetric = True
    for value in prior:
        is_symmetric &= value == prior[0]
    summaries = new_numbers(size * 2 * k).reshape(size, 2 * k)
    listed = new_indices(size)
    count = 0
    for at in range(1, size):
        weights[at] = weights[at] if in_logs else math.exp(weights[at])
        is_falling = True
        for j in range(k):
            summaries[at, j] = counts[at, j]
            is_falling &= j == 0 or counts[at, j] <= counts[at, j - 1]
        if is_falling or not is_symmetric:
            listed[count] = at
            count += 1
    _integrate(counts, prior, listed[:count], summaries)
    order = new_indices(k)
    for at in range(1, size if is_symmetric else 1):
        _sort_falling(counts[at], order)
        falling = _component_of(counts[at], order, sequences)
        for j in range(k):
            summaries[at, k + order[j]] = summaries[falling, k + j]
    return Mixture(ends, fewer, more, weights, in_logs, counts, summaries)


@allocating
def _select(
    source: Array, n: int, prior: Array, mixture: Mixture, is_exact: bool, count: int
) -> Array:
    """Return the rows that ``shared`` lays out, for the source's first ``count`` voxels."""
    k = len(prior)
    out = new_numbers((HEAD + BLOCKS * k) * count).reshape(HEAD + BLOCKS * k, count)
    shares = new_numbers(k)
    family_of = new_indices(k)
    for model in range(k):
        shares[model] = 1.0 / k
        family_of[model] = model
    queue = queue_of(count, _TILE)
    omit = count < 0  # False, but no literal, for which Numba would compile the jobs again
    if is_exact:
        exact_job(queue, source, mixture, prior, shares, omit, out, out[:0])
    else:
        propagation_job(queue, source, n, prior, family_of, shares, omit, out, out[:0])
        finish_job(queue_of(count, _TILE), k, out)
    return out


@public(
    lme=BLOCK_OF_EVIDENCE,
    alpha0=PRIOR,
    frequency=BLOCK_OF_RESULTS,
    exceedance=BLOCK_OF_RESULTS,
    protected=BLOCK_OF_RESULTS,
)
def rfx_posterior_block(
    lme: Array, alpha0: Array | float, frequency: Array, exceedance: Array, protected: Array
) -> bool:
    """Random-effects selection in each voxel of ``lme``, as ``rfx(method="auto")`` does it.

    That is the exact posterior where it is quick, and otherwise expectation propagation.

    Parameters
    ----------
    lme : ndarray, shape (subjects, models, v)
    alpha0 : float or ndarray, shape (models,)
        The Dirichlet prior, from 1e-10 to 1e9; usually 1. It must be at least 0.5 where there are
        too many subjects and models for the exact posterior, such as 22 and 9.
    frequency, exceedance, protected : ndarray of float64, shape (models, v)
        These get what ``rfx`` calls ``expected_frequency``, ``exceedance`` and
        ``protected_exceedance``.

    Returns
    -------
    bool
        Whether every voxel converged. Missing evidence gives False, and NaN in its voxel alone.
        Wrong shapes, and an ``alpha0`` out of range, give NaN throughout.

    See Also
    --------
    rfx_block, fastbms.group.rfx

    Notes
    -----
    The posterior is ``Dirichlet(r; alpha0) prod_i sum_j r_j exp(lme[i, j])``, eq. 29 of Soch and
    Allefeld (2016). Its twin is ``reference.group.rfx``.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> lme = np.array([[0, -20], [0, -20], [0, -20], [-20, 0]])[..., None]
    >>> frequency, exceedance, protected = np.empty((3, 2, 1))
    >>> fb.kernels.rfx_posterior_block(lme, 1.0, frequency, exceedance, protected)
    True
    >>> exceedance.round(4).ravel()
    array([0.8125, 0.1875])
    """
    n, k, count = lme.shape
    prior, valid = read_prior(alpha0, k)
    valid &= n > 0 and frequency.shape == exceedance.shape == protected.shape == (k, count)
    is_exact = in_logs = False
    if valid:
        _, cost, in_logs = exact_size(n, prior)
        ep_converges = smallest(prior) >= LEAST_EP_PRIOR
        is_exact = cost <= AUTO_WORK if ep_converges else cost < math.inf
        valid = is_exact or ep_converges
    if not valid:
        fill_nan(frequency)
        fill_nan(exceedance)
        fill_nan(protected)
        return False
    # Expectation propagation needs no mixture, so it gets the smallest.
    mixture = _mixture(n if is_exact else 0, prior if is_exact else prior[:1], in_logs)
    source = source_in_place(lme, lme.strides[0])
    for start in range(0, count, _TILE):
        found = _select(source, n, prior, mixture, is_exact, min(_TILE, count - start))
        source[ADDRESS] += _TILE * source[VOXEL_STRIDE]
        for voxel in range(found.shape[1]):
            valid &= found[STATUS, voxel] == CONVERGED
        for model in range(k):
            for voxel in range(found.shape[1]):
                frequency[model, start + voxel] = found[HEAD + EXPECTED * k + model, voxel]
                exceedance[model, start + voxel] = found[HEAD + EXCEEDANCE * k + model, voxel]
                protected[model, start + voxel] = found[HEAD + PROTECTED * k + model, voxel]
    keep_alive(lme)
    return valid
