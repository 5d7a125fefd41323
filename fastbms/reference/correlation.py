"""Evidence of correlation change: Johnston, Mareels and Egan, section IV."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import stats

from ._shared import Array, along_first, floats
from .glm import evidence_from_sums


def _from_sums(first: tuple[Any, ...], second: tuple[Any, ...], width: float) -> SimpleNamespace:
    """Compute the three tests from each data set's sums (n, x'x, x'y, y'y)."""
    evidence, likelihood, fisher = [], [], []
    for n, xx, xy, yy in first, second, [a + b for a, b in zip(first, second, strict=True)]:
        rss = yy - xy**2 / xx
        evidence.append(evidence_from_sums(n, 1, np.log(xx), rss, -np.log(width)))
        likelihood.append(-n / 2 * np.log(rss / n))
        fisher.append(np.arctanh(xy / np.sqrt(xx * yy)))
    z = (fisher[0] - fisher[1]) / np.sqrt(1 / (first[0] - 2) + 1 / (second[0] - 2))
    return SimpleNamespace(
        log_bf=evidence[0] + evidence[1] - evidence[2],
        fisher_z=z,
        fisher_p=2 * stats.norm.sf(np.abs(z)),
        log_lr=likelihood[0] + likelihood[1] - likelihood[2],
    )


def _centred(series: Any, *, demean: bool) -> Array:
    return floats(series) - floats(series).mean(axis=0) if demean else floats(series)


def change(
    x1: Any, y1: Any, x2: Any, y2: Any, *, width: float = 1.0, demean: bool = True
) -> SimpleNamespace:
    """The evidence of two lines against one (eq. 15, with eq. 3 for each data set)."""
    sums = []
    for pair in (x1, y1), (x2, y2):
        x, y = (_centred(series, demean=demean) for series in pair)
        x, y = along_first(x, y), along_first(y, x)
        sums.append((len(x) - demean, *((a * b).sum(axis=0) for a, b in ((x, x), (x, y), (y, y)))))
    return _from_sums(sums[0], sums[1], width)


def change_matrix(A: Any, B: Any, *, width: float = 1.0, demean: bool = True) -> SimpleNamespace:
    """Entry ``[i, j]`` takes column ``i`` as x and column ``j`` as y."""
    sums = []
    for data in _centred(A, demean=demean), _centred(B, demean=demean):
        gram = data.T @ data
        squares = gram.diagonal().copy()
        np.fill_diagonal(gram, np.nan)
        sums.append((len(data) - demean, squares[:, None], gram, squares))
    return _from_sums(sums[0], sums[1], width)
