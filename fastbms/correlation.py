"""Tests of a change in a linear relation (Johnston, Mareels and Egan, section IV)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ._arrays.checks import Array, positive
from ._arrays.display import Result
from ._arrays.labels import warns_of_other_orders
from ._arrays.launch import finite_among, launch, warn_count, warn_nan
from ._arrays.voxels import Voxels, by_position, per_voxel
from .kernels.correlation import RESULTS, change_job, pairs_job
from .kernels.data import ROUNDING, SMALLEST_RSS

__all__ = ["Change", "change", "change_matrix"]

_CAUSE = "a series is constant, or two are perfectly correlated"
_BLOCK_ENTRIES = 1 << 18


@dataclass(frozen=True, repr=False, eq=False)
class Change(Result):
    """The result of `change`: three tests, for each voxel or pair.

    Attributes
    ----------
    log_bf : ndarray
        The log Bayes factor for two relations against one (eq. 15).
    fisher_z, fisher_p : ndarray
        Fisher's test of the first correlation less the second; p is two-sided.
    log_lr : ndarray
        The log likelihood ratio for two relations against one.
    """

    log_bf: Array
    fisher_z: Array
    fisher_p: Array
    log_lr: Array


def _require_length(data: Voxels, *, demean: bool) -> None:
    if data.rows - bool(demean) < 3:
        raise ValueError(
            f"{data.name} needs at least {3 + bool(demean)} observations"
            f"{' with demean=True' if demean else ''}; got {data.rows}"
        )


def _run(series: list[Voxels], width: float, *, demean: bool) -> Array:
    out, sizes = series[0].empty(RESULTS), (series[0].rows, series[2].rows)
    launch(change_job, series, *sizes, width, bool(demean), out, cost=2e-9 * sum(sizes))
    return out


@warns_of_other_orders
def change(
    x1: ArrayLike,
    y1: ArrayLike,
    x2: ArrayLike,
    y2: ArrayLike,
    *,
    width: float = 1.0,
    demean: bool = True,
) -> Change:
    """Does ``y = slope * x + noise`` differ between two data sets?

    The evidence responds to a change in the slope or in the noise, and is not
    symmetric in x and y.

    Parameters
    ----------
    x1, y1 : array_like, shape (n1, v) or (n1,)
    x2, y2 : array_like, shape (n2, v) or (n2,)
        A lone series, such as a seed, is set against every voxel.
    width : float
        The width of the uniform prior on the slope, in the slope's units.
    demean : bool
        Subtract each series' mean, at one degree of freedom for each data set.

    Returns
    -------
    Change

    See Also
    --------
    change_matrix, fastbms.kernels.correlation_change

    References
    ----------
    Johnston, Mareels and Egan, *Bayesian model evidence for order selection and correlation
    testing*.

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> x1, x2, e1, e2 = np.random.default_rng(0).normal(size=(4, 100))
    >>> bool(fb.correlation.change(x1, 5 * x1 + 8 * e1, x2, x2 + 2 * e2).log_bf > 50)
    True
    """
    by_name = {"x1": x1, "y1": y1, "x2": x2, "y2": y2}
    given = [by_position(values, name, "times", "subjects") for name, values in by_name.items()]
    for x, y in given[:2], given[2:]:
        _require_length(x, demean=demean)
        if x.rows != y.rows:
            raise ValueError(f"{x.name} has {x.rows} observations, but {y.name} has {y.rows}")
    like = max(given, key=lambda voxels: (voxels.count != 1, len(voxels.shape)))
    series = [per_voxel(voxels.data, voxels.name, voxels.lead, like) for voxels in given]
    out = _run(series, positive(width, "width"), demean=demean)
    warn_nan(out[0], series, _CAUSE)
    return Change(*like.shaped(out, RESULTS))


def _gram(data: Voxels, *, demean: bool) -> Array:
    """The Gram matrix, then its diagonal as one more row: NaN for unusable columns."""
    count, height = data.count, max(512, _BLOCK_ENTRIES // data.count)
    blocks = [data.data[row : row + height] for row in range(0, data.rows, height)]
    first = np.ma.filled(data.data[0].astype(np.float64), np.nan)
    gram = np.zeros((count + 1, count))
    centre, varies, left = np.zeros(count), np.zeros(count, bool), np.zeros(count)
    with np.errstate(invalid="ignore", over="ignore"):
        if demean:
            centre = np.ma.filled(data.data.mean(axis=0, dtype=np.float64), np.nan)
        for block in blocks:
            centred = np.ma.filled(block - centre, np.nan).astype(np.float64, copy=False)
            gram[:count] += centred.T @ centred
            left += centred.sum(axis=0)
            if not varies.all():
                varies |= np.ma.filled(block != first, fill_value=True).any(axis=0)
        if demean:  # what rounding left of the means
            gram[:count] -= np.outer(left, left / data.rows)
        squares = gram.diagonal()
        least = 1e8 * ROUNDING * data.rows * centre**2 + SMALLEST_RSS
        gram[count] = np.where(varies & (squares > least) & (squares < np.inf), squares, np.nan)
    return gram


def change_matrix(A: ArrayLike, B: ArrayLike, *, width: float = 1.0, demean: bool = True) -> Change:
    """`change` for all ordered pairs of columns.

    Parameters
    ----------
    A, B : array_like, shapes (n1, regions) and (n2, regions)
    width, demean
        As for `change`.

    Returns
    -------
    Change
        Entry ``[i, j]`` takes column ``i`` as x and ``j`` as y. The diagonal is NaN.

    See Also
    --------
    change

    Examples
    --------
    >>> import numpy as np, fastbms as fb
    >>> A, B = np.random.default_rng(0).normal(size=(2, 50, 4))
    >>> fb.correlation.change_matrix(A, B).log_bf.shape
    (4, 4)
    """
    sets = [by_position(A, "A", "times", "subjects"), by_position(B, "B", "times", "subjects")]
    width = positive(width, "width")
    if len(sets[0].shape) != 1 or sets[0].shape != sets[1].shape or not sets[0].count:
        raise ValueError(
            f"A and B must be (observations, regions) with the same regions; got shapes "
            f"{sets[0].data.shape} and {sets[1].data.shape}"
        )
    for data in sets:
        _require_length(data, demean=demean)
    count, grams = sets[0].count, [_gram(data, demean=demean) for data in sets]
    out = np.empty((RESULTS, count, count))
    sizes = [float(data.rows - bool(demean)) for data in sets]
    arguments = np.array([gram[-1] for gram in grams]), *sizes, width, out.reshape(-1, count)
    sources = [Voxels(gram, "gram") for gram in grams]
    launch(pairs_job, sources, *arguments, cost=4e-8 * count, step=1, after_blas=True)

    doubtful = np.isnan(out[0]) & ~np.eye(count, dtype=bool)
    if doubtful.any():
        finite = finite_among(np.ones(count, bool), sets)
        doubtful &= finite & finite[:, None]
        pairs, batch = np.argwhere(doubtful), max(1, _BLOCK_ENTRIES // max(s.rows for s in sets))
        for start in range(0, len(pairs), batch):
            i, j = pairs[start : start + batch].T
            series = [Voxels(data.take(side), data.name) for data in sets for side in (i, j)]
            out[:, i, j] = _run(series, width, demean=demean)
        warn_count(doubtful & np.isnan(out[0]), f"gave NaN: {_CAUSE}", "entries")
    return Change(*out)
