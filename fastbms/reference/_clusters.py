"""Cluster mass under permutations, by SciPy's connected components."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, spatial
from scipy.sparse import csgraph

from ._shared import Array, columns, floats, span, unit_columns

Adjacency: TypeAlias = sparse.sparray | sparse.spmatrix | ArrayLike | None


def neighbours(
    shape: tuple[int, ...], adjacency: Adjacency, mask: ArrayLike | None
) -> sparse.csr_array:
    """Return a matrix of which flattened voxels touch."""
    count = math.prod(shape)
    if adjacency is False or not shape:
        return sparse.csr_array((count, count))
    if adjacency is not None and sparse.csr_array(adjacency).shape[0] == count:
        return sparse.csr_array(adjacency)
    tree = spatial.KDTree(np.argwhere(np.ones(shape) if mask is None else mask))
    if adjacency is None:  # faces are 1 apart, and edges the root of 2
        first, second = tree.query_pairs(1.5, output_type="ndarray").T
        return sparse.csr_array((np.ones(len(first)), (first, second)), (count, count))
    given = sparse.csr_array(adjacency).toarray() != 0
    axis, places = shape.index(len(given)), tree.data.astype(int)
    along, others = places[:, axis], np.delete(places, axis, axis=1)
    apart = spatial.distance.cdist(others, others, "cityblock")
    touch = (apart == 0) & given[np.ix_(along, along)] | (apart == 1) & (along[:, None] == along)
    return sparse.csr_array(touch)


def _masses(heights: Array, links: sparse.csr_array) -> Array:
    """Return the mass of each voxel's cluster, or 0 where its height is not above 0."""
    passing, masses = np.flatnonzero(heights > 0), np.zeros(len(heights))
    labels = csgraph.connected_components(links[passing][:, passing], directed=False)[1]
    masses[passing] = np.bincount(labels, heights[passing])[labels]
    return masses


def corrected(
    z: Array,
    permuted: Callable[[Array], Array],
    links: sparse.csr_array,
    threshold: float,
    permutations: Array,
) -> Array:
    """Return the corrected p-values of ``z``, which is ``(rows, voxels)``.

    ``permuted`` computes ``z`` anew under one of the ``permutations``.
    """
    inside = ~np.isnan(z[0])
    largest = [
        max(_masses((row - threshold) * inside, links).max() for row in permuted(one))
        for one in permutations
    ]
    masses = np.array([_masses(row - threshold, links) for row in z])
    as_large = sum(mass >= masses * (1 - 1e-9) for mass in largest)
    return np.where(inside, (1 + as_large) / (1 + len(permutations)), np.nan)


def random_signs(rng: int | np.random.Generator | None, permutations: int, n: int) -> Array:
    return np.where(np.random.default_rng(rng).random((permutations, n)) < 0.5, -1.0, 1.0)


def of_unit_length(terms: Array, least: float | Array) -> Array:
    """Scale the first axis to length 1, or to 0 if its squares sum to at most ``least``."""
    squares = (terms**2).sum(axis=0)
    return terms / np.sqrt(np.where(squares > least, squares, np.inf))


def _residuals(values: Array, nuisance: Array) -> Array:
    basis = span(nuisance)
    return values - basis @ (basis.T @ values)


def _centred(values: Array) -> Array:
    return values - values.mean(axis=0)


class _Regression:
    """The regression of voxels that have the same subjects ``present``.

    It tests the covariate, or without one the constant.
    """

    def __init__(
        self, values: Array, present: Array, covariate: Array | None, adjust: Array
    ) -> None:
        self._present, self._covariate, self._adjust = present, covariate, adjust
        self._values = values[present]
        nuisance, tested = self._regressors(np.flatnonzero(present))
        rest, basis = _residuals(values[present], nuisance), span(nuisance)
        self._df = len(rest) - (0 if covariate is None else basis.shape[1])
        self._terms = of_unit_length(rest, 1e-24 * (values[present] ** 2).sum(axis=0))
        self.estimate = tested @ rest / (tested @ tested)
        leverage = (basis**2).sum(axis=1)
        enlarged = np.where(leverage < 1 - 1e-12, 1 - leverage, np.inf) ** -0.5
        self._parts = (of_unit_length(tested, 1e-12) * enlarged)[:, None] * self._terms

    def _regressors(self, rows: Array) -> tuple[Array, Array]:
        """Return the nuisance of these subjects, and what it leaves of the tested regressor."""
        nuisance, constant = _centred(self._adjust[rows]), np.ones(len(rows))
        if self._covariate is None:
            return nuisance, constant
        nuisance = np.column_stack([constant / np.sqrt(len(rows)), nuisance])
        return nuisance, _residuals(self._covariate[rows], nuisance)

    def shuffled(self, order: Array) -> Array:
        """Return Freedman and Lane's z, for which the residuals meet other subjects' regressors."""
        nuisance, tested = self._regressors(order[self._present])
        terms = of_unit_length(_residuals(self._terms, nuisance), 1e-12)
        return of_unit_length(tested, 1e-12) @ terms * np.sqrt(self._df)

    def flipped(self, signs: Array) -> Array:
        """Return z with each subject's part of it multiplied by that subject's sign."""
        return signs[self._present] @ self._parts * np.sqrt(self._df)

    def refitted(self, signs: Array) -> Array:
        """Return the z of the mean, for values that are flipped before they are adjusted."""
        values = signs[self._present, None] * self._values
        rest = _residuals(values, _centred(self._adjust[self._present]))
        return of_unit_length(rest, 1e-12 * (values**2).sum(axis=0)).sum(axis=0)


def _flip_sizes(values: Array, covariate: Array, adjust: Array) -> Array:
    """Return how much to enlarge each subject's flips, from its leverage and the spread.

    ``values`` is ``(subjects, voxels)``, and a missing one counts as its voxel's mean.
    """
    reduced = np.column_stack([np.ones(len(values)), adjust])
    full = unit_columns(np.column_stack([reduced, _centred(covariate)]))
    kept, kept_reduced = (1 - (span(X) ** 2).sum(axis=1) for X in (full, full[:, :-1]))
    missing, leverage, kept = np.isnan(values), kept_reduced - kept, kept.clip(1e-6)
    filled = np.where(missing, np.nanmean(values, axis=0), values)
    shares = np.ma.array(of_unit_length(_residuals(filled, full) * ~missing, 0) ** 2, mask=missing)
    variances = shares.mean(axis=1) / kept
    ratio = np.ma.average(variances, weights=leverage) / variances.mean()
    return (1 + leverage / kept) ** np.clip(ratio - 1, 0, 2 / 3)


def regression_test(
    values: Array,
    covariate: ArrayLike | None,
    adjust: ArrayLike | None,
    links: sparse.csr_array,
    threshold: float,
    permutations: int,
    rng: int | np.random.Generator | None,
    nan_policy: str,
    *,
    enlarges_flips: bool,
) -> tuple[Array, Array, Array]:
    """Return z, p, and the slope or mean, of ``values`` as ``(subjects, rows, voxels)``.

    Each sign forms clusters of its own.
    """
    x = None if covariate is None else floats(covariate)
    known = np.zeros((len(values), 0)) if adjust is None else columns(adjust)
    kept = ~np.isnan(known).any(axis=1) & ~np.isnan(0.0 if x is None else x)
    values, known = values[kept], span(unit_columns(_centred(known[kept])))
    x, (n, rows, count) = None if x is None else x[kept], values.shape
    fewest = known.shape[1] + (3 if x is not None else 2 if known.size else 1)
    present, regressions = ~np.isnan(values).any(axis=1).T, []
    for pattern in np.unique(present, axis=0):
        if pattern.sum() >= (fewest if nan_policy == "omit" else n):
            voxels = np.flatnonzero((present == pattern).all(axis=1))
            alike = values[..., voxels].reshape(n, -1)
            regressions.append((voxels, _Regression(alike, pattern, x, known)))

    def mapped(function: Callable[[_Regression], Array]) -> Array:
        found = np.full((rows, count), np.nan)
        for voxels, regression in regressions:
            found[:, voxels] = function(regression).reshape(rows, -1)
        return np.vstack([found, -found])

    def shuffled(order: Array) -> Array:
        return mapped(lambda regression: regression.shuffled(order))

    def flipped(signs: Array) -> Array:
        return mapped(lambda regression: regression.flipped(signs))

    def refitted(signs: Array) -> Array:
        return mapped(lambda regression: regression.refitted(signs))

    z, generator, p = shuffled(np.arange(n)), np.random.default_rng(rng), np.zeros(())
    if x is not None:
        orders = generator.random((permutations, n)).argsort(axis=1)
        p = corrected(z, shuffled, links, threshold, orders)
    elif known.size:
        p = corrected(z, refitted, links, threshold, random_signs(generator, permutations, n))
    signs = random_signs(generator, permutations, n)
    if x is not None and enlarges_flips and (varies := np.abs(z[0]) > 0).any():
        signs *= _flip_sizes(values[:, 0, varies], x, known)
    p = np.maximum(p, corrected(z, flipped, links, threshold, signs))
    estimates = mapped(lambda regression: regression.estimate)
    return z[:rows], p.reshape(2, rows, count).min(axis=0), estimates[:rows]
