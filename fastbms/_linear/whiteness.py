"""How far from white a noise model leaves the residuals.

Fitting colours residuals by itself. So they are compared with those of noise that is simulated
from the model, and then fitted and whitened in the same way.
"""

from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.folds import Folds
from .._arrays.linalg import quiet_blas
from ..kernels.glm.lags import LAGS
from .arma import ARMA11
from .residuals import Residuals
from .voxelwise import kinds_of
from .whitening import whitenings

# Series to look at. Their mean autocorrelation is known to about 0.003 from 400 scans.
SAMPLE = 256
# Lengths of a vector of LAGS standard normals, and values of one, that chance passes once in 1,000.
_RARE_LENGTH, _RARE_VALUE = 4.3, 3.1


class Whiteness(NamedTuple):
    """Sizes are lengths over the lags, less what chance allows."""

    autocorrelations: list[float]  # the voxels' mean excess at each lag from 1
    common_size: float  # of that mean
    varying_size: float  # of the voxels' typical departure from it


def _autocorrelations(parts: list[Array]) -> Array:
    sums = np.zeros((1 + LAGS, parts[0].shape[1]))
    for part in parts:
        for lag in range(min(1 + LAGS, len(part))):
            sums[lag] += np.einsum("ij,ij->j", part[lag:], part[: len(part) - lag])
    ratios: Array = sums[1:] / sums[0]
    return ratios


def _whitened_residuals(series: Array, noise: ARMA11, residuals: Residuals) -> list[Array]:
    """For each fold: those of the series, beside those of simulated ones."""
    kinds, folds = kinds_of(noise), Folds(residuals.rows, [])
    members = [np.flatnonzero(kinds.of_voxel == kind) for kind in range(len(kinds.rho))]
    filters = [
        whitenings(kinds.covariance(kind), len(series), folds) for kind in range(len(members))
    ]
    rng, parts = np.random.default_rng(0), []
    for fold, rows in enumerate(folds.rows):
        simulated = rng.standard_normal((len(rows), series.shape[1]))
        for columns, by_fold in zip(members, filters, strict=True):
            simulated[:, columns] = by_fold[fold].inverse().apply(simulated[:, columns])
        parts.append(np.hstack([series[rows] - series[rows[0]], simulated]))
    parts = residuals.of(parts)
    for fold, part in enumerate(parts):
        for columns, by_fold in zip(members, filters, strict=True):
            both = np.append(columns, columns + series.shape[1])
            part[:, both] = by_fold[fold].apply(part[:, both])
        # A fold with more noise would otherwise make the others' scans count for less.
        lengths = np.maximum(np.linalg.norm(part, axis=0), np.finfo(float).tiny)
        part /= lengths
        part *= lengths[series.shape[1] :].mean()
    return parts


def whiteness(series: Array, noise: ARMA11, residuals: Residuals) -> Whiteness:
    """``noise`` has a value for each of the series, which must vary beyond the fit."""
    count = series.shape[1]
    repeated = np.resize(np.arange(count), count * -(-SAMPLE // count))  # to simulate enough
    noise = ARMA11(np.asarray(noise.rho)[repeated], np.asarray(noise.phi)[repeated])
    with quiet_blas(len(series), len(repeated)):
        parts = _whitened_residuals(series[:, repeated], noise, residuals)
        whitened = np.vstack(parts)[:, :count]
        whitened /= np.linalg.norm(whitened, axis=0)
        # Series that share their noise count as fewer.
        independent = 1 / np.mean((whitened.T @ whitened) ** 2)
    observed, simulated = np.hsplit(_autocorrelations(parts), 2)
    excess = observed.mean(axis=1) - simulated.mean(axis=1)
    variance = float(simulated.var(axis=1).mean())  # of one series' autocorrelation
    uncertain = variance * (1 / independent + 1 / len(repeated))
    common = np.linalg.norm(excess) - _RARE_LENGTH * np.sqrt(uncertain)
    varying = observed.var(axis=1).sum() - LAGS * variance
    varying -= _RARE_VALUE * np.sqrt(2 * LAGS * variance * uncertain)
    return Whiteness(excess.tolist(), max(float(common), 0.0), float(np.sqrt(max(varying, 0.0))))
