"""Variational selection for other Numba code: of one table, or of a block of voxels."""

from __future__ import annotations

import math

from .._runtime.compile import helper, kernel
from .._runtime.source import AIM_FIELDS, aim_at, source_in_place, source_of
from .._vector.aliases import Array
from .._vector.lanes import LANES, any_lane, invert, lane, where
from .._vector.memory import (
    fill_nan,
    flat_copy,
    keep_alive,
    new_indices,
    new_numbers,
    new_panel,
    require_floats,
)
from .._vector.panels import load, load_number, store
from ..dirichlet.exceedance import DEFAULT_TOLERANCE, exceedance_rows
from ..dirichlet.exceedance import exceedance as adaptive
from ..dirichlet.grid import exceedance_on_grid, new_grid
from .results import LARGEST_PRIOR, SMALLEST_PRIOR
from .subjects import read_evidence, subject_rows
from .variational import model_rows, needs_logs, solve


@helper
def _is_prior(alpha0: Array, k: int) -> bool:
    valid = k > 0 and len(alpha0) == k
    for value in alpha0:
        valid = valid and SMALLEST_PRIOR <= value <= LARGEST_PRIOR
    return valid


@kernel
def rfx_alpha(lme: Array, alpha0: Array, out: Array) -> bool:
    """Fill ``out`` with the variational ``alpha`` of one ``(subjects, models)`` table.

    Returns whether it converged. Wrong lengths, an ``alpha0`` outside
    ``[1e-10, 1e9]`` and missing evidence give False, with NaN in ``out``.

    See Also
    --------
    rfx_block, fastbms.group.rfx
    """
    require_floats(out)
    n, k = lme.shape
    prior = flat_copy(alpha0)
    valid, logs = n > 0 and len(out) == k and _is_prior(prior, k), needs_logs(prior)
    if not valid:
        for j in range(len(out)):
            out[j] = math.nan
        return False
    values, aim = flat_copy(lme), new_indices(AIM_FIELDS)
    subjects, models = new_panel(subject_rows(n, k, logs)), new_panel(model_rows(k))
    source = source_of(values, 1, k)
    aim_at(source, 0, 1, aim)
    usable, _ = read_evidence(source, aim, n, k, not valid, logs, subjects)
    keep_alive(values)
    converged = solve(n, prior, usable, subjects, models)
    for j in range(k):
        out[j] = lane(load(models, j), 0) + prior[j]
    return bool(any_lane(converged))


@kernel
def rfx_block(lme: Array, alpha0: Array, alpha: Array, exceedance: Array) -> bool:
    """Variational selection in each voxel of ``lme``, which is ``(subjects, models, v)``.

    Fills ``alpha`` and ``exceedance``, both ``(models, v)``, with the numbers of
    ``fastbms.group.rfx``. All arrays may have any strides. Returns whether every voxel
    converged. Missing evidence gives NaN in its voxel; wrong shapes, or an ``alpha0``
    outside ``[1e-10, 1e9]``, give NaN throughout.

    Parameters
    ----------
    lme : ndarray, shape (subjects, models, v)
    alpha0 : ndarray, shape (models,)
    alpha, exceedance : ndarray of float64, shape (models, v)

    See Also
    --------
    rfx_alpha, fastbms.group.rfx

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> alpha, exceedance = np.empty((2, 5)), np.empty((2, 5))
    >>> fb.kernels.rfx_block(np.zeros((8, 2, 5)), np.ones(2), alpha, exceedance)
    True
    """
    require_floats(alpha)
    require_floats(exceedance)
    (n, k, count), prior = lme.shape, flat_copy(alpha0)
    if not (n > 0 and alpha.shape == exceedance.shape == (k, count) and _is_prior(prior, k)):
        fill_nan(alpha)
        fill_nan(exceedance)
        return False
    source = source_in_place(lme, lme.strides[0])
    aim = new_indices(AIM_FIELDS)
    logs = needs_logs(prior)
    subjects, models = new_panel(subject_rows(n, k, logs)), new_panel(model_rows(k))
    grid, march = new_grid(k), new_panel(exceedance_rows(k))
    shapes, result, valid = new_numbers(k), new_numbers(k), True
    for start in range(0, count, LANES):
        aim_at(source, start, count, aim)
        usable, _ = read_evidence(source, aim, n, k, omit=False, keep_logs=logs, subjects=subjects)
        valid &= not any_lane(invert(solve(n, prior, usable, subjects, models)))
        for j in range(k):
            store(models, j, load(models, j) + prior[j])
        finished = where(exceedance_on_grid(models, k, grid), 1.0, 0.0)
        for index in range(min(LANES, count - start)):
            for j in range(k):
                shapes[j] = load_number(models, j * LANES + index)
                result[j] = load_number(grid, j * LANES + index)
            if not lane(finished, index):
                valid &= adaptive(shapes, k, DEFAULT_TOLERANCE, march, result)
            for j in range(k):
                alpha[j, start + index], exceedance[j, start + index] = shapes[j], result[j]
    keep_alive(lme)
    return valid
