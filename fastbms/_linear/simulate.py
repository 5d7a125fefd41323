"""Simulate data from designs and score them, without ever making a series.

All that the evidence knows of a fold is its whitened coordinates in the designs' basis, and the
length of the rest. Those are drawn directly, so the work does not grow with the scans.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from .._arrays.checks import Array
from .._arrays.linalg import column_space
from .._arrays.voxels import Voxels
from ..kernels.glm.plan import Plan
from .covariance import Whitening
from .designs import ModelSpace
from .evaluate import Output, evaluate
from .plan import Planner
from .projection import bare_plan

# A column of which the nuisance and the mean leave less than this share is constant.
_ABSORBED = 1e-9
# Numbers that are drawn at a time.
_BATCH = 1 << 20
_ROWS_AT_ONCE = 16


def _residual_noise(whitening: Whitening, directions: Array) -> float:
    """Return the noise's expected sum of squares, less its part along each of these columns."""
    if whitening.lag.any():  # AR(1) and ARMA(1,1), whose variance is 1
        coloured = whitening.inverse().apply_transpose(directions)
        return len(directions) - float((coloured**2).sum())
    scaled = directions / whitening.gain[:, None]
    coloured = scaled.copy()
    for lag, factors in enumerate(whitening.band.T, 1):
        coloured[:-lag] += factors[lag:, None] * scaled[lag:]
    variances = (1 + (whitening.band**2).sum(axis=1)) / whitening.gain**2
    return float(variances.sum() - (coloured**2).sum())


def _remove_nuisance(planner: Planner, columns: Array, nuisance: Array) -> tuple[Array, float]:
    """Return what the nuisance and the mean leave of the columns, and of the noise's squares."""
    folds = planner.space.folds
    spans = [column_space(nuisance[fold.rows]) for fold in folds]
    with_ones = np.column_stack([columns, np.ones(len(columns))])
    parts = []
    for fold, span in zip(folds, spans, strict=True):
        parts.append(with_ones[fold.rows] - span @ (span.T @ with_ones[fold.rows]))
    left, mean = np.hsplit(np.vstack(parts), [columns.shape[1]])
    length = np.linalg.norm(mean)
    mean = mean / length if length > _ABSORBED * np.sqrt(len(mean)) else 0 * mean
    means = np.split(mean, np.cumsum([len(fold.rows) for fold in folds])[:-1])
    noise = sum(
        _residual_noise(fold.whitening, np.hstack([span, of_fold]))
        for fold, span, of_fold in zip(folds, spans, means, strict=True)
    )
    return left - mean @ (mean.T @ left), noise


def _plan_on_coordinates(planner: Planner) -> Plan:
    """Return a plan for data that hold each fold's coordinates, and then the length of its rest."""
    folds = planner.space.folds
    bases = [
        np.eye(len(fold.triangle) + 1, fold.basis.shape[1], fold.nuisance_rank) for fold in folds
    ]
    stops = np.cumsum([len(basis) for basis in bases])
    rows = np.split(np.arange(stops[-1]), stops[:-1])
    bare = bare_plan(int(stops[-1]), rows, bases, [fold.nuisance_rank for fold in folds], "none")
    return planner.plan()._replace(
        n=bare.n,
        rows=bare.rows,
        whitening=bare.whitening,
        basis=bare.basis,
        folds=bare.folds,
        rounding=bare.rounding,
    )


class Simulator:
    """Draws data in which some columns of the union explain a share ``r2``, and scores them.

    ``planner`` must be that of ``models`` and ``nuisance``, under the noise to simulate.
    """

    def __init__(self, models: ModelSpace, planner: Planner, nuisance: Array) -> None:
        self._plan = _plan_on_coordinates(planner)
        space = planner.space
        self._rest_rows = np.cumsum([len(fold.triangle) + 1 for fold in space.folds]) - 1
        self._rest_degrees = np.array(
            [len(fold.rows) - fold.basis.shape[1] for fold in space.folds]
        )
        columns = models.union / space.scale
        left, self._noise_squares = _remove_nuisance(planner, columns, nuisance)
        lengths = np.linalg.norm(left, axis=0)
        used = np.concatenate([fold.rows for fold in space.folds])
        self._varies = lengths > _ABSORBED * np.linalg.norm(columns[used], axis=0)
        lengths[~self._varies] = np.inf
        self._unit_columns = left / lengths
        blocks = [np.pad(fold.triangle, [(0, 1), (0, 0)]) for fold in space.folds]
        self._coordinates = np.vstack(blocks) / lengths

    def _add_signal(self, data: Array, columns: Array, r2: float, rng: np.random.Generator) -> None:
        """Add these columns with random weights, scaled to explain ``r2`` against the noise."""
        columns = columns[self._varies[columns]]
        if not len(columns):
            return
        weights = rng.standard_normal((len(columns), data.shape[1]))
        root = linalg.qr(self._unit_columns[:, columns], mode="r")[0][: len(columns)]
        weights *= np.sqrt(
            r2 / (1 - r2) * self._noise_squares / ((root @ weights) ** 2).sum(axis=0)
        )
        coordinates = self._coordinates[:, columns]
        # A few rows at a time, so that the product stays in the cache.
        for start in range(0, len(data), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            data[rows] += coordinates[rows] @ weights

    def draw(
        self, parts: Sequence[Array], r2: float, count: int, rng: np.random.Generator
    ) -> Array:
        """Draw ``count`` data sets as columns. Each part lists columns that explain ``r2``."""
        data = rng.standard_normal((self._plan.n, count))
        squares = 2 * rng.standard_gamma(
            self._rest_degrees[:, None] / 2, (len(self._rest_rows), count)
        )
        data[self._rest_rows] = np.sqrt(squares)
        for columns in parts:
            self._add_signal(data, columns, r2, rng)
        return data

    def score(self, coordinates: Array) -> Array:
        """Return each model's cvLME, ``(models, count)``."""
        return evaluate(Voxels(coordinates, "the simulations"), self._plan, Output()).out

    def evidence(
        self, parts: Sequence[Array], r2: float, count: int, rng: np.random.Generator
    ) -> Array:
        """Draw and score ``count`` data sets, a batch at a time to bound the memory."""
        step = max(1, _BATCH // self._plan.n)
        sizes = [min(step, count - start) for start in range(0, count, step)]
        return np.hstack([self.score(self.draw(parts, r2, size, rng)) for size in sizes])
