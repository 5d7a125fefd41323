"""Compute the cvLME of each voxel under its own AR(1) or ARMA(1,1) covariance.

A plan for each distinct covariance would take long to make. So all voxels are first projected on
one *common basis*, each weighted by its own precision, which gives their *states*. A kernel
factorises the designs' cross products for all covariances at once, into *tables*. Voxels are then
sorted by covariance, and scored from their states and its table.

Cross products square the designs' condition number. Each table therefore says how far its sums can
be trusted, and the kernel marks the voxels beyond that as ``REDO``. Those are evaluated under the
plan of their own covariance, as are all voxels if the designs do not suit the common basis.
"""

import math
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.launch import launch, touch_pages
from .._arrays.linalg import quiet_blas
from .._arrays.voxels import Voxels
from ..kernels._vector.lanes import LANES
from ..kernels._vector.products import in_strips
from ..kernels.data import gather_job
from ..kernels.glm.plan import (
    ANCHOR,
    COORDINATE_STOP,
    CROSS_ROW,
    DEPTH,
    FIT,
    FULL_FIT,
    PRIOR_START,
    PRIOR_STOP,
    REDO,
    TRAINING_FIT,
    WIDTH,
    Plan,
)
from ..kernels.glm.voxelwise import (
    ABSENT,
    STATE_GAP,
    CovarianceTables,
    Recipe,
    score_groups_job,
    tables_job,
    weighted_states_job,
)
from .covariance import (
    AR1,
    ARMA11,
    NO_COVARIANCE,
    Covariance,
    DistinctCovariances,
    as_arma,
    differs_by_voxel,
    distinct_covariances,
)
from .evaluate import Evaluated, ModelFactors, Output, Sums, evaluate, root_bounds
from .fits import FitTable
from .plan import Planner, trust_per_size, volume_terms, walk_batches, walk_steps
from .projection import Projection, pass_cost, stack_bases, whole_fold_step

# Covariances of a larger condition number than this each get a plan of their own.
_MOST_CONDITION = 2000.0
# So do all, if the design alone would leave no trust below this share of a voxel's y'y.
_MOST_DISTRUST = 0.05

# Voxels are sorted by covariance in pieces: this share of the data, within these sizes.
_PIECE_SHARE = 1 / 14
_LEAST_PIECE_BYTES = 1 << 20
_MOST_PIECE_BYTES = 1 << 25
_MOST_TABLE_BYTES = 1 << 26
_KEPT_PLANS = 256


class _ScoringTables(NamedTuple):
    """The tables that `score_groups_job` takes, each with a row for each covariance."""

    maps: Array
    weights: Array
    trust: Array
    offsets: Array


def _condition_bound(rho: Array, phi: Array) -> Array:
    """Bound each covariance's condition number, by the ratio of its spectrum's extremes."""
    ends = np.array([1 + 2 * rho / (1 - phi), 1 - 2 * rho / (1 + phi)])
    with np.errstate(divide="ignore"):
        ratio: Array = ends.max(axis=0) / np.maximum(ends.min(axis=0), 0.0)
    return ratio


def _padded(values: Array) -> Array:
    """Append zeros, so that a kernel can load a full set of lanes from any entry."""
    return np.append(values, np.zeros(LANES))


def _with_further_fits(
    steps: Array, table: FitTable, column_sets: list[Array], spare_stack: int
) -> tuple[Array, Array]:
    """Add to the steps a fit to all rows for each of the ``column_sets``.

    Return the steps, and the columns of all fits.
    """
    blocks = [steps]
    columns = [table.columns]
    for number, chosen in enumerate(column_sets, len(table.fits)):
        parts = np.broadcast_arrays(chosen, spare_stack, np.arange(len(chosen)), number)
        blocks.append(np.column_stack(parts))
        columns.append(np.resize(chosen, (1, table.columns.shape[1])))
    return np.vstack(blocks), np.maximum(np.vstack(columns), 0)


def _recipe(
    steps: Array, table: FitTable, space: Projection, places: Array, model_columns: list[Array]
) -> Recipe:
    """List which cross products `tables_job` needs, and in what order it factorises them.

    It does the plan's fits, then one for each prior, and then one for each of ``model_columns``.
    """
    union = places.shape[1]
    pitch = table.columns.shape[1] + 1
    count = len(table.fits)
    widths = table.fits[:, WIDTH]
    prior_rows = table.fits[:, PRIOR_STOP] - table.fits[:, PRIOR_START]
    priors = [
        table.columns[fit, widths[fit] - prior_rows[fit] : widths[fit]]
        for fit in np.flatnonzero(prior_rows)
    ]
    spare_stack = (len(space.folds) + 1) * pitch
    steps, columns = _with_further_fits(steps, table, priors + model_columns, spare_stack)

    # A step needs the products of its new column with itself and with each column before it.
    step, depth = np.nonzero(steps[:, [DEPTH]] >= np.arange(pitch))
    fit = steps[step, FIT]
    row_set, newest = np.divmod(steps[step, CROSS_ROW], union)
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


class _CommonBasis:
    """Each fold's nuisance and unwhitened columns, as a basis that serves all covariances.

    It is made from the planner and the plan for white noise, whose ranks hold for any covariance.
    ``places`` has each column's position in each fold's basis.
    """

    def __init__(self, planner: Planner, white: Plan) -> None:
        self._space = space = planner.space
        self._table = table = planner.table
        ranks = np.array([fold.nuisance_rank for fold in space.folds])
        bases = []
        with quiet_blas(*white.basis.shape):
            for fold, present in zip(space.folds, space.present, strict=True):
                nuisance, rest = np.hsplit(fold.basis, [fold.nuisance_rank])
                bases.append(np.hstack([nuisance, rest @ fold.triangle[:, present]]))
        basis, folds = stack_bases(bases, ranks.tolist(), white.folds[:, ANCHOR])
        self.strips = in_strips([fold_basis.T for fold_basis in bases])
        steps, step_rows = walk_steps(table, lead=0)
        self.plan = white._replace(
            basis=basis,
            folds=folds,
            rounding=white.rounding * _MOST_CONDITION,
            lead=np.zeros((0, 0, 0)),
            steps=steps,
            step_rows=step_rows,
            batches=walk_batches(steps, white.products),
        )
        self._trust_per_size = trust_per_size(len(white.rows))
        sizes = white.trust / self._trust_per_size
        self.suits_designs = bool(
            table.columns.size and sizes.max() ** 2 * self._trust_per_size < _MOST_DISTRUST
        )
        self.places = np.where(space.present, ranks[:, None] + space.present.cumsum(1) - 1, ABSENT)
        self._map_size = int(ranks @ [basis.shape[1] for basis in bases])

    def table_bytes(self, rows: int) -> int:
        """Return the size of one covariance's tables, if the results have so many rows."""
        return 8 * (self._map_size + len(self.plan.step_rows) + 4 * len(self.plan.fits) + rows)

    def tables(
        self, rho: Array, phi: Array, model_columns: list[Array], output: Output
    ) -> tuple[_ScoringTables, ModelFactors]:
        """Make these covariances' tables. The factors have a root for each of ``model_columns``."""
        plan = self.plan
        table = self._table
        count = len(rho)
        recipe = _recipe(plan.steps, table, self._space, self.places, model_columns)
        fits = int(recipe.steps[-1, FIT]) + 1
        sizes = self._map_size, len(recipe.entries), fits, fits, len(plan.folds)
        found = CovarianceTables(*(np.empty((count, size)) for size in sizes))
        cost = 1e-10 * (plan.basis.size * 40 + len(recipe.entries) * recipe.pitch)
        launch(
            tables_job, [], _padded(rho), _padded(phi), plan, recipe, found, cost=cost, count=count
        )

        # The kernel's fits are the plan's, then the priors, and then the whole models.
        has_prior = table.fits[:, PRIOR_STOP] > 0
        bounds = len(table.fits), len(table.fits) + np.count_nonzero(has_prior)
        log_dets, log_priors, _ = np.hsplit(found.log_dets, bounds)
        inflations = found.inflations[:, : len(table.fits)]
        # A fit without columns takes one step, which must explain nothing.
        empty = table.fits[:, WIDTH] == 0
        ends = np.cumsum(plan.steps[:, DEPTH] + 1)
        found.weights[:, ends[empty[plan.steps[:, FIT]]] - 1] = 0.0
        log_dets[:, empty] = inflations[:, empty] = 0.0

        log_dets[:, has_prior] -= log_priors
        training, full = table.terms[..., TRAINING_FIT], table.terms[..., FULL_FIT]
        log_ratios = log_dets[:, training] - log_dets[:, full]
        volumes = (log_ratios + found.noise_log_dets[:, None]) / 2
        # The plan's constants hold the determinants of white noise, which these replace.
        offsets = volumes - np.add(*volume_terms(table, self._space))
        offsets = offsets.reshape(count, -1) if output.per_fold else offsets.sum(axis=2)
        if output.with_rates:
            offsets = np.hstack([offsets, np.zeros(inflations.shape)])
        trust = (np.sqrt(_condition_bound(rho, phi))[:, None] + inflations) * self._trust_per_size
        failed = ~np.isfinite(offsets).all(axis=1)
        trust[failed] = np.inf
        offsets[failed] = 0.0
        trust, offsets = np.ascontiguousarray(trust), np.ascontiguousarray(offsets)
        roots = found.weights[:, found.weights.shape[1] - root_bounds(model_columns)[-1] :]
        factors = ModelFactors(roots, log_ratios.sum(axis=2) / 2)
        return _ScoringTables(found.maps, found.weights, trust, offsets), factors


def _piece_size(data: Voxels, rows: int) -> int:
    """Return how many voxels to sort at a time, if each takes ``rows`` numbers."""
    allowed = np.clip(_PIECE_SHARE * data.data.nbytes, _LEAST_PIECE_BYTES, _MOST_PIECE_BYTES)
    # An odd number of panels keeps a column's rows from competing for one place in the cache.
    return (int(allowed) // (8 * rows * LANES) | 1) * LANES


def _run_bounds(numbers: Array) -> Array:
    """Return where each run of equal numbers starts, and where the last ends."""
    return np.flatnonzero(np.diff(numbers, prepend=NO_COVARIANCE, append=NO_COVARIANCE))


def _panel_groups(counts: Array) -> Array:
    """Cut voxels into groups that share a table and fit in one panel.

    They are sorted by table, and ``counts`` has each table's. Each row of the result has a group's
    start, its stop and its table, as `score_groups_job` takes them.
    """
    panels = -(-counts // LANES)
    tables = np.repeat(np.arange(len(counts)), panels)
    ends = np.cumsum(counts)[tables]
    rank_in_table = np.arange(len(tables)) - (np.cumsum(panels) - panels)[tables]
    firsts = ends - counts[tables] + LANES * rank_in_table
    return np.column_stack([firsts, np.minimum(firsts + LANES, ends), tables])


def _fill_states(
    data: Voxels, voxels: Array, rho: Array, phi: Array, basis: _CommonBasis, states: Array
) -> None:
    """Project the listed voxels into the rows of ``states``, each under its own precision."""
    rho, phi = _padded(rho), _padded(phi)
    plan = basis.plan
    cost = pass_cost(plan)
    start = 0
    while start < len(voxels):
        stop = int(voxels.searchsorted(voxels[start] + max(data.slab_limit, 1)))
        source = data.source(voxels[start], voxels[stop - 1] + 1)
        arguments = voxels[start:stop], rho[start:], phi[start:], plan, basis.strips, states[start:]
        count = stop - start
        tile = whole_fold_step(plan, count)
        launch(
            weighted_states_job, [], source.fields, *arguments, cost=cost, step=tile, count=count
        )
        start = stop


def _in_common_basis(
    data: Voxels,
    covariances: DistinctCovariances,
    batch: Array,
    basis: _CommonBasis,
    output: Output,
    out: Array,
    sums: Sums | None,
) -> None:
    """Fill ``out`` for the voxels whose covariance is in ``batch``. Some may stay ``REDO``."""
    plan = basis.plan
    rho, phi = covariances.rho[batch], covariances.phi[batch]
    model_columns = sums.columns if sums else []
    tables, factors = basis.tables(rho, phi, model_columns, output)
    # The extra entry at the end is the one that NO_COVARIANCE indexes.
    table_of_covariance = np.full(len(covariances.rho) + 1, NO_COVARIANCE)
    table_of_covariance[batch] = np.arange(len(batch))
    table_of_voxel = table_of_covariance[covariances.of_voxel]
    chosen = np.flatnonzero(table_of_voxel != NO_COVARIANCE)
    if sums:
        sums.table_of_voxel[chosen] = sums.add_factors(factors) + table_of_voxel[chosen]

    outputs = out, sums.values if sums else out[:0]
    state_rows = int(plan.folds[-1, COORDINATE_STOP]) + 2 * len(plan.folds)
    pitch = math.ceil((state_rows + STATE_GAP) / LANES) * LANES
    states = np.zeros((min(len(chosen), _piece_size(data, pitch)), pitch))
    cost = LANES * 1e-10 * (tables.maps.shape[1] + tables.weights.shape[1] + 20 * state_rows)
    for start in range(0, len(chosen), len(states)):
        voxels = chosen[start : start + len(states)]
        piece_tables = table_of_voxel[voxels]
        _fill_states(data, voxels, rho[piece_tables], phi[piece_tables], basis, states)
        # Small integers are sorted by counting.
        order = np.argsort(piece_tables.astype(np.min_scalar_type(len(batch))), kind="stable")
        groups = _panel_groups(np.bincount(piece_tables))
        arguments = states, order, groups, plan, basis.places, *tables, voxels, *outputs
        launch(score_groups_job, [], *arguments, cost=cost, step=1, count=len(groups))


def _by_own_plans(
    data: Voxels,
    covariances: DistinctCovariances,
    white: Planner,
    output: Output,
    out: Array,
    sums: Sums | None,
) -> None:
    """Fill ``out`` for all voxels that have a covariance, each under that covariance's plan."""

    @lru_cache(_KEPT_PLANS)
    def plan_for(index: int) -> tuple[Plan, int, Array]:
        """Return a covariance's plan, its table in the sums, and the scale of its columns."""
        planner = white.under(covariances.covariance(index))
        table = sums.add_planner(planner) if sums else 0
        return planner.plan(with_accuracy=output.with_accuracy), table, planner.space.scale

    of_voxel = covariances.of_voxel
    size = max(1, min(_piece_size(data, data.rows), data.slab_limit))
    piece = np.empty((data.rows, size))
    for start in range(0, data.count, size):
        in_piece = of_voxel[start : start + size]
        skipped = np.count_nonzero(in_piece == NO_COVARIANCE)  # these sort first
        voxels = start + np.argsort(in_piece)[skipped:]
        if not len(voxels):
            continue
        source = data.source(start, start + len(in_piece))
        arguments = source.fields, start, voxels, piece
        launch(gather_job, [], *arguments, cost=5e-10 * size, step=1, count=data.rows)
        for low, high in pairwise(_run_bounds(of_voxel[voxels]).tolist()):
            alike = Voxels(piece[:, low:high], data.name)
            plan, table, scale = plan_for(int(of_voxel[voxels[low]]))
            found = alike.empty(len(sums.values) if sums else 0)
            evaluated = evaluate(alike, plan, output, sums=found, threads_awake=True)
            out[:, voxels[low:high]] = evaluated.out
            if sums:
                sums.values[:, voxels[low:high]] = found
                sums.assign(voxels[low:high], table, scale)


def require_voxel_shape(noise: AR1 | ARMA11, data: Voxels) -> None:
    if np.shape(noise.rho) != data.shape:
        names = "rho" if isinstance(noise, AR1) else "rho and phi"
        raise ValueError(
            f"{names} must be one number, or have the shape {data.shape} of Y's voxels; got "
            f"{np.shape(noise.rho)}"
        )


def evaluate_voxelwise(
    data: Voxels, noise: AR1 | ARMA11, white: Planner, output: Output, sums: Sums | None = None
) -> Array:
    """Return the rows of ``output`` for each voxel, with NaN where ``noise`` has NaN.

    ``white`` is the models' planner for white noise. Which way a voxel is computed never depends on
    the other voxels.
    """
    require_voxel_shape(noise, data)
    covariances = distinct_covariances(as_arma(noise))
    white_plan = white.plan()
    out = data.empty(output.rows(white_plan))
    touch_pages(out)
    out[0] = REDO
    out[:, np.flatnonzero(covariances.of_voxel == NO_COVARIANCE)] = np.nan
    basis = None if output.with_accuracy else _CommonBasis(white, white_plan)
    if basis is not None and basis.suits_designs:
        conditions = _condition_bound(covariances.rho, covariances.phi)
        moderate = np.flatnonzero(conditions <= _MOST_CONDITION)
        size = max(LANES, _MOST_TABLE_BYTES // basis.table_bytes(len(out)))
        for start in range(0, len(moderate), size):
            batch = moderate[start : start + size]
            _in_common_basis(data, covariances, batch, basis, output, out, sums)
    undone = out[0] == REDO
    if undone.any():
        of_voxel = np.where(undone, covariances.of_voxel, NO_COVARIANCE)
        _by_own_plans(data, covariances._replace(of_voxel=of_voxel), white, output, out, sums)
    return out


def evaluate_under(data: Voxels, cov: Covariance, planner: Planner, output: Output) -> Evaluated:
    """Evaluate under any covariance. If it differs by voxel, the planner is for white noise."""
    if differs_by_voxel(cov):
        out = evaluate_voxelwise(data, cov, planner, output)
        return Evaluated(out, out)
    return evaluate(data, planner.plan(with_accuracy=output.with_accuracy), output)
