"""A subject's models, each fitted to all folds: their weights, their spans and their t values."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.launch import launch
from .._arrays.voxels import Voxels
from ..kernels.glm.fit import t_terms_job, weights_job
from .rank import RoundedColumns


class FittedFamily(NamedTuple):
    """What comparisons need to know of a model with free parameters."""

    fixed: Array  # its independent fixed columns, as positions in the union
    digests: frozenset[str]  # of its members
    doubt: float  # how far from 0 its mean score may be, if its members do nothing
    spread: Array  # the columns of `spread_of`, which its fit has beside those that stand in for it
    is_spanned: bool  # false if it needs those, and they do not span all members


class FittedModel(NamedTuple):
    """One model's columns, as positions in the union of all models', and their factors."""

    columns: Array  # in the order of its design
    independent: Array  # those that the fit uses
    roots: Array  # (tables, entries): those of the independent columns, as in `_linear.evaluate`
    family: FittedFamily | None = None  # if those columns only stand in for one

    def root_matrices(self) -> Array:
        """Unpack the roots to lower triangles ``(tables, independent, independent)``."""
        width = len(self.independent)
        matrices = np.zeros((len(self.roots), width, width))
        matrices[:, np.tri(width, dtype=bool)] = self.roots
        return matrices


class Span(NamedTuple):
    """What a model's columns can express, once the nuisance is removed."""

    basis: Array  # the columns that are enough for that
    has_column: Array  # for each column of the union, whether it lies within


class AddedColumnFits(NamedTuple):
    """Some columns of a larger model, each fitted alone beside a smaller one.

    The filters are for the cross products of the larger model's ``independent`` columns.
    """

    independent: Array
    coordinates: Array  # (tables, smaller model's rank + columns, independent), for `t_terms_job`
    weights: Array  # (tables, columns, independent); NaN if the smaller model spans the column
    df: int


@dataclass(frozen=True)
class Fits:
    """A subject's fits, held as a few sums for each voxel and no series.

    A *table* has the factors for one noise covariance; see `_linear.evaluate`. A *filter* is a row
    of numbers whose product with a voxel's ``X'y`` gives a weight or a coordinate.
    """

    models: list[FittedModel]
    sums: Array  # (union + 1, voxels); the last row is NaN where a voxel has no result
    table_of_voxel: Array
    union: RoundedColumns  # under white noise and beyond the nuisance, each divided by its scale
    scale: Array
    df: int  # the observations, less each fold's rank of nuisance

    def of_voxels(self, voxels: Array) -> "Fits":
        sums = self.sums.take(voxels, axis=1)
        return replace(self, sums=sums, table_of_voxel=self.table_of_voxel[voxels])

    def with_columns(self, positions: list[list[int]]) -> "Fits":
        """Put each model's columns in another order. The position -1 adds an empty column.

        That lets subjects be matched column by column, although some lack a regressor.
        """
        empty = len(self.scale)
        models = [
            fitted._replace(columns=np.append(fitted.columns, empty)[np.array(order, np.int64)])
            for fitted, order in zip(self.models, positions, strict=True)
        ]
        union = RoundedColumns(*(np.insert(part, empty, 0.0, axis=-1) for part in self.union))
        sums = np.insert(self.sums, empty, 0.0, axis=0)
        return Fits(models, sums, self.table_of_voxel, union, np.append(self.scale, 1.0), self.df)

    def residual_sd(self, model: int) -> Array:
        """Each voxel's SD of the noise, from the whitened residuals of this model."""
        fitted = self.models[model]
        rank = len(fitted.independent)
        explained = (self._filtered(fitted.independent, fitted.root_matrices()) ** 2).sum(axis=0)
        return np.sqrt(np.maximum(self.sums[-1] - explained, 0.0) / (self.df - rank))

    def _launch(self, independent: Array, filters: Array, out: Array, df: int | None) -> None:
        """Write each voxel's filtered sums to ``out``; with ``df``, turn them into t values."""
        sources = [Voxels(self.sums, "sums"), Voxels(self.table_of_voxel[None], "tables")]
        arguments = np.append(independent, len(self.scale)), np.ascontiguousarray(filters)
        cost = 5e-10 * (filters[0].size + 10)
        if df is None:
            launch(weights_job, sources, *arguments, out, cost=cost)
        else:
            launch(t_terms_job, sources, *arguments, float(df), out, cost=cost)

    def _filtered(self, independent: Array, filters: Array) -> Array:
        out = np.empty((filters.shape[1], self.sums.shape[1]))
        self._launch(independent, filters, out, None)
        return out

    def weights(self, model: int, positions: list[int]) -> Array:
        """Estimate the weights of these columns of a model's design, by generalised least squares.

        A column's weight means something only if the model can tell it from the others.
        """
        fitted = self.models[model]
        roots = fitted.root_matrices()
        wanted = fitted.columns[positions]
        picked = (wanted[:, None] == fitted.independent) / self.scale[wanted, None]
        return self._filtered(fitted.independent, picked @ roots.swapaxes(1, 2) @ roots)

    def confounded(self, model: int) -> set[int]:
        """Find the positions of a model's columns that are empty, or collinear with its others."""
        fitted = self.models[model]
        columns = (
            np.append(fitted.columns, fitted.family.spread) if fitted.family else fitted.columns
        )
        mixes = self.union.picked(columns).redundant()
        unused = np.flatnonzero(~np.isin(fitted.columns, fitted.independent))
        return set(unused.tolist()).union(mixes, *mixes.values()) & set(range(len(fitted.columns)))

    def known_weights(self, model: int, positions: list[int]) -> Array:
        """Return the `weights`, with NaN for the columns that are `confounded`."""
        weights = self.weights(model, positions)
        weights[np.isin(positions, list(self.confounded(model)))] = np.nan
        return weights

    def span(self, columns: Array) -> Span:
        basis = np.delete(columns, list(self.union.picked(columns).redundant()))
        return Span(basis, self.union.spanned_by(basis))

    def span_for_t(self, model: int) -> Span:
        """Return the span beside which added columns are fitted.

        If that cannot hold a family's members, no column counts as added.
        """
        fitted = self.models[model]
        span = self.span(fitted.independent)
        if fitted.family and not fitted.family.is_spanned:
            return span._replace(has_column=np.ones_like(span.has_column))
        return span

    def fit_added(self, larger: int, positions: list[int], smaller: Span) -> AddedColumnFits:
        """Fit each of these columns of a model's design beside a smaller model, which it spans."""
        fitted = self.models[larger]
        roots = fitted.root_matrices()
        added = fitted.columns[positions]
        rank = len(smaller.basis)
        # Which mix of the larger model's columns gives another column does not depend on the noise.
        white_basis = self.union.matrix[:, fitted.independent] @ roots[0].T
        mixes = roots[0].T @ (white_basis.T @ self.union.matrix[:, [*smaller.basis, *added]])
        coordinates = np.linalg.solve(roots.swapaxes(1, 2), mixes[None])
        basis = np.linalg.qr(coordinates[..., :rank])[0]
        residuals = coordinates[..., rank:]
        for _ in range(2):  # once would leave rounding errors of the size of the columns
            residuals = residuals - basis @ (basis.swapaxes(1, 2) @ residuals)
        is_new = ~smaller.has_column[added]
        lengths = np.where(is_new, np.linalg.norm(residuals, axis=1), np.inf)[:, None]
        filters = np.concatenate([basis, residuals / lengths], axis=2).swapaxes(1, 2) @ roots
        units = np.where(is_new, lengths * self.scale[added], np.nan).swapaxes(1, 2)
        df = self.df - rank - 1
        return AddedColumnFits(fitted.independent, filters, filters[:, rank:] / units, df)

    def write_t(self, added: AddedColumnFits, out: Array) -> None:
        """Write each added column's t value, which is 0 if the smaller model spans it."""
        self._launch(added.independent, added.coordinates, out, added.df)

    def added_weights(self, added: AddedColumnFits) -> Array:
        return self._filtered(added.independent, added.weights)

    def average(self, positions: dict[int, int], probabilities: Array) -> Array:
        """Average one regressor's weight over the models by their posterior probabilities.

        ``positions`` has its place in each model that has it. The others count with the weight 0.
        """
        average = 0.0 * self.sums[-1]  # NaN where a voxel has no result
        for model, position in positions.items():
            average += probabilities[model] * self.weights(model, [position])[0]
        return average
