"""Tests of a change in a linear relation (Johnston, Mareels and Egan, section IV)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ._arrays.checks import Array, positive
from ._arrays.display import Result
from ._arrays.labels import warns_of_other_orders
from ._arrays.launch import finite_among, launch, warn_count, warn_nan
from ._arrays.process import isolated
from ._arrays.voxels import Voxels, by_position, per_voxel
from .kernels.correlation import RESULTS, change_job, pairs_job
from .kernels.data import ROUNDING, SMALLEST_RSS

__all__ = ["Change", "change", "change_matrix"]

_NAN_CAUSE = "a series is constant, or two are perfectly correlated"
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


def _test_series(series: list[Voxels], width: float, *, demean: bool) -> Array:
    """Test x1, y1, x2 and y2 in each voxel, and return the fields of `Change` as rows."""
    n1, n2 = series[0].rows, series[2].rows
    out = series[0].empty(RESULTS)
    launch(change_job, series, n1, n2, width, bool(demean), out, cost=2e-9 * (n1 + n2))
    return out


@isolated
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
    # A lone series is repeated for each voxel of the others.
    like = max(given, key=lambda voxels: (voxels.count != 1, len(voxels.shape)))
    series = [per_voxel(voxels.data, voxels.name, voxels.lead, like) for voxels in given]
    out = _test_series(series, positive(width, "width"), demean=demean)
    warn_nan(out[0], series, _NAN_CAUSE)
    return Change(*like.shaped(out, RESULTS))


def _gram(data: Voxels, *, demean: bool) -> Array:
    """Return the columns' Gram matrix, and then its diagonal as one more row.

    That row is NaN for a column that is constant but for rounding, or is not finite.
    """
    count = data.count
    height = max(512, _BLOCK_ENTRIES // count)
    blocks = [data.data[row : row + height] for row in range(0, data.rows, height)]
    first = np.ma.filled(data.data[0].astype(np.float64), np.nan)
    gram = np.zeros((count + 1, count))
    centre = np.zeros(count)
    centred_sums = np.zeros(count)
    varies = np.zeros(count, bool)
    with np.errstate(invalid="ignore", over="ignore"):
        if demean:
            centre = np.ma.filled(data.data.mean(axis=0, dtype=np.float64), np.nan)
        for block in blocks:
            centred = np.ma.filled(block - centre, np.nan).astype(np.float64, copy=False)
            gram[:count] += centred.T @ centred
            centred_sums += centred.sum(axis=0)
            if not varies.all():
                varies |= np.ma.filled(block != first, fill_value=True).any(axis=0)
        if demean:  # what rounding left of the means
            gram[:count] -= np.outer(centred_sums, centred_sums / data.rows)
        squares = gram.diagonal()
        least = 1e8 * ROUNDING * data.rows * centre**2 + SMALLEST_RSS
        gram[count] = np.where(varies & (squares > least) & (squares < np.inf), squares, np.nan)
    return gram


def _retest_nan_pairs(out: Array, datasets: list[Voxels], width: float, *, demean: bool) -> None:
    """Test again, from their series, the pairs for which the Gram matrices gave NaN.

    Cross products lose digits that the series still have. Pairs that stay NaN get a warning.
    """
    regions = datasets[0].count
    failed = np.isnan(out[0]) & ~np.eye(regions, dtype=bool)
    if not failed.any():
        return
    is_finite = finite_among(np.ones(regions, bool), datasets)
    failed &= is_finite & is_finite[:, None]
    pairs = np.argwhere(failed)
    batch = max(1, _BLOCK_ENTRIES // max(data.rows for data in datasets))
    for start in range(0, len(pairs), batch):
        x, y = pairs[start : start + batch].T
        series = []
        for data in datasets:
            series += [Voxels(data.take(x), data.name), Voxels(data.take(y), data.name)]
        out[:, x, y] = _test_series(series, width, demean=demean)
    warn_count(failed & np.isnan(out[0]), f"gave NaN: {_NAN_CAUSE}", "entries")


@isolated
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
    first = by_position(A, "A", "times", "subjects")
    second = by_position(B, "B", "times", "subjects")
    width = positive(width, "width")
    if len(first.shape) != 1 or first.shape != second.shape or not first.count:
        raise ValueError(
            f"A and B must be (observations, regions) with the same regions; got shapes "
            f"{first.data.shape} and {second.data.shape}"
        )
    datasets = [first, second]
    for data in datasets:
        _require_length(data, demean=demean)
    regions = first.count
    grams = [_gram(data, demean=demean) for data in datasets]
    squares = np.array([gram[-1] for gram in grams])
    df1, df2 = (float(data.rows - bool(demean)) for data in datasets)
    out = np.empty((RESULTS, regions, regions))
    arguments = squares, df1, df2, width, out.reshape(-1, regions)
    sources = [Voxels(gram, "gram") for gram in grams]
    launch(pairs_job, sources, *arguments, cost=4e-8 * regions, step=1, after_blas=True)
    _retest_nan_pairs(out, datasets, width, demean=demean)
    return Change(*out)
