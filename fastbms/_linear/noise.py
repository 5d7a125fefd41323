"""Estimate the noise's autocorrelation from least-squares residuals, and check the estimate.

Fitting colours residuals by itself, and biases their autocorrelations downwards. So `Residuals`
gives both the observed autocorrelations and those to expect under any covariance, and the
estimators choose the parameters for which the two agree. For the same reason, `whiteness` compares
whitened residuals with those of simulated noise that was fitted and whitened in the same way.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._arrays.checks import Array
from .._arrays.folds import Folds
from .._arrays.launch import launch
from .._arrays.linalg import RANK_TOLERANCE, column_norms, column_space, qr, quiet_blas
from .._arrays.voxels import Voxels
from ..kernels._vector.products import in_strips
from ..kernels.glm.noise import LAGS, autocorrelation_job, nearest_job
from .covariance import ARMA11, distinct_covariances, whitenings
from .designs import Design
from .projection import Projection, bare_plan, pass_cost, whole_fold_step

# A column with this share of its sum of squares to itself surely adds to the rank.
_CLEARLY_NEW = 1e-8
# Regressors are slow, so with more weights than this for each degree of freedom, a fit fold by
# fold would leave too little of the slow noise to estimate it.
_SLIGHT_SHARE = 1 / 40
# Weights for all folds together leave at least this share of the degrees of freedom.
_LEAST_SHARE_LEFT = 0.25

_AR1_CANDIDATES = np.linspace(-0.95, 0.95, 381)
# The residuals must tell AR(1) coefficients apart at least up to this size.
_LEAST_REACH = 0.8
_FEWEST_RESIDUALS = 5
# Voxels share tables if their coefficients are multiples of 1 / _AR1_GRID. That is finer than
# the standard error of one voxel's estimate, even from 1,000 scans.
_AR1_GRID = 40

_LAGS = np.arange(1, LAGS + 1)
# Lag 1 counts most, or AR(1) noise would be estimated less well than from that lag alone.
_LAG_WEIGHTS = np.array([6.0, 1.0, 1.0, 1.0])
# An underestimate of slow noise lets more false effects pass than an equal overestimate stops.
# Allowing for this many times the bias of a ratio evens that out, and vanishes with more scans.
_CAUTION = 4.0
NOTHING_VARIES = "no voxel has finite data that vary beyond the designs"

# Series to look at. Their mean autocorrelation is known to about 0.003 from 400 scans.
WHITENESS_SAMPLE = 256
# Lengths of a vector of LAGS standard normals, and values of one, that chance passes once in 1,000.
_RARE_LENGTH = 4.3
_RARE_VALUE = 3.1


def _neighbour_mean(matrix: Array, lag: int) -> Array:
    """Return ``D @ matrix``, where ``r'Dr`` is the sum of the products of rows ``lag`` apart."""
    result = np.zeros(matrix.shape)
    result[lag:] += matrix[:-lag] / 2
    result[:-lag] += matrix[lag:] / 2
    return result


def _replace_by_total(blocks: list[Array]) -> None:
    """Overwrite each fold's block with the sum over all folds."""
    total = np.sum(blocks, axis=0)
    for block in blocks:
        block[:] = total


class _DistanceSums:
    """Sums ``basis @ other.T`` over the pairs of rows at each distance in time, by the FFT."""

    def __init__(self, basis: Array, rows: Array) -> None:
        self._times = rows - rows[0]
        self._length = 2 * (int(self._times[-1]) + 1)
        self._basis = self._spectra(basis)

    def _spectra(self, matrix: Array) -> Array:
        """Return each column's spectrum, with real and imaginary parts side by side."""
        padded = np.zeros((matrix.shape[1], self._length))
        padded[:, self._times] = matrix.T
        spectra: Array = np.fft.rfft(padded).view(np.float64)
        return spectra

    def sums(self, other: Array | None = None) -> Array:
        """Return the sum at each distance. By default, ``other`` is the basis itself."""
        spectra = self._basis if other is None else self._spectra(other)
        parts = np.einsum("ij,ij->j", self._basis, spectra)
        sums: Array = (
            2 * np.fft.irfft(parts[::2] + parts[1::2], self._length)[: self._times[-1] + 1]
        )
        sums[0] /= 2
        return sums


class Residuals:
    """The residuals of a fit to each fold's basis, which must span the constant.

    The last ``shared`` columns of each basis have one weight for all folds, and are orthonormal
    over all folds together. ``spare`` is the residuals' degrees of freedom.
    """

    def __init__(self, n: int, rows: list[Array], bases: list[Array], shared: int = 0) -> None:
        self.rows = rows
        self._bases = bases
        self.shared = shared
        unshared = [basis.shape[1] - shared for basis in bases]
        self.spare = sum(map(len, rows)) - sum(unshared) - shared
        self.plan = bare_plan(n, rows, bases, unshared, "each fold")

    def of(self, series: list[Array]) -> list[Array]:
        """Return each fold's residuals, from each fold's series."""
        weights = [basis.T @ part for basis, part in zip(self._bases, series, strict=True)]
        _replace_by_total([block[len(block) - self.shared :] for block in weights])
        fits = (basis @ block for basis, block in zip(self._bases, weights, strict=True))
        return [part - fit for part, fit in zip(series, fits, strict=True)]

    def vary(self, series: Array) -> Array:
        """Whether the fit leaves more than rounding of each column. No value may exceed 1."""
        left = np.vstack(self.of([series[rows] - series[rows[0]] for rows in self.rows]))
        varies: Array = np.abs(left).max(axis=0) > 10 * RANK_TOLERANCE
        return varies

    def autocorrelations(self, data: Voxels, lags: int) -> Array:
        """Return ``(lags, voxels)``, from lag 1. A lag counts the rows that are kept, not time."""
        out = data.empty(lags)
        projectors = in_strips([basis.T for basis in self._bases])
        removers = in_strips([-basis for basis in self._bases])
        arguments = self.plan, projectors, removers, self.shared > 0, out
        step = whole_fold_step(self.plan, min(data.count, data.slab_limit))
        launch(autocorrelation_job, [data], *arguments, cost=2 * pass_cost(self.plan), step=step)
        return out

    def expectations(self, lags: int) -> Array:
        """Return the linear map from the noise's correlations to the expected lagged products.

        It is ``(1 + lags, distances)``: what the correlation at each distance in time adds to the
        residuals' sum of products at each lag, from lag 0.
        """
        terms = np.zeros((1 + lags, max(rows[-1] - rows[0] for rows in self.rows) + 1))
        by_distance = list(map(_DistanceSums, self._bases, self.rows))
        for lag, total in enumerate(terms):
            for rows in self.rows:
                distances = rows[lag:] - rows[: max(len(rows) - lag, 0)]
                total += np.bincount(distances, minlength=len(total))
            with quiet_blas(*self.plan.basis.shape):
                for sums in self._removed_by_fit(by_distance, lag):
                    total[: len(sums)] -= sums
        return terms

    def _removed_by_fit(self, by_distance: list[_DistanceSums], lag: int) -> list[Array]:
        """Return each fold's sums by distance of ``D - M D M``, where ``M`` forms the residuals."""
        if lag == 0:
            return [of_fold.sums() for of_fold in by_distance]
        shifted = [_neighbour_mean(basis, lag) for basis in self._bases]
        inner = [basis.T @ moved for basis, moved in zip(self._bases, shifted, strict=True)]
        _replace_by_total(
            [block[len(block) - self.shared :, len(block) - self.shared :] for block in inner]
        )
        parts = zip(by_distance, self._bases, shifted, inner, strict=True)
        return [of_fold.sums(2 * moved - basis @ block) for of_fold, basis, moved, block in parts]


def _rank_lower_bound(block: Array) -> int:
    """Quickly count the clearly independent columns. None may be longer than 1."""
    if not block.size:
        return 0
    products = block.T @ block
    if products.diagonal().max() <= _CLEARLY_NEW:
        return 0
    return int(linalg.lapack.dpstrf(products, tol=_CLEARLY_NEW)[2])


class _NuisanceFitter:
    """Fits a matrix beside each fold's nuisance, which must include a constant."""

    def __init__(self, folds: Folds, nuisance: Array) -> None:
        self._folds = folds
        self._nuisance = nuisance
        self._spans = [column_space(nuisance[rows]) for rows in folds.rows]
        self._degrees = sum(span.shape[0] - span.shape[1] for span in self._spans)

    def _blocks(self, matrix: Array) -> list[Array]:
        """Scale the columns to unit length, and return what each fold's nuisance leaves of them."""
        unit = matrix / column_norms(matrix[np.concatenate(self._folds.rows)])
        return self._beyond_nuisance([unit[rows] for rows in self._folds.rows])

    def _beyond_nuisance(self, blocks: list[Array]) -> list[Array]:
        pairs = zip(self._spans, blocks, strict=True)
        return [block - span @ (span.T @ block) for span, block in pairs]

    def fold_by_fold(self, matrix: Array) -> Residuals:
        """Fit with separate weights in each fold."""
        space = Projection(matrix, self._folds, None, self._nuisance)
        return Residuals(len(matrix), self._folds.rows, [fold.basis for fold in space.folds])

    def fold_by_fold_within(self, matrix: Array, share: float) -> Residuals | None:
        """Fit fold by fold, unless that takes more than ``share`` of the degrees of freedom."""
        if sum(map(_rank_lower_bound, self._blocks(matrix))) > share * self._degrees:
            return None
        residuals = self.fold_by_fold(matrix)
        return residuals if self._degrees - residuals.spare <= share * self._degrees else None

    def across_folds(self, matrix: Array) -> Residuals:
        """Fit with one weight for all folds; of very many columns, only the leading directions."""
        rows = self._folds.rows
        bounds = np.cumsum(list(map(len, rows)))[:-1]
        basis, triangle = qr(np.vstack(self._blocks(matrix)))
        most = int(self._degrees * (1 - _LEAST_SHARE_LEFT))
        width = triangle.shape[1]
        if _rank_lower_bound(triangle) < width or width > most:
            directions, lengths, _ = np.linalg.svd(triangle, full_matrices=False)
            basis = basis @ directions[:, : min(most, np.count_nonzero(lengths > RANK_TOLERANCE))]
            # Rounding has mixed some nuisance into the weakest directions.
            basis = qr(np.vstack(self._beyond_nuisance(np.split(basis, bounds))))[0]
        bases = [np.hstack(pair) for pair in zip(self._spans, np.split(basis, bounds), strict=True)]
        return Residuals(len(matrix), rows, bases, basis.shape[1])


def neutral_residuals(
    union: Array, folds: Folds, nuisance: Array, *, by_fold: Array | None = None
) -> Residuals:
    """Fit all models' columns together, so that the residuals favour no model.

    If they are few, they get separate weights in each fold, and otherwise one weight for all folds.
    In the first case, ``by_fold`` is fitted in place of ``union`` if it is given.
    """
    with quiet_blas(len(union), union.shape[1] + nuisance.shape[1]):
        fitter = _NuisanceFitter(folds, nuisance)
        few = fitter.fold_by_fold_within(union if by_fold is None else by_fold, _SLIGHT_SHARE)
        return few or fitter.across_folds(union)


def foldwise_residuals(
    union: Array, models: list[Design], folds: Folds, nuisance: Array
) -> Residuals:
    """Fit all models' columns with separate weights in each fold.

    If that would leave under half the degrees of freedom, fit the widest model alone.
    """
    widest = max((model.matrix for model in models), key=lambda matrix: matrix.shape[1])
    with quiet_blas(len(union), union.shape[1] + nuisance.shape[1]):
        fitter = _NuisanceFitter(folds, nuisance)
        return fitter.fold_by_fold_within(union, 0.5) or fitter.fold_by_fold(widest)


def _arma_grid() -> tuple[Array, Array]:
    """Return the ``rho`` and ``phi`` among which one voxel's estimate is chosen.

    They cover AR(1) noise, slow noise plus white, and noise that is smoother than AR(1).
    """
    steps = np.arange(1, 19) / 20
    plain = [(rho, rho) for rho in (0.0, *steps, 0.93, -0.05, -0.1, -0.2, -0.3, -0.45, -0.6, -0.8)]
    slow = [
        (rho, phi) for phi in (0.55, 0.75, 0.85, 0.9, 0.93) for rho in steps if rho < phi - 0.06
    ]
    smooth = [(0.3, 0.0), (0.4, 0.0), (0.48, 0.0), (0.55, 0.25), (0.6, 0.25), (0.72, 0.5)]
    rho, phi = np.transpose(plain + slow + smooth)
    return rho, phi


def _fine_grid() -> tuple[Array, Array]:
    """Return the ``rho`` and ``phi`` among which a pooled estimate is chosen."""
    rho, phi = (axis.ravel() for axis in np.meshgrid(np.arange(1, 191) / 200, np.arange(94) / 100))
    possible = 2 * rho - phi < 0.97
    plain = np.arange(-190, 191) / 200
    return np.append(plain, rho[possible]), np.append(plain, phi[possible])


def _expected_ratios(terms: Array, rho: Array, phi: Array) -> Array:
    """Return the residuals' expected autocorrelations, ``(lags, points)``, at points of a grid.

    ``terms`` comes from `Residuals.expectations`.
    """
    decays, places = np.unique(phi, return_inverse=True)
    powers = np.vander(decays, terms.shape[1] - 1, increasing=True)
    sums = terms[:, :1] + rho * np.einsum("ld,pd->lp", terms[:, 1:], powers)[:, places]
    ratios: Array = sums[1:] / np.maximum(sums[0], np.finfo(float).tiny)
    return ratios


def _ar1_curve(residuals: Residuals, terms: Array, wanted: str) -> tuple[Array, Array]:
    """Return expected autocorrelations at lag 1 in rising order, and their AR(1) coefficients.

    If the residuals cannot tell enough coefficients apart, raise an error that ends with
    ``wanted``.
    """
    expected = _expected_ratios(terms[:2], _AR1_CANDIDATES, _AR1_CANDIDATES)[0]
    # Towards -1 and 1, the fit may take so much that the expectation turns back.
    turns = _AR1_CANDIDATES[1:][~(np.diff(expected) > 0)]
    if residuals.spare < _FEWEST_RESIDUALS or (np.abs(turns) < _LEAST_REACH).any():
        raise ValueError(
            "the designs leave too few residuals, or too few adjacent ones, to estimate the "
            + wanted
        )
    low = turns[turns <= 0].max(initial=-1)
    high = turns[turns > 0].min(initial=1)
    rising = (low <= _AR1_CANDIDATES) & (high > _AR1_CANDIDATES)
    return expected[rising], _AR1_CANDIDATES[rising]


def _ratio_bias(rho: Array, phi: Array) -> Array:
    """Return how far a sample autocorrelation's mean is below its value, times the sample size."""
    lags = _LAGS[:, None]
    tail = 2 * rho**2 / (1 - phi**2)
    at_lag = rho * phi ** (lags - 1)
    between = (lags - 1) * rho**2 * phi ** np.maximum(lags - 2, 0)
    bias: Array = 2 * (at_lag + between + tail * (phi**lags - at_lag))
    return bias


def _mean_over_voxels(ratios: Array) -> Array:
    if np.isnan(ratios).all():
        raise ValueError(NOTHING_VARIES)
    means: Array = np.nanmean(ratios, axis=1)
    return means


class AR1Estimator:
    """Estimates AR(1) coefficients from the residuals' autocorrelation at lag 1.

    ``remedy`` tells the user what to do if the designs leave too little for an estimate.
    """

    def __init__(self, residuals: Residuals, remedy: str) -> None:
        self._residuals = residuals
        terms = residuals.expectations(1)
        self._curve = _ar1_curve(residuals, terms, "AR(1) coefficient; " + remedy)

    def pooled(self, data: Voxels) -> float:
        (ratio,) = _mean_over_voxels(self._residuals.autocorrelations(data, 1))
        return round(float(np.interp(ratio, *self._curve)), 6)

    def each_voxel(self, data: Voxels) -> Array:
        # The mean of a ratio falls short of the ratio of the means, by 2 rho / n.
        ratios = self._residuals.autocorrelations(data, 1)[0] * (1 + 2 / self._residuals.spare)
        rho = np.round(np.interp(ratios, *self._curve) * _AR1_GRID) / _AR1_GRID
        return rho + 0.0  # turns -0.0 into 0.0


class ARMAEstimator:
    """Estimates ARMA(1,1) parameters, as the point of a grid that fits the first lags best.

    ``remedy`` is as for `AR1Estimator`.
    """

    def __init__(self, residuals: Residuals, remedy: str) -> None:
        self._residuals = residuals
        self._terms = residuals.expectations(LAGS)
        # Only to raise if the residuals are too few.
        _ar1_curve(residuals, self._terms, "ARMA(1,1) parameters; " + remedy)

    def _nearest(self, observed: Array, rho: Array, phi: Array, caution: float) -> Array:
        """Return for each voxel the point whose expected autocorrelations are nearest, or NaN."""
        expected = _expected_ratios(self._terms, rho, phi)
        expected -= caution * _ratio_bias(rho, phi) / self._residuals.spare
        voxels = Voxels(observed, "autocorrelations")
        points = np.ascontiguousarray(expected.T)
        nearest = voxels.empty(1)
        launch(nearest_job, [voxels], points, _LAG_WEIGHTS, nearest, cost=5e-10 * len(rho))
        choices = np.column_stack([[rho, phi], [np.nan, np.nan]])
        return choices[:, np.nan_to_num(nearest[0], nan=len(rho)).astype(np.int64)]

    def pooled(self, data: Voxels) -> ARMA11:
        means = _mean_over_voxels(self._residuals.autocorrelations(data, LAGS))
        return ARMA11(*self._nearest(means[:, None], *_fine_grid(), caution=1.0)[:, 0])

    def each_voxel(self, data: Voxels) -> Array:
        """Return ``(2, voxels)``: rho above phi."""
        observed = self._residuals.autocorrelations(data, LAGS)
        return self._nearest(observed, *_arma_grid(), caution=_CAUTION)


class Whiteness(NamedTuple):
    """How much more autocorrelation the whitened residuals have than simulated ones.

    Both sizes are Euclidean lengths over the lags, less what chance allows.
    """

    autocorrelations: list[float]  # the voxels' mean excess at each lag from 1
    common_size: float  # of that mean
    varying_size: float  # of the voxels' typical departure from it


def _pooled_autocorrelations(parts: list[Array]) -> Array:
    """Return ``(lags, series)``, from each fold's part of the series."""
    sums = np.zeros((1 + LAGS, parts[0].shape[1]))
    for part in parts:
        for lag in range(min(1 + LAGS, len(part))):
            sums[lag] += np.einsum("ij,ij->j", part[lag:], part[: len(part) - lag])
    ratios: Array = sums[1:] / sums[0]
    return ratios


def _whitened_residuals(series: Array, noise: ARMA11, residuals: Residuals) -> list[Array]:
    """Return each fold's whitened residuals of the series, beside those of as many simulated."""
    covariances = distinct_covariances(noise)
    folds = Folds(residuals.rows, [])
    members = []
    filters = []
    for index in range(len(covariances.rho)):
        members.append(np.flatnonzero(covariances.of_voxel == index))
        filters.append(whitenings(covariances.covariance(index), len(series), folds))
    rng = np.random.default_rng(0)
    parts = []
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
    """Measure how far from white the noise model leaves the residuals.

    ``noise`` has a value for each of the series, which must vary beyond the fit.
    """
    count = series.shape[1]
    # Few series are repeated, so that enough are simulated.
    repeated = np.resize(np.arange(count), count * math.ceil(WHITENESS_SAMPLE / count))
    noise = ARMA11(np.asarray(noise.rho)[repeated], np.asarray(noise.phi)[repeated])
    with quiet_blas(len(series), len(repeated)):
        parts = _whitened_residuals(series[:, repeated], noise, residuals)
        whitened = np.vstack(parts)[:, :count]
        whitened /= np.linalg.norm(whitened, axis=0)
        # Series that share their noise count as fewer.
        independent = 1 / np.mean((whitened.T @ whitened) ** 2)
    observed, simulated = np.hsplit(_pooled_autocorrelations(parts), 2)
    excess = observed.mean(axis=1) - simulated.mean(axis=1)
    variance = float(simulated.var(axis=1).mean())  # of one series' autocorrelation
    uncertain = variance * (1 / independent + 1 / len(repeated))
    common = np.linalg.norm(excess) - _RARE_LENGTH * np.sqrt(uncertain)
    varying = observed.var(axis=1).sum() - LAGS * variance
    varying -= _RARE_VALUE * np.sqrt(2 * LAGS * variance * uncertain)
    return Whiteness(excess.tolist(), max(float(common), 0.0), float(np.sqrt(max(varying, 0.0))))
