"""Estimate the noise's parameters by matching the residuals' expected autocorrelations.

Matching the expectation undoes the downward bias that fitting causes.
"""

import numpy as np

from .._arrays.checks import Array
from .._arrays.launch import launch
from .._arrays.voxels import Voxels
from ..kernels.glm.lags import LAGS, nearest_job
from .arma import ARMA11
from .residuals import Residuals

_CANDIDATES = np.linspace(-0.95, 0.95, 381)
_LEAST_REACH = 0.8
_FEWEST_RESIDUALS = 5
# Voxels share tables if their coefficients are multiples of 1 / _GRID. That is finer than
# the standard error of one voxel's estimate, even from 1,000 scans.
_GRID = 40

_LAGS = np.arange(1, LAGS + 1)
# Lag 1 counts most, or AR(1) noise would be estimated less well than from that lag alone.
_LAG_WEIGHTS = np.array([6.0, 1.0, 1.0, 1.0])
# An underestimate of slow noise lets more false effects pass than an equal overestimate stops.
# Allowing for this many times the bias of a ratio evens that out, and vanishes with more scans.
_CAUTION = 4.0
NOTHING_VARIES = "no voxel has finite data that vary beyond the designs"


def _arma_grid() -> tuple[Array, Array]:
    """AR(1) noise; slow noise plus white; and noise that is smoother than AR(1)."""
    steps = np.arange(1, 19) / 20
    plain = [(rho, rho) for rho in (0.0, *steps, 0.93, -0.05, -0.1, -0.2, -0.3, -0.45, -0.6, -0.8)]
    slow = [
        (rho, phi) for phi in (0.55, 0.75, 0.85, 0.9, 0.93) for rho in steps if rho < phi - 0.06
    ]
    smooth = [(0.3, 0.0), (0.4, 0.0), (0.48, 0.0), (0.55, 0.25), (0.6, 0.25), (0.72, 0.5)]
    rho, phi = np.transpose(plain + slow + smooth)
    return rho, phi


def _fine_grid() -> tuple[Array, Array]:
    """For an estimate from many voxels."""
    rho, phi = (axis.ravel() for axis in np.meshgrid(np.arange(1, 191) / 200, np.arange(94) / 100))
    possible, plain = 2 * rho - phi < 0.97, np.arange(-190, 191) / 200
    return np.append(plain, rho[possible]), np.append(plain, phi[possible])


def _expected_ratios(terms: Array, rho: Array, phi: Array) -> Array:
    """``(lags, points)``, from `Residuals.expectations`."""
    decays, places = np.unique(phi, return_inverse=True)
    powers = np.vander(decays, terms.shape[1] - 1, increasing=True)
    sums = terms[:, :1] + rho * np.einsum("ld,pd->lp", terms[:, 1:], powers)[:, places]
    ratios: Array = sums[1:] / np.maximum(sums[0], np.finfo(float).tiny)
    return ratios


def _rising_curve(residuals: Residuals, terms: Array, wanted: str) -> tuple[Array, Array]:
    """The expected lag-1 autocorrelations of the AR(1) coefficients that they tell apart."""
    expected = _expected_ratios(terms[:2], _CANDIDATES, _CANDIDATES)[0]
    # Towards -1 and 1, the fit may take so much that the expectation turns back.
    turns = _CANDIDATES[1:][~(np.diff(expected) > 0)]
    if residuals.spare < _FEWEST_RESIDUALS or (np.abs(turns) < _LEAST_REACH).any():
        raise ValueError(
            "the designs leave too few residuals, or too few adjacent ones, to estimate the "
            + wanted
        )
    low, high = turns[turns <= 0].max(initial=-1), turns[turns > 0].min(initial=1)
    rising = (low <= _CANDIDATES) & (high > _CANDIDATES)
    return expected[rising], _CANDIDATES[rising]


def _shortfall(rho: Array, phi: Array) -> Array:
    """How far a sample autocorrelation's mean is below its value, times the sample's size."""
    lags, tail = _LAGS[:, None], 2 * rho**2 / (1 - phi**2)
    at_lag = rho * phi ** (lags - 1)
    between = (lags - 1) * rho**2 * phi ** np.maximum(lags - 2, 0)
    shortfall: Array = 2 * (at_lag + between + tail * (phi**lags - at_lag))
    return shortfall


def _mean_over_voxels(ratios: Array) -> Array:
    if np.isnan(ratios).all():
        raise ValueError(NOTHING_VARIES)
    means: Array = np.nanmean(ratios, axis=1)
    return means


class AR1Estimator:
    """``remedy`` is what the caller's user can do if there is no estimate."""

    def __init__(self, residuals: Residuals, remedy: str) -> None:
        self._residuals, terms = residuals, residuals.expectations(1)
        self._curve = _rising_curve(residuals, terms, "AR(1) coefficient; " + remedy)

    def pooled(self, data: Voxels) -> float:
        (ratio,) = _mean_over_voxels(self._residuals.autocorrelations(data, 1))
        return round(float(np.interp(ratio, *self._curve)), 6)

    def each_voxel(self, data: Voxels) -> Array:
        # The mean of a ratio falls short of the ratio of the means, by 2 rho / n.
        ratios = self._residuals.autocorrelations(data, 1)[0] * (1 + 2 / self._residuals.spare)
        return np.round(np.interp(ratios, *self._curve) * _GRID) / _GRID + 0.0


class ARMAEstimator:
    """As `AR1Estimator`, with the nearest point of a grid."""

    def __init__(self, residuals: Residuals, remedy: str) -> None:
        self._residuals, self._terms = residuals, residuals.expectations(LAGS)
        _rising_curve(residuals, self._terms, "ARMA(1,1) parameters; " + remedy)

    def _nearest(self, observed: Array, rho: Array, phi: Array, caution: float) -> Array:
        """``(2, voxels)``: rho above phi."""
        expected = _expected_ratios(self._terms, rho, phi)
        expected -= caution * _shortfall(rho, phi) / self._residuals.spare
        voxels, points = Voxels(observed, "autocorrelations"), np.ascontiguousarray(expected.T)
        nearest = voxels.empty(1)
        launch(nearest_job, [voxels], points, _LAG_WEIGHTS, nearest, cost=5e-10 * len(rho))
        choices = np.column_stack([[rho, phi], [np.nan, np.nan]])
        return choices[:, np.nan_to_num(nearest[0], nan=len(rho)).astype(np.int64)]

    def pooled(self, data: Voxels) -> ARMA11:
        means = _mean_over_voxels(self._residuals.autocorrelations(data, LAGS))
        return ARMA11(*self._nearest(means[:, None], *_fine_grid(), caution=1.0)[:, 0])

    def each_voxel(self, data: Voxels) -> Array:
        """``(2, voxels)``: rho above phi."""
        observed = self._residuals.autocorrelations(data, LAGS)
        return self._nearest(observed, *_arma_grid(), caution=_CAUTION)
