"""Reduce the designs, fold by fold, to small triangles in an orthonormal basis.

Each fold's basis spans its whitened nuisance and then the whitened designs. All that any fit needs
of a voxel is its *coordinates* in these bases and its sums of squares, which one pass over the data
gives. `Projection.design` holds the designs in the same coordinates.

Where the models span the constant, kernels first *shift* each voxel by one of its own values, its
*anchor*. That changes no result, and keeps a large mean from costing digits.
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .._arrays.checks import Array
from .._arrays.folds import Folds
from .._arrays.linalg import RANK_TOLERANCE, column_norms, column_space, log_det_of_root, qr
from .._arrays.voxels import Voxels
from ..kernels._vector.lanes import LANES
from ..kernels.data import ROUNDING
from ..kernels.glm.plan import COORDINATE_STOP, NO_ANCHOR, ROW_START, SPARE_ROWS, STEP_FIELDS, Plan
from ..kernels.glm.projection import MOST_TILE_VOXELS, TILE_BYTES, TILE_PANELS
from .covariance import Covariance, Whitening, whitenings

_EPSILON = float(np.finfo(float).eps)
# Shifting is exact only if the constant lies in the span to within rounding.
SPAN_TOLERANCE = 50 * _EPSILON
# Each voxel may be shifted by its first value: not at all, once, or anew in each fold.
Shift: TypeAlias = Literal["none", "once", "each fold"]


class ProjectedFold(NamedTuple):
    """One fold, whitened. The basis spans the nuisance first, then the designs."""

    rows: Array
    whitening: Whitening
    basis: Array
    nuisance_rank: int
    triangle: Array  # the designs' coordinates beyond the nuisance
    log_det_precision: float
    ones: Array  # the constant's coordinates
    ones_outside: float  # the length of the rest of the constant

    @property
    def size(self) -> int:
        """The number of observations, less the rank of the nuisance."""
        return len(self.rows) - self.nuisance_rank

    def spans_constant(self, unexplained: Array) -> bool:
        """Whether the constant is spanned, given its coordinates that are not."""
        missed = np.hypot(self.ones_outside, np.linalg.norm(unexplained))
        return bool(missed <= SPAN_TOLERANCE * np.linalg.norm(self.ones))


def _drop_redundancy(basis: Array, triangle: Array, norms: Array) -> tuple[Array, Array]:
    """Shrink the basis to the rank of the triangle, which saves work in each voxel."""
    if not triangle.size or (np.abs(triangle.diagonal()) > 1e-12 * norms[: len(triangle)]).all():
        return basis, triangle
    left, values, _ = np.linalg.svd(triangle / norms, full_matrices=False)
    left = left[:, values > 8 * _EPSILON * max(1.0, values[0])]
    rotation, triangle = qr(left.T @ triangle)
    return basis @ (left @ rotation), triangle


def _project_fold(
    rows: Array, whitening: Whitening, white: Array, nuisance: Array
) -> ProjectedFold:
    """Find one fold's basis, from its nuisance and its whitened and scaled design ``white``."""
    span = column_space(nuisance)
    rank = span.shape[1]
    span_and_ones = whitening.apply(np.column_stack([span, np.ones(len(rows))]))
    norms = np.linalg.norm(white, axis=0)
    present = np.flatnonzero(norms > RANK_TOLERANCE)
    basis, factor = qr(np.hstack([span_and_ones[:, :rank], white[:, present]]))
    added, reduced = _drop_redundancy(basis[:, rank:], factor[rank:, rank:], norms[present])
    basis = np.hstack([basis[:, :rank], added])
    triangle = np.zeros((len(reduced), white.shape[1]))
    triangle[:, present] = reduced

    # The constant is projected twice, so that rounding does not pass for a part outside the span.
    ones = basis.T @ span_and_ones[:, rank]
    outside = span_and_ones[:, rank] - basis @ ones
    correction = basis.T @ outside
    missed = float(np.linalg.norm(outside - basis @ correction))
    # |K'VK| = |V| |N'PN| when N and K are orthonormal and together span everything.
    log_det = whitening.log_det_precision - log_det_of_root(factor[:rank, :rank])
    return ProjectedFold(rows, whitening, basis, rank, triangle, log_det, ones + correction, missed)


class Projection:
    """The columns of ``matrix``, whitened and projected in each fold.

    Attributes
    ----------
    folds : list of ProjectedFold
    scale : ndarray, shape (columns,)
        What each column was divided by.
    design : ndarray, shape (coordinates, columns)
        The folds' triangles one below the other, with zeros in the nuisance's coordinates.
    bounds : ndarray, shape (folds + 1,)
        Where each fold's coordinates start in ``design``, and where the last end.
    sizes : ndarray, shape (folds,)
        Each fold's `ProjectedFold.size`.
    present : ndarray, shape (folds, columns)
        Whether the nuisance leaves anything of each column in each fold.
    norms : ndarray, shape (columns,)
        The lengths of the columns of ``design``.
    """

    def __init__(
        self, matrix: Array, folds: Folds, cov: Covariance, nuisance: Array | None = None
    ) -> None:
        self.n = len(matrix)
        nuisance = matrix[:, :0] if nuisance is None else nuisance
        filters = whitenings(cov, self.n, folds)
        pairs = list(zip(folds.rows, filters, strict=True))
        white = [whitening.apply(matrix[rows]) for rows, whitening in pairs]
        # Powers of two rescale without rounding.
        self.scale = 2.0 ** np.ceil(np.log2(column_norms(np.vstack(white))))
        self.folds = [
            _project_fold(rows, whitening, block / self.scale, nuisance[rows])
            for (rows, whitening), block in zip(pairs, white, strict=True)
        ]
        self._is_white = cov is None
        blocks = []
        for fold in self.folds:
            blocks += [np.zeros((fold.nuisance_rank, len(self.scale))), fold.triangle]
        self.design = np.vstack(blocks)
        self.bounds = np.cumsum([0] + [fold.basis.shape[1] for fold in self.folds])
        self.sizes = np.array([fold.size for fold in self.folds])
        squares = np.array([(fold.triangle**2).sum(axis=0) for fold in self.folds])
        self.present = squares > RANK_TOLERANCE**2
        self.norms = np.sqrt(squares.sum(axis=0))

    def design_without(self, fold: int) -> Array:
        return np.vstack([self.design[: self.bounds[fold]], self.design[self.bounds[fold + 1] :]])

    def plan(self, shift: Shift) -> Plan:
        """Return a plan that whitens and projects the data, but has no fits yet."""
        rows = [fold.rows for fold in self.folds]
        bases = [fold.basis for fold in self.folds]
        plan = bare_plan(self.n, rows, bases, [fold.nuisance_rank for fold in self.folds], shift)
        starts = plan.folds[:, ROW_START]
        band = max(fold.whitening.band.shape[1] for fold in self.folds)
        whitening = np.zeros((len(plan.rows), 2 + band))
        for start, fold in zip(starts, self.folds, strict=True):
            factors = np.column_stack(fold.whitening)
            whitening[start : start + len(factors), : factors.shape[1]] = factors
        gains = np.add.reduceat((whitening[:, :2] ** 2).sum(axis=1), starts)
        return plan._replace(
            whitening=plan.whitening if self._is_white else whitening,
            rounding=gains * ROUNDING,
            design=np.ascontiguousarray(self.design),
        )


def stack_bases(
    bases: list[Array], nuisance_ranks: list[int], anchors: Array
) -> tuple[Array, Array]:
    """Return ``Plan.basis`` and ``Plan.folds``, from each fold's basis."""
    sizes, widths = np.transpose([basis.shape for basis in bases])
    stops = np.cumsum(sizes)
    stacked = np.zeros((stops[-1] + SPARE_ROWS, widths.max()))
    for stop, basis in zip(stops, bases, strict=True):
        stacked[stop - len(basis) : stop, : basis.shape[1]] = basis
    coordinate_stops = np.cumsum(widths)
    nuisance_starts = coordinate_stops - widths
    design_starts = nuisance_starts + nuisance_ranks
    fields = stops - sizes, stops, nuisance_starts, design_starts, coordinate_stops, anchors
    return stacked, np.column_stack(fields)


def bare_plan(
    n: int, rows: list[Array], bases: list[Array], nuisance_ranks: list[int], shift: Shift
) -> Plan:
    """Return a plan that only projects each fold's rows on its basis, without whitening."""
    sizes = np.array([len(fold_rows) for fold_rows in rows])
    if shift == "each fold":
        anchors = np.cumsum(sizes) - sizes
    else:
        anchors = np.full(len(rows), 0 if shift == "once" else NO_ANCHOR)
    basis, folds = stack_bases(bases, nuisance_ranks, anchors)
    return Plan(
        n=n,
        rows=np.concatenate(rows),
        whitening=np.zeros((0, 0)),
        basis=basis,
        folds=folds,
        rounding=sizes * ROUNDING,
        design=np.zeros((folds[-1, COORDINATE_STOP], 0)),
        fits=np.zeros((0, 4), np.int64),
        columns=np.zeros((0, 0), np.int64),
        roots=np.zeros((0, 0, 0)),
        trust=np.zeros(0),
        terms=np.zeros((0, len(rows), 2), np.int64),
        constants=np.zeros((0, len(rows), 6)),
        lead=np.zeros((0, 0, 0)),
        steps=np.zeros((0, STEP_FIELDS), np.int64),
        step_rows=np.zeros(0),
        products=np.zeros((0, 2), np.int64),
        powers=np.zeros(0),
        batches=np.zeros((0, 2), np.int64),
        totals=np.zeros((0, 2)),
    )


def pass_cost(plan: Plan) -> float:
    """Estimate the seconds per voxel of a pass over the data."""
    per_row = 8 + plan.basis.shape[1] + plan.whitening.shape[1]
    return 4e-11 * (len(plan.rows) * per_row + len(plan.step_rows) + 30 * len(plan.fits))


def tile_step(plan: Plan, data: Voxels) -> int:
    """Return how many voxels to project together, as a *tile*.

    Their coordinates must fit in the cache, and each thread should get several tiles.
    """
    rows = len(plan.design) + 2 * len(plan.folds)
    affordable = min(TILE_BYTES // (8 * rows), int(5e-3 / pass_cost(plan)))
    share = data.count // 8 if data.in_place else min(data.count, data.slab_limit) // 4
    return LANES * max(1, min(MOST_TILE_VOXELS, affordable, share) // LANES)


def whole_fold_step(plan: Plan, count: int) -> int:
    """Do as `tile_step` does, for kernels that hold whole folds of a tile in the cache."""
    affordable = 2 * TILE_BYTES // (8 * LANES * len(plan.rows))
    return LANES * max(1, min(TILE_PANELS, affordable, count // (8 * LANES)))
