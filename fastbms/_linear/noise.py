"""Estimate AR(1) coefficients from residuals."""

import numpy as np

from .._arrays.checks import Array
from .._arrays.folds import Folds
from .._arrays.launch import launch
from .._arrays.voxels import Voxels
from ..kernels.glm.lags import autocorrelation_job
from .projection import Projection, pass_cost, tile_step

_CANDIDATES = np.linspace(-0.95, 0.95, 381)
_LEAST_REACH = 0.8
_FEWEST_RESIDUALS = 5
# Voxels share plans if their coefficients are multiples of 1 / _GRID. That is finer than
# the standard error of one voxel's estimate, even from 1,000 scans.
_GRID = 40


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


class NoiseEstimator:
    """Gives the coefficient whose expected residual autocorrelation is the observed one.

    Each fold is fitted by the first of the ``candidates`` that leaves half the degrees of
    freedom, or else by the last. Matching the expectation undoes the downward bias that
    fitting causes. Each fold's nuisance must have a constant; its rows may have gaps.
    ``remedy`` is what the caller's user can do if there is no estimate.
    """

    def __init__(self, candidates: list[Array], folds: Folds, nuisance: Array, remedy: str) -> None:
        for matrix in candidates:
            space = Projection(matrix, folds, None, nuisance)
            self._spare = sum(len(fold.rows) - fold.basis.shape[1] for fold in space.folds)
            if 2 * self._spare >= space.sizes.sum():
                break
        sums = [_expected_sums(fold.basis, fold.rows) for fold in space.folds]
        squares, products = np.sum(sums, axis=0)
        expected = products / np.maximum(squares, np.finfo(float).tiny)
        # Towards -1 and 1, the fit may take so much that the expectation turns back.
        turns = _CANDIDATES[1:][~(np.diff(expected) > 0)]
        if self._spare < _FEWEST_RESIDUALS or (np.abs(turns) < _LEAST_REACH).any():
            raise ValueError(
                "the designs leave too few residuals, or too few adjacent ones, to estimate the "
                "AR(1) coefficient; " + remedy
            )
        low, high = turns[turns <= 0].max(initial=-1), turns[turns > 0].min(initial=1)
        rising = (low <= _CANDIDATES) & (high > _CANDIDATES)
        self._curve = expected[rising], _CANDIDATES[rising]
        self.plan = space.plan("each fold")

    def _autocorrelations(self, data: Voxels) -> Array:
        out, plan = data.empty(1), self.plan
        cost, step = 2 * pass_cost(plan), tile_step(plan, data)
        launch(autocorrelation_job, [data], plan, out, cost=cost, step=step)
        return out[0]

    def pooled(self, data: Voxels) -> float:
        ratios = self._autocorrelations(data)
        if np.isnan(ratios).all():
            raise ValueError("no voxel has finite data that vary beyond the designs")
        return round(float(np.interp(np.nanmean(ratios), *self._curve)), 6)

    def each_voxel(self, data: Voxels) -> Array:
        # The mean of a ratio falls short of the ratio of the means, by 2 rho / n.
        ratios = self._autocorrelations(data) * (1 + 2 / self._spare)
        return np.round(np.interp(ratios, *self._curve) * _GRID) / _GRID + 0.0
