"""Compute a family's evidence, and the posterior over its members, in each voxel.

The equations and the *mixture* are described in ``kernels/glm/family.py``. Under one noise for all
voxels, the members that clearly add one column go through one kernel. Their columns are expressed
in a basis of each fold, which for a smooth family is far smaller than the family.

All other members are fitted as ordinary models, a batch at a time, and then mixed in. That route
knows every noise and every rank, and also takes the voxels that the first could not trust.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.folds import FoldsLike
from .._arrays.launch import launch
from .._arrays.linalg import one_blas_thread, qr
from .._arrays.messages import quoted
from .._arrays.voxels import Voxels
from ..kernels._vector.lanes import LANES
from ..kernels._vector.products import in_strips
from ..kernels.data import gather_job
from ..kernels.glm.family import (
    BEST,
    CHUNK,
    FIXED_LME,
    MEAN,
    MOMENTS,
    NO_PEAK,
    PEAK,
    SQUARES,
    SUMS,
    TOTAL,
    MemberTables,
    SingleColumns,
    mix_job,
    single_columns_job,
)
from ..kernels.glm.plan import ANCHOR, EVIDENCE_OFFSET, FULL_FIT, REDO, TRAINING_FIT, WIDTH, Plan
from .covariance import ARMA11, Covariance, as_arma, differs_by_voxel
from .designs import BATCH_COLUMNS, Design
from .evaluate import Output
from .plan import Planner, chance_fit
from .projection import ProjectedFold, pass_cost, stack_bases, tile_step
from .voxelwise import evaluate_under, require_voxel_shape

# A member *clearly* adds a column if, in each row set, the nuisance and the fixed columns leave
# this share of its length there, and that length is this share of its whole one.
_LEAST_LEFT = 1e-3
_LEAST_SEEN = 1e-12
# Beyond these lengths, a member's squares could leave the range of numbers.
_SHORTEST, _LONGEST = 1e-100, 1e100
# Below this prior, its weight could.
_LEAST_PRIOR = 1e-50
# A direction is dropped from a fold's basis if no member has more than rounding errors in it.
_NEGLIGIBLE = 1e-14
# Ordinary fits are planned for so many batches at a time, and run on pieces of data of this size.
_BATCHES_PLANNED = 32
_PIECE_BYTES = 1 << 26
_FITTED = Output(per_fold=True, with_rates=True)


class Members(NamedTuple):
    """A family's checked members. ``name`` and ``labels`` are what errors call it and them."""

    name: str
    labels: Sequence[Hashable]
    columns: Array  # (columns of all members, n)
    bounds: Array  # where each member's start among those, and where the last end
    fixed: Design
    prior: Array  # which sums to 1
    values: dict[Hashable, Array]
    column_digests: frozenset[str] = frozenset()

    def design(self, member: int) -> Design:
        added = self.columns[self.bounds[member] : self.bounds[member + 1]].T
        names = [f"the member's {column}" for column in range(added.shape[1])]
        return Design(
            np.hstack([self.fixed.matrix, added]),
            f"member {quoted(self.labels[member])} of {self.name}",
            [*self.fixed.columns, *names],
        )

    def idle_weights(self, chosen: Array, ranks: Array, sizes: Array) -> Array:
        """Return some members' typical weights if they do nothing, from the ranks that they add.

        Both are ``(chosen, folds)``. By chance, a column adds a half to a weight's logarithm.
        """
        excess = ranks - np.diff(self.bounds).min()
        return self.prior[chosen, None] * (np.e / (sizes.sum() - sizes)) ** (excess / 2)

    def tables(self, chosen: Array, ranks: Array, sizes: Array) -> MemberTables:
        """Tabulate some members, from the ranks ``(row sets, chosen)`` that they add."""
        rows = sizes.sum() - np.append(0, sizes)
        values = np.reshape([of[chosen] for of in self.values.values()], (-1, len(chosen)))
        # Counted from the narrowest member's, the penalties of wide members stay in range.
        excess = np.broadcast_to(ranks - np.diff(self.bounds).min(), (len(rows), len(chosen)))
        penalties = np.ascontiguousarray(-excess / 2 * np.log(rows)[:, None])
        return MemberTables(chosen.astype(float), values, self.prior[chosen], penalties, rows / 2)


class FamilyFit(NamedTuple):
    """A family's results, each with the voxels on its last axis."""

    lme: Array
    best: Array  # -1 where there is no result
    mean: Array  # (parameters, voxels)
    sd: Array
    lead: Array  # the cvLME less that of the fixed columns alone
    charge: Array  # about what that loses on average, if the members do nothing
    doubt: Array  # how far off the charge may be, where the members' own differ


def _empty_mixture(members: Members, folds: int, voxels: int) -> Array:
    sums = 2 * folds + 1
    mixture = np.zeros((SUMS + 2 * (sums + len(members.values)) + MOMENTS * folds, voxels))
    mixture[SUMS + PEAK : SUMS + 2 * sums : 2] = NO_PEAK
    return mixture


class _FoldCoordinates(NamedTuple):
    """Whitened columns in one fold. The first three fields have a row for each."""

    on_fixed: Array  # their coordinates in the span of the fixed columns, beyond the nuisance
    beyond: Array  # those on ``added``
    squares: Array  # their whole sums of squares
    added: Array  # what they add to the fold's basis


def _fold_coordinates(fold: ProjectedFold, columns: Array, mixing: Array) -> _FoldCoordinates:
    """Extend a fold's basis to span these columns, with as few directions as that takes.

    Random mixes of the columns are orthonormalised in turn. The first few span a family of low
    rank, and all together span any. So chance can affect only the speed.
    """
    is_contiguous = fold.rows[-1] - fold.rows[0] == len(fold.rows) - 1
    block = columns[:, fold.rows[0] : fold.rows[-1] + 1] if is_contiguous else columns[:, fold.rows]
    known = fold.basis.shape[1]
    room = len(fold.rows) - known
    mixes = block
    if len(block) > room:
        lengths = np.sqrt(np.einsum("ij,ij->i", block, block))
        mixes = (mixing[:room] / np.where(lengths > 0, lengths, np.inf)) @ block
    added = qr(np.hstack([fold.basis, fold.whitening.apply(mixes.T)]))[0][:, known:]
    coordinates = block @ fold.whitening.apply_transpose(np.hstack([fold.basis, added]))
    on_fixed = coordinates[:, fold.nuisance_rank : known].copy()
    squares = np.einsum("ij,ij->i", coordinates, coordinates)
    negligible = _NEGLIGIBLE * np.sqrt(squares)[:, None]
    is_needed = ((coordinates > negligible) | (coordinates < -negligible)).any(axis=0)[known:]
    beyond = coordinates[:, known:] if is_needed.all() else coordinates[:, known:][:, is_needed]
    return _FoldCoordinates(on_fixed, beyond, squares, added[:, is_needed])


class _SingleColumnPlan:
    """Plans `single_columns_job` for those of the ``chosen`` members that clearly add one column.

    ``fixed`` is the planner of the fixed columns, of which none may be unseen in a fold.
    """

    def __init__(self, members: Members, chosen: Array, fixed: Planner) -> None:
        self._members = members
        self._fixed = fixed
        space, table = fixed.space, fixed.table
        is_all = len(chosen) == len(members.columns)
        columns = members.columns if is_all else members.columns[members.bounds[chosen]]
        longest = max(len(fold.rows) for fold in space.folds)
        mixing = np.random.default_rng(0).uniform(-1, 1, (min(longest, len(chosen)), len(chosen)))
        self._parts = [_fold_coordinates(fold, columns, mixing) for fold in space.folds]

        self._rank = rank = int(table.fits[0, WIDTH])
        self._roots = np.zeros((len(table.fits), rank, space.design.shape[1]))
        self._roots[..., table.columns[0, :rank]] = table.roots[:, :rank, :rank]
        in_set = ~np.eye(len(self._roots), len(space.folds), -1, bool)
        on_fixed, left = zip(*map(self._beside_fixed, self._roots, in_set), strict=True)
        squares = in_set @ np.array([part.squares for part in self._parts])
        is_clear = (left > _LEAST_LEFT**2 * squares) & (squares > _LEAST_SEEN**2 * squares[0])
        is_clear &= space.sizes.sum() - space.sizes.max() > rank + 1
        self._kept = kept = np.flatnonzero(is_clear.all(axis=0))
        self.chosen = chosen[kept]
        self._on_fixed = np.array(on_fixed)[:, kept]
        self._left = np.sqrt(np.array(left)[:, kept])
        self._inflation = float((np.sqrt(squares[:, kept]) / self._left).max(initial=1.0))

    def _beside_fixed(self, root: Array, in_set: Array) -> tuple[Array, Array]:
        """Fit the fixed columns to the members in some folds; return coordinates and RSS."""
        folds = np.flatnonzero(in_set)
        basis = np.vstack([self._fixed.space.folds[fold].triangle for fold in folds]) @ root.T
        within = np.hstack([self._parts[fold].on_fixed for fold in folds])
        coordinates = within @ basis
        rests = [within - coordinates @ basis.T, *(self._parts[fold].beyond for fold in folds)]
        return coordinates, np.sum([np.einsum("ij,ij->i", rest, rest) for rest in rests], axis=0)

    def _wider_plan(self) -> Plan:
        """Return the plan of the fixed columns, in the bases that also span the members."""
        plan = self._fixed.plan()
        folds = self._fixed.space.folds
        bases = []
        blocks = []
        for fold, part in zip(folds, self._parts, strict=True):
            bases.append(np.hstack([fold.basis, part.added]))
            blocks.append(
                np.pad(fold.triangle, [(fold.nuisance_rank, part.added.shape[1]), (0, 0)])
            )
        ranks = [fold.nuisance_rank for fold in folds]
        basis, ranges = stack_bases(bases, ranks, plan.folds[:, ANCHOR])
        return plan._replace(
            basis=basis, folds=ranges, design=np.ascontiguousarray(np.vstack(blocks))
        )

    def _strips(self, members: Array) -> Array:
        chunks = len(members) // CHUNK
        blocks = [np.hstack([part.on_fixed, part.beyond])[members] for part in self._parts]
        strips = np.zeros((chunks, len(blocks), CHUNK * max(block.shape[1] for block in blocks)))
        for fold, block in enumerate(blocks):
            size = CHUNK * block.shape[1]
            strips[:, fold, :size] = in_strips([block]).reshape(chunks, size)
        return strips.reshape(chunks * len(blocks), -1)

    def run(self, data: Voxels, mixture: Array) -> None:
        """Fill the mixture with these members."""
        sizes = self._fixed.space.sizes
        plan = self._wider_plan()
        count = len(self.chosen)
        # The last chunk is filled up with repeats that have no weight.
        filled = np.minimum(np.arange(-(-count // CHUNK) * CHUNK), count - 1)
        tables = self._members.tables(self.chosen[filled], np.array(1), sizes)
        tables.priors[count:] = 0.0
        shrinkage = self._left[1:] / self._left[0]
        filters = -np.dstack([1 / self._left**2, self._on_fixed])
        columns = SingleColumns(
            strips=self._strips(self._kept[filled]),
            fixed_roots=self._roots,
            filters=filters.take(filled, axis=1),
            factors=shrinkage.take(filled, axis=1),
            offsets=plan.constants[0, :, EVIDENCE_OFFSET].copy(),
            trust=float(plan.trust.max()) * self._inflation,
        )
        cost = pass_cost(plan) + 3e-11 * (columns.strips.size + 30 * self._left.size)
        arguments = plan, tables, columns, mixture
        launch(single_columns_job, [data], *arguments, cost=cost, step=tile_step(plan, data))
        by_chance = [chance_fit(sizes, rank, rank) for rank in (self._rank, self._rank + 1)]
        kept = shrinkage * np.exp(by_chance[0] - by_chance[1])[:, None]
        weights = self._members.idle_weights(self.chosen, np.array(1), sizes).T
        moments = [(weights * kept**power).sum(axis=1) for power in range(MOMENTS)]
        mixture[-MOMENTS * len(sizes) :] = np.transpose(moments).reshape(-1, 1)


def _pieces(data: Voxels, cov: Covariance, voxels: Array, rows: int) -> list[Array]:
    """Cut the voxels into pieces for which ``rows`` results fit in memory, with a copy of the data.

    They are sorted by covariance, so that its tables are seldom made twice.
    """
    if len(voxels) == data.count and 8 * rows * data.count <= _PIECE_BYTES:
        return [voxels]  # which need no copy
    if differs_by_voxel(cov):
        noise = as_arma(cov)
        voxels = voxels[np.lexsort([np.ravel(noise.rho)[voxels], np.ravel(noise.phi)[voxels]])]
    # An odd number of panels keeps a column's rows from competing for one place in the cache.
    size = (_PIECE_BYTES // (8 * LANES * (rows + data.rows)) | 1) * LANES
    return np.split(voxels, range(size, len(voxels), size))


def _gathered(data: Voxels, cov: Covariance, voxels: Array) -> tuple[Voxels, Covariance]:
    """Return a copy of these voxels, and their covariance."""
    if differs_by_voxel(cov):
        cov = ARMA11(np.ravel(cov.rho)[voxels], np.ravel(as_arma(cov).phi)[voxels])
    if not data.in_place:
        return Voxels(data.take(voxels), data.name), cov
    piece = np.empty((data.rows, len(voxels)))
    arguments = int(voxels.min()), voxels, piece
    source = data.source(0, data.count)
    launch(
        gather_job, [], source.fields, *arguments, cost=2e-9 * len(voxels), step=1, count=data.rows
    )
    return Voxels(piece, data.name), cov


def _mix_batch(
    data: Voxels, cov: Covariance, members: Members, chosen: Array, planner: Planner, mixture: Array
) -> None:
    """Fit a planner's models, which are the chosen members and then the fixed columns; mix them."""
    table = planner.table
    sizes = planner.space.sizes
    _, flat_fits = np.unique(table.owners, return_index=True)
    fits = np.column_stack([flat_fits, table.terms[..., TRAINING_FIT], table.terms[..., FULL_FIT]])
    ranks = table.fits[fits[:, : 1 + len(sizes)], WIDTH]
    tables = members.tables(chosen, (ranks[:-1] - ranks[-1]).T, sizes)
    chance_fits = planner.chance_fits()
    fitted = Voxels(evaluate_under(data, cov, planner, _FITTED).out, "the fits")
    rows = np.ascontiguousarray(table.terms[..., 0].size + fits)
    full_ranks = planner.ranks(FULL_FIT)
    idle_weights = members.idle_weights(chosen, full_ranks[:-1] - full_ranks[-1], sizes)
    by_fold = map(np.ascontiguousarray, (chance_fits - chance_fits[-1], idle_weights))
    arguments = rows, *by_fold, tables, mixture
    sources = [fitted, Voxels(mixture, "the mixture")]
    launch(mix_job, sources, *arguments, cost=3e-9 * fitted.rows)


def _add_fitted(
    data: Voxels,
    voxels: Array,
    cov: Covariance,
    members: Members,
    chosen: Array,
    fixed: Planner,
    mixture: Array,
) -> None:
    """Add the chosen members to the mixture of these voxels, by fitting them as ordinary models."""
    if not (len(voxels) and len(chosen)):
        return
    size = max(1, BATCH_COLUMNS // max(1, np.diff(members.bounds)[chosen].max()))
    batches = np.array_split(chosen, -(-len(chosen) // size))
    for start in range(0, len(batches), _BATCHES_PLANNED):
        planned = [
            (batch, fixed.of_models([*map(members.design, batch), members.fixed]))
            for batch in batches[start : start + _BATCHES_PLANNED]
        ]
        rows = len(batches[0]) * (2 * len(fixed.space.folds) + 1)
        for piece in _pieces(data, cov, voxels, rows):
            part, noise = (data, cov) if piece is voxels else _gathered(data, cov, piece)
            running = mixture.take(piece, axis=1)
            for batch, planner in planned:
                _mix_batch(part, noise, members, batch, planner, running)
            mixture[:, piece] = running


def _single_column_members(members: Members) -> Array:
    """List the members of one column whose squares and weights are safe to sum."""
    with np.errstate(over="ignore", under="ignore"):
        squares = np.einsum("ij,ij->i", members.columns, members.columns)
    single = np.flatnonzero((np.diff(members.bounds) == 1) & (members.prior > _LEAST_PRIOR))
    lengths = np.sqrt(squares[members.bounds[single]])
    return single[(lengths > _SHORTEST) & (lengths < _LONGEST)]


def _results(mixture: Array, folds: int) -> FamilyFit:
    voxels = mixture.shape[1]
    paired, moments = np.split(mixture[SUMS:], [-MOMENTS * folds])
    sums, parameters = np.split(paired.reshape(len(paired) // 2, 2, voxels), [2 * folds + 1])
    with np.errstate(invalid="ignore", divide="ignore"):  # in the voxels without a result
        logs = sums[:, PEAK] + np.log(sums[:, TOTAL])
        lme = (logs[1 + folds :] - logs[1 : 1 + folds]).sum(axis=0)
        failed = np.isnan(lme + logs[0] + mixture[BEST])
        sd = np.sqrt(parameters[:, SQUARES] / sums[0, TOTAL])
        lead = lme - mixture[FIXED_LME]
        weight, first, second = np.log(moments.reshape(folds, MOMENTS, voxels)).sum(axis=0)
        charge = weight - first
        doubt = np.fmax(charge - (weight - second) / 2, 0.0)
    estimates = lme, parameters[:, MEAN], sd, lead, charge, doubt
    lme, *others = (np.where(failed, np.nan, values) for values in estimates)
    return FamilyFit(lme, np.where(failed, -1, mixture[BEST]).astype(np.int64), *others)


def fit_family(
    data: Voxels, members: Members, folds: FoldsLike, cov: Covariance, nuisance: Array | None
) -> FamilyFit:
    """Compute the family's results. Unseen columns get the unit-information prior."""
    if differs_by_voxel(cov):
        require_voxel_shape(cov, data)
    fixed = Planner(
        [members.fixed],
        folds=folds,
        cov=None if differs_by_voxel(cov) else cov,
        nuisance=nuisance,
        unseen="unit-information",
        with_flat=True,
    )
    count = len(fixed.space.folds)
    mixture = _empty_mixture(members, count, data.count)
    possible = remaining = np.flatnonzero(members.prior > 0)
    single = _single_column_members(members)
    if len(single) and not (differs_by_voxel(cov) or fixed.unseen_columns[0]):
        with one_blas_thread():  # whose idle threads would spin beside the kernel's
            plan = _SingleColumnPlan(members, single, fixed)
            if len(plan.chosen):
                plan.run(data, mixture)
        remaining = np.setdiff1d(possible, plan.chosen)
    doubtful = np.flatnonzero(mixture[BEST] == REDO)
    trusted = np.flatnonzero(np.isfinite(mixture[BEST]))
    _add_fitted(data, trusted, cov, members, remaining, fixed, mixture)
    mixture[:, doubtful] = _empty_mixture(members, count, 1)
    _add_fitted(data, doubtful, cov, members, possible, fixed, mixture)
    return _results(mixture, count)
