"""Estimates of the noise, from dense residual-forming matrices."""

from types import SimpleNamespace

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from ._shared import (
    Array,
    columns,
    each_of,
    fold_rows,
    is_list_of_designs,
    like_voxels,
    span,
    unit_columns,
)


def _designs(X: ArrayLike) -> list[Array]:
    given = each_of(X) if is_list_of_designs(X) else [X]
    return list(map(columns, given))


def _with_constant(nuisance: ArrayLike | None, n: int) -> Array:
    return np.hstack([np.ones((n, 1)), *([] if nuisance is None else [columns(nuisance)])])


def estimate_ar1(
    Y: ArrayLike,
    X: ArrayLike,
    *,
    folds: ArrayLike = 2,
    nuisance: ArrayLike | None = None,
    pooled: bool = False,
) -> SimpleNamespace:
    """Match the residuals' lag-1 autocorrelation to its expectation (Worsley et al., 2002)."""
    data, candidates = columns(Y), np.linspace(-0.95, 0.95, 381)
    known = np.hstack([_with_constant(nuisance, len(data)), *_designs(X)])
    observed, expected, df = np.zeros((2, data.shape[1])), np.zeros((2, len(candidates))), 0
    for rows in fold_rows(folds, len(data)):
        basis = span(unit_columns(known[rows]))
        forming, lags = np.eye(len(rows)) - basis @ basis.T, np.abs(rows[:, None] - rows)
        residuals, df = forming @ data[rows], df + len(rows) - basis.shape[1]
        for at, pairing in enumerate([np.eye(len(rows), k=1), np.eye(len(rows))]):
            observed[at] += (residuals * (pairing @ residuals)).sum(axis=0)
            by_lag = np.bincount(lags.ravel(), (forming @ pairing @ forming).ravel())
            expected[at] += np.polyval(by_lag[::-1], candidates)
    ratios, curve = observed[0] / observed[1], expected[0] / expected[1]
    if pooled:
        return SimpleNamespace(
            rho=round(float(np.interp(np.nanmean(ratios), curve, candidates)), 6)
        )
    return SimpleNamespace(
        rho=like_voxels(np.round(40 * np.interp(ratios * (1 + 2 / df), curve, candidates)) / 40, Y)
    )


def _arma_points(*, pooled: bool) -> Array:
    """Return the grid of candidates for ``(rho, phi)``, which is finer for a pooled estimate."""
    if pooled:
        plain = [(rho / 200, rho / 200) for rho in range(-190, 191)]
        others = [(rho / 200, phi / 100) for phi in range(94) for rho in range(1, 191)]
        return np.array(plain + [(rho, phi) for rho, phi in others if 2 * rho - phi < 0.97])
    steps = [step / 20 for step in range(1, 19)]
    points = [(rho, rho) for rho in (0, *steps, 0.93, -0.05, -0.1, -0.2, -0.3, -0.45, -0.6, -0.8)]
    for phi in 0.55, 0.75, 0.85, 0.9, 0.93:
        points += [(rho, phi) for rho in steps if rho < phi - 0.06]
    return np.array(
        [*points, (0.3, 0), (0.4, 0), (0.48, 0), (0.55, 0.25), (0.6, 0.25), (0.72, 0.5)]
    )


def residual_former(X: Array, known: Array, parts: list[Array]) -> tuple[Array, bool]:
    """Return the residual-forming matrix of the folds' rows, and whether they share their weights.

    Each fold has weights of its own, unless those would take too many degrees of freedom.
    """
    nuisance = linalg.block_diag(*(span(unit_columns(known[rows])) for rows in parts))
    beyond = np.eye(len(nuisance)) - nuisance @ nuisance.T
    unit, room = unit_columns(X[np.concatenate(parts)]), len(nuisance) - nuisance.shape[1]
    blocks = np.split(unit, np.cumsum([len(rows) for rows in parts])[:-1])
    fitted = span(beyond @ linalg.block_diag(*blocks))
    if is_shared := 40 * fitted.shape[1] > room:
        fitted = span(beyond @ unit)[:, : 3 * room // 4]
    return beyond - fitted @ fitted.T, is_shared


def estimate_arma11(
    Y: ArrayLike,
    X: ArrayLike,
    *,
    folds: ArrayLike = 2,
    nuisance: ArrayLike | None = None,
    pooled: bool = False,
) -> SimpleNamespace:
    """Pick the grid's point whose expected residual autocorrelations fit best at lags 1 to 4."""
    data, points = columns(Y), _arma_points(pooled=pooled)
    union, parts = np.unique(np.hstack(_designs(X)), axis=1), fold_rows(folds, len(data))
    forming, _ = residual_former(union, _with_constant(nuisance, len(data)), parts)
    rows = np.concatenate(parts)
    residuals, distances = forming @ data[rows], np.abs(rows[:, None] - rows)
    within = linalg.block_diag(*(np.ones((len(part), len(part))) for part in parts))
    later = points[:, :1] * points[:, 1:] ** np.arange(max(len(data), 500))
    correlations = np.column_stack([np.ones(len(points)), later])
    observed, expected = np.zeros((5, data.shape[1])), np.zeros((5, len(points)))
    for lag in range(5):
        pairing = np.eye(len(rows), k=lag) * within
        observed[lag] = (residuals * (pairing @ residuals)).sum(axis=0)
        by_lag = np.bincount(distances.ravel(), (forming @ pairing @ forming * within).ravel())
        expected[lag] = correlations[:, : len(by_lag)] @ by_lag
    # The bias of a sample autocorrelation, from Bartlett's covariances.
    both_ways = np.hstack([later[:, ::-1], correlations])
    sums = [(both_ways[:, k:] * both_ways[:, : -k or None]).sum(axis=1) for k in range(5)]
    bias = 2 * (np.array(sums[1:]) - later[:, :4].T * sums[0]) / np.trace(forming)
    ratios, targets = observed[1:] / observed[0], expected[1:] / expected[0]
    targets -= bias if pooled else 4 * bias
    if pooled:
        ratios = np.nanmean(ratios, axis=1, keepdims=True)
    misses = np.tensordot([6, 1, 1, 1], (ratios[:, :, None] - targets[:, None]) ** 2, 1)
    rho, phi = np.where(np.isnan(ratios[0]), np.nan, points[misses.argmin(axis=1)].T)
    if pooled:
        return SimpleNamespace(rho=float(rho[0]), phi=float(phi[0]))
    return SimpleNamespace(rho=like_voxels(rho, Y), phi=like_voxels(phi, Y))
