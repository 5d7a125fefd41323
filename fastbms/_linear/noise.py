"""Estimate one AR(1) coefficient from the residuals of all voxels."""

import numpy as np

from .._arrays.checks import Array
from .._arrays.folds import Folds
from .._arrays.launch import launch
from .._arrays.voxels import Voxels
from ..kernels.glm.lags import AUTOCORRELATION
from .projection import Projection, pass_cost, tile_step

_CANDIDATES = np.linspace(-0.95, 0.95, 381)


def _neighbour_mean(matrix: Array) -> Array:
    """``D @ matrix``, where ``r'Dr`` is the sum of lag-1 products."""
    result = np.zeros(matrix.shape)
    result[1:] += matrix[:-1] / 2
    result[:-1] += matrix[1:] / 2
    return result


def _by_lag(left: Array, right: Array) -> Array:
    """The sums of ``left @ right.T`` over the entries at each distance from its diagonal."""
    n = len(left)
    spectrum = (np.fft.rfft(left, 2 * n, axis=0) * np.fft.rfft(right, 2 * n, axis=0).conj()).real
    sums = 2 * np.fft.irfft(spectrum.sum(axis=1), 2 * n)[:n]
    sums[0] /= 2
    return sums


def _expected_sums(basis: Array) -> Array:
    """The residuals' expected squares and lag-1 products under each candidate."""
    shifted = _neighbour_mean(basis)
    squares = -_by_lag(basis, basis)
    products = _by_lag(basis, basis @ (basis.T @ shifted) - 2 * shifted)
    squares[0] += len(basis)
    products[1:2] += len(basis) - 1
    return np.array([np.polyval(terms[::-1], _CANDIDATES) for terms in (squares, products)])


def pooled_ar1(data: Voxels, designs: list[Array], folds: Folds, nuisance: Array) -> float:
    """The coefficient whose expected residual autocorrelation is the voxels' mean one.

    Each fold is fitted by all designs together, so that no model is favoured. Matching
    the expectation undoes the downward bias that fitting causes. Folds must be runs of
    adjacent rows whose nuisance has a constant.
    """
    for matrix in np.unique(np.hstack(designs), axis=1), max(designs, key=lambda X: X.shape[1]):
        space = Projection(matrix, folds, None, nuisance)
        spare = sum(len(fold.rows) - fold.basis.shape[1] for fold in space.folds)
        if 2 * spare >= sum(fold.size for fold in space.folds):
            break
    squares, products = sum(_expected_sums(fold.basis) for fold in space.folds) + np.zeros((2, 1))
    if spare < 5 or (np.diff(products / squares) <= 0).any():
        raise ValueError(
            "the designs leave too few residuals to estimate the AR(1) coefficient; give "
            "one with --noise, or use --noise iid"
        )
    plan, ratios = space.plan("each fold"), data.empty(1)
    launch(
        AUTOCORRELATION, [data], plan, ratios, cost=2 * pass_cost(plan), step=tile_step(plan, data)
    )
    if np.isnan(ratios).all():
        raise ValueError("no voxel in the mask has finite data that vary beyond the designs")
    return round(float(np.interp(np.nanmean(ratios), products / squares, _CANDIDATES)), 6)
