"""What the evidence, the accuracy and the complexity add to their data terms."""

import numpy as np
from scipy import special

from .._arrays.checks import Array
from .._arrays.linalg import qr
from ..kernels.glm.plan import FULL_FIT, PRIOR_START, PRIOR_STOP, TRAINING_FIT, WIDTH
from .fit_table import FitTable
from .projection import Projection


def _traces(table: FitTable, space: Projection) -> tuple[Array, Array]:
    """The traces of the fold's and of the prior's precision over the posterior's."""
    of_fold, of_prior = np.empty((2, *table.terms.shape[:2]))
    solved, leverage = None, np.zeros(0)
    for model, fold in np.ndindex(of_fold.shape):
        if (fit := table.terms[model, fold, FULL_FIT]) != solved:
            solved, fields = fit, table.fits[fit]
            rows = np.vstack([space.design, table.design[fields[PRIOR_START] : fields[PRIOR_STOP]]])
            leverage = (qr(rows[:, table.columns[fit, : fields[WIDTH]]])[0] ** 2).sum(axis=1)
        in_fold = np.s_[space.bounds[fold] : space.bounds[fold + 1]]
        of_fold[model, fold] = leverage[in_fold].sum()
        of_prior[model, fold] = np.delete(leverage, in_fold).sum()
    return of_fold, of_prior


def volume_terms(table: FitTable, space: Projection) -> tuple[Array, Array]:
    """The determinants' part of the evidence: the weights' by model and fold, and the noise's."""
    diagonals = np.abs(table.roots.diagonal(0, 1, 2))
    log_dets = -2 * np.log(np.where(diagonals > 0, diagonals, 1.0)).sum(axis=1)
    training, full = table.terms[..., TRAINING_FIT], table.terms[..., FULL_FIT]
    shrinkage = (log_dets[training] + table.prior_log_dets[full] - log_dets[full]) / 2
    return shrinkage, np.array([fold.log_det_precision for fold in space.folds]) / 2


def term_constants(table: FitTable, space: Projection, *, split_too: bool) -> Array:
    """``Plan.constants``, by eq. 2.24; ``split_too`` adds those of accuracy and complexity."""
    half_rows = space.sizes / 2
    full_shape = half_rows.sum()
    training_shape = full_shape - half_rows
    full = table.terms[..., FULL_FIT]
    shrinkage, noise = volume_terms(table, space)
    noise -= half_rows * np.log(2 * np.pi)
    gammas = special.gammaln(full_shape) - special.gammaln(training_shape)
    accuracy = complexity = np.zeros(full.shape)
    if split_too:
        fold_trace, prior_trace = _traces(table, space)
        accuracy = noise + half_rows * special.digamma(full_shape) - fold_trace / 2
        complexity = (prior_trace - table.fits[full, WIDTH]) / 2 - shrinkage - gammas
        complexity += half_rows * special.digamma(full_shape)
    parts = training_shape, full_shape, noise + shrinkage + gammas, accuracy, complexity
    return np.stack(np.broadcast_arrays(*parts), axis=-1)
