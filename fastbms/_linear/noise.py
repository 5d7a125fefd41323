"""Estimate one AR(1) coefficient from the residuals of all voxels."""

import numpy as np

from .._arrays.checks import Array
from .._arrays.folds import Folds
from .._arrays.launch import launch
from .._arrays.voxels import Voxels
from ..kernels.glm.lags import autocorrelation_job
from .projection import Projection, pass_cost, tile_step

_CANDIDATES = np.linspace(-0.95, 0.95, 381)
_LEAST_REACH = 0.8


def _neighbour_mean(matrix: Array) -> Array:
    """``D @ matrix``, where ``r'Dr`` is the sum of lag-1 products."""
    result = np.zeros(matrix.shape)
    result[1:] += matrix[:-1] / 2
    result[:-1] += matrix[1:] / 2
    return result


def _by_lag(left: Array, right: Array, times: Array) -> Array:
    """The sums of ``left @ right.T`` over the pairs of rows at each distance in time."""
    n = times[-1] + 1
    padded = np.zeros((2, 2 * n, left.shape[1]))
    padded[:, times] = left, right
    spectra = np.fft.rfft(padded, axis=1)
    spectrum = (spectra[0] * spectra[1].conj()).real
    sums = 2 * np.fft.irfft(spectrum.sum(axis=1), 2 * n)[:n]
    sums[0] /= 2
    return sums


def _expected_sums(basis: Array, rows: Array) -> Array:
    """The residuals' expected squares and lag-1 products under each candidate."""
    shifted, times = _neighbour_mean(basis), rows - rows[0]
    squares = -_by_lag(basis, basis, times)
    products = _by_lag(basis, basis @ (basis.T @ shifted) - 2 * shifted, times)
    squares[0] += len(basis)
    products += np.bincount(np.diff(times), minlength=len(products))
    return np.array([np.polyval(terms[::-1], _CANDIDATES) for terms in (squares, products)])


def pooled_ar1(data: Voxels, candidates: list[Array], folds: Folds, nuisance: Array) -> float:
    """The coefficient whose expected residual autocorrelation is the voxels' mean one.

    Each fold is fitted by the first of the ``candidates`` that leaves half the degrees of
    freedom, or else by the last. Matching the expectation undoes the downward bias that
    fitting causes. Each fold's nuisance must have a constant; its rows may have gaps.
    """
    for matrix in candidates:
        space = Projection(matrix, folds, None, nuisance)
        spare = sum(len(fold.rows) - fold.basis.shape[1] for fold in space.folds)
        if 2 * spare >= sum(fold.size for fold in space.folds):
            break
    squares, products = sum(
        _expected_sums(fold.basis, fold.rows) for fold in space.folds
    ) + np.zeros((2, 1))
    # Towards -1 and 1, the fit may take so much that the expectation turns back.
    turns = _CANDIDATES[1:][~(np.diff(products / np.maximum(squares, 1e-300)) > 0)]
    rising = (turns[turns <= 0].max(initial=-1) <= _CANDIDATES) & (
        turns[turns > 0].min(initial=1) > _CANDIDATES
    )
    if spare < 5 or (np.abs(turns) < _LEAST_REACH).any():
        raise ValueError(
            "the designs leave too few residuals to estimate the AR(1) coefficient; give "
            "one with --noise, or use --noise iid"
        )
    plan, ratios = space.plan("each fold"), data.empty(1)
    launch(
        autocorrelation_job,
        [data],
        plan,
        ratios,
        cost=2 * pass_cost(plan),
        step=tile_step(plan, data),
    )
    if np.isnan(ratios).all():
        raise ValueError("no voxel in the mask has finite data that vary beyond the designs")
    return round(
        float(np.interp(np.nanmean(ratios), (products / squares)[rising], _CANDIDATES[rising])), 6
    )
