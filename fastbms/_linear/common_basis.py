"""Plan the fits for very many ARMA(1,1) covariances, in a basis that none of them changes.

This works from cross products, which square the designs' condition number. Each table therefore
says how far its sums can be trusted, and the kernel flags the voxels beyond that.
"""

from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.launch import launch
from .._arrays.linalg import quiet_blas
from ..kernels._vector.lanes import LANES
from ..kernels._vector.strips import in_strips
from ..kernels.glm import plan as fields
from ..kernels.glm.plan import Plan
from ..kernels.glm.tables import ABSENT, Recipe, Tables, tables_job
from .constants import volume_terms
from .fit_table import FitTable
from .planner import Planner, trust_per_size
from .projection import Projection, lay_out, pass_cost
from .sums import Factors, root_bounds
from .visits import batches_of, steps_of

# Covariances of a larger condition number than this each get a plan of their own.
MOST_CONDITION = 2000.0
# So do all, if the design alone would leave no trust below this share of a voxel's energy,
_MOST_DISTRUST = 0.05
# or if redundant columns and the lack of a lead make a pass this many times as dear.
_MOST_COST = 2.5


class VoxelTables(NamedTuple):
    """As `score_groups_job` takes them, with a row for each covariance."""

    maps: Array
    weights: Array
    trust: Array
    offsets: Array


def condition(rho: Array, phi: Array) -> Array:
    """The ratio of the spectrum's extremes, which bounds that of the covariance's eigenvalues."""
    ends = np.array([1 + 2 * rho / (1 - phi), 1 - 2 * rho / (1 + phi)])
    with np.errstate(divide="ignore"):
        ratio: Array = ends.max(axis=0) / np.maximum(ends.min(axis=0), 0.0)
    return ratio


def padded(values: Array) -> Array:
    return np.append(values, np.zeros(LANES))


def _with_further_fits(
    steps: Array, table: FitTable, further: list[Array], spare_stack: int
) -> tuple[Array, Array]:
    """The steps, with a fit to all rows for each further set of columns; and all fits' columns."""
    blocks, columns = [steps], [table.columns]
    for number, chosen in enumerate(further, len(table.fits)):
        parts = np.broadcast_arrays(chosen, spare_stack, np.arange(len(chosen)), number)
        blocks.append(np.column_stack(parts))
        columns.append(np.resize(chosen, (1, table.columns.shape[1])))
    return np.vstack(blocks), np.maximum(np.vstack(columns), 0)


def _recipe(
    steps: Array, table: FitTable, space: Projection, places: Array, whole: list[Array]
) -> Recipe:
    """The plan's fits; then one for each prior; then one for each set of columns in ``whole``."""
    union, pitch, count = places.shape[1], table.columns.shape[1] + 1, len(table.fits)
    widths = table.fits[:, fields.WIDTH]
    prior_rows = table.fits[:, fields.PRIOR_STOP] - table.fits[:, fields.PRIOR_START]
    priors = [
        table.columns[fit, widths[fit] - prior_rows[fit] : widths[fit]]
        for fit in np.flatnonzero(prior_rows)
    ]
    spare_stack = (len(space.folds) + 1) * pitch
    steps, columns = _with_further_fits(steps, table, priors + whole, spare_stack)
    step, depth = np.nonzero(steps[:, [fields.DEPTH]] >= np.arange(pitch))
    fit = steps[step, fields.FIT]
    row_set, newest = np.divmod(steps[step, fields.CROSS_ROW], union)
    partner = columns[fit, depth]
    codes = np.maximum(newest, partner) * union + np.minimum(newest, partner)
    needed = np.eye(union, dtype=bool).ravel()
    needed[codes] = True
    pairs = np.column_stack(np.divmod(np.flatnonzero(needed), union))
    entries = row_set * len(pairs) + (np.cumsum(needed) - 1)[codes]

    # A unit-information prior is the cross products in the columns' one fold, over its size.
    multipliers = np.ones(len(entries))
    first_unseen = np.zeros(len(columns), np.int64)
    first_unseen[:count] = widths - prior_rows
    first_unseen[count + len(priors) :] = pitch
    unseen = depth >= first_unseen[fit]
    share = 1 / np.maximum(space.sizes[space.present.argmax(axis=0)], 1)
    multipliers[unseen] = np.where(fit[unseen] < count, 1.0, 0.0) + share[newest[unseen]]
    return Recipe(places, pairs, steps, entries, multipliers, pitch)


class CommonBasis:
    """From the planner and the plan for white noise, whose ranks hold for any covariance."""

    def __init__(self, planner: Planner, white: Plan) -> None:
        self._space, self._table = space, table = planner.space, planner.table
        ranks = np.array([fold.nuisance_rank for fold in space.folds])
        bases = []
        with quiet_blas(*white.basis.shape):
            for fold, present in zip(space.folds, space.present, strict=True):
                nuisance, rest = np.hsplit(fold.basis, [fold.nuisance_rank])
                bases.append(np.hstack([nuisance, rest @ fold.triangle[:, present]]))
        basis, folds = lay_out(bases, ranks.tolist(), white.folds[:, fields.ANCHOR])
        self.strips = in_strips([fold_basis.T for fold_basis in bases])
        steps, step_rows = steps_of(table, lead=0)
        self.plan = white._replace(
            basis=basis,
            folds=folds,
            rounding=white.rounding * MOST_CONDITION,
            lead=np.zeros((0, 0, 0)),
            steps=steps,
            step_rows=step_rows,
            batches=batches_of(steps, white.products),
        )
        self._trust_per_size = trust_per_size(len(white.rows))
        sizes = white.trust / self._trust_per_size
        self.suits = bool(
            table.columns.size
            and sizes.max() ** 2 * self._trust_per_size < _MOST_DISTRUST
            and pass_cost(self.plan) < _MOST_COST * pass_cost(white)
        )
        self.places = np.where(space.present, ranks[:, None] + space.present.cumsum(1) - 1, ABSENT)
        self._map_size = int(ranks @ [basis.shape[1] for basis in bases])

    def table_bytes(self, rows: int) -> int:
        """For each covariance, if the results have so many rows."""
        return 8 * (self._map_size + len(self.plan.step_rows) + 4 * len(self.plan.fits) + rows)

    def tables(
        self, rho: Array, phi: Array, whole: list[Array], *, per_fold: bool
    ) -> tuple[VoxelTables, Factors]:
        """The factors have a root for each set of columns in ``whole``."""
        plan, table, count = self.plan, self._table, len(rho)
        recipe = _recipe(plan.steps, table, self._space, self.places, whole)
        fits = int(recipe.steps[-1, fields.FIT]) + 1
        sizes = self._map_size, len(recipe.entries), fits, fits, len(plan.folds)
        found = Tables(*(np.empty((count, size)) for size in sizes))
        cost = 1e-10 * (plan.basis.size * 40 + len(recipe.entries) * recipe.pitch)
        launch(
            tables_job, [], padded(rho), padded(phi), plan, recipe, found, cost=cost, count=count
        )

        has_prior = table.fits[:, fields.PRIOR_STOP] > 0
        bounds = len(table.fits), len(table.fits) + np.count_nonzero(has_prior)
        log_dets, log_priors, _ = np.hsplit(found.log_dets, bounds)
        inflations = found.inflations[:, : len(table.fits)]
        # A fit without columns takes one step, which must explain nothing.
        empty = table.fits[:, fields.WIDTH] == 0
        ends = np.cumsum(plan.steps[:, fields.DEPTH] + 1)
        found.weights[:, ends[empty[plan.steps[:, fields.FIT]]] - 1] = 0.0
        log_dets[:, empty] = inflations[:, empty] = 0.0
        log_dets[:, has_prior] -= log_priors
        training, full = table.terms[..., fields.TRAINING_FIT], table.terms[..., fields.FULL_FIT]
        log_ratios = log_dets[:, training] - log_dets[:, full]
        volumes = (log_ratios + found.noise_log_dets[:, None]) / 2
        offsets = volumes - np.add(*volume_terms(table, self._space))
        offsets = offsets.reshape(count, -1) if per_fold else offsets.sum(axis=2)
        trust = (np.sqrt(condition(rho, phi))[:, None] + inflations) * self._trust_per_size
        failed = ~np.isfinite(offsets).all(axis=1)
        trust[failed], offsets[failed] = np.inf, 0.0
        trust, offsets = np.ascontiguousarray(trust), np.ascontiguousarray(offsets)
        roots = found.weights[:, found.weights.shape[1] - root_bounds(whole)[-1] :]
        factors = Factors(roots, log_ratios.sum(axis=2) / 2)
        return VoxelTables(found.maps, found.weights, trust, offsets), factors
