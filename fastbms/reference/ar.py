"""AR order selection: Johnston, Mareels and Egan, section III."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ._shared import columns, like_voxels
from .glm import evidence_from_sums


def select_order(
    Y: Any, max_order: int, *, criterion: str = "eic", demean: bool = True
) -> SimpleNamespace:
    """Eqs. 7 to 11, with every order scored on the same samples."""
    series = columns(Y) - columns(Y).mean(axis=0) if demean else columns(Y)
    windows = sliding_window_view(series.T, max_order + 1, axis=1)
    n, target, lags = windows.shape[1], windows[..., -1:], windows[..., -2::-1]
    scores = np.empty((max_order, series.shape[1]))
    coefficients = np.zeros((max_order, *scores.shape))
    for p in range(1, max_order + 1):
        Q, R = np.linalg.qr(lags[..., :p])
        coefficients[p - 1, :p] = np.linalg.solve(R, Q.mT @ target)[..., 0].T
        rss = ((target - Q @ (Q.mT @ target)) ** 2).sum(axis=(1, 2))
        if criterion == "eic":
            log_det = 2 * np.log(np.abs(R.diagonal(axis1=1, axis2=2))).sum(axis=1)
            scores[p - 1] = -2 * evidence_from_sums(n, p, log_det, rss, -p * np.log(4 * np.pi))
        else:
            penalty = p * (2 if criterion == "aic" else np.log(n))
            scores[p - 1] = n * np.log(2 * np.pi * rss / n) + n + penalty
    best = scores.argmin(axis=0)
    return SimpleNamespace(
        order=like_voxels(best + 1, Y),
        scores=like_voxels(scores, Y),
        coefficients=like_voxels(coefficients[best, :, np.arange(len(best))].T, Y),
    )
