"""Evaluate each voxel under its own AR(1) or ARMA(1,1) covariance."""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple, TypeGuard

import numpy as np

from .._arrays.checks import Array
from .._arrays.launch import launch
from .._arrays.voxels import Voxels
from ..kernels._runtime.gather import gather_job
from ..kernels._vector.lanes import LANES
from ..kernels.glm.plan import COORDINATE_STOP, REDO, Plan
from ..kernels.glm.voxelwise import score_groups_job, weighted_states_job
from .ar1 import AR1
from .arma import ARMA11
from .common_basis import MOST_CONDITION, CommonBasis, condition, padded
from .evidence import Output, evaluate
from .planner import Planner
from .projection import fold_tile, pass_cost
from .sums import Sums
from .whitening import Covariance, as_arma

NO_KIND = -1
# Voxels are sorted by covariance in pieces: this share of the data, within these sizes.
_PIECE_SHARE, _LEAST_PIECE_BYTES, _MOST_PIECE_BYTES = 1 / 14, 1 << 20, 1 << 25
_MOST_TABLE_BYTES = 1 << 26
_KEPT_PLANS = 256


class Kinds(NamedTuple):
    """The distinct covariances, and each voxel's number among them or ``NO_KIND``."""

    rho: Array
    phi: Array
    of_voxel: Array

    def covariance(self, kind: int) -> ARMA11:
        return ARMA11(self.rho[kind], self.phi[kind])


def kinds_of(noise: ARMA11) -> Kinds:
    rho, phi = np.ravel(noise.rho), np.ravel(noise.phi)
    known = ~np.isnan(rho + phi)
    rhos, phis = np.unique(rho[known]), np.unique(phi[known])
    codes = rhos.searchsorted(rho[known]) * len(phis) + phis.searchsorted(phi[known])
    distinct, of_voxel = np.unique(codes), np.full(len(rho), NO_KIND)
    of_voxel[known] = distinct.searchsorted(codes)
    return Kinds(rhos[distinct // max(len(phis), 1)], phis[distinct % max(len(phis), 1)], of_voxel)


def _piece_size(data: Voxels, rows: int) -> int:
    allowed = np.clip(_PIECE_SHARE * data.data.nbytes, _LEAST_PIECE_BYTES, _MOST_PIECE_BYTES)
    # An odd number of panels keeps a column's rows from competing for one place in the cache.
    return (int(allowed) // (8 * rows * LANES) | 1) * LANES


def _groups(sorted_kinds: Array) -> Array:
    """For `score_groups_job`: each kind's voxels, cut into panels."""
    bounds = np.flatnonzero(np.diff(sorted_kinds, prepend=NO_KIND, append=NO_KIND))
    rank_in_kind = np.arange(len(sorted_kinds)) - np.repeat(bounds[:-1], np.diff(bounds))
    firsts = np.flatnonzero(rank_in_kind % LANES == 0)
    return np.column_stack([firsts, np.append(firsts[1:], len(sorted_kinds)), sorted_kinds[firsts]])


def _fill_states(
    data: Voxels, voxels: Array, rho: Array, phi: Array, basis: CommonBasis, states: Array
) -> None:
    rho, phi, plan, start = padded(rho), padded(phi), basis.plan, 0
    while start < len(voxels):
        stop = int(voxels.searchsorted(voxels[start] + max(data.slab_limit, 1)))
        source = data.source(voxels[start], voxels[stop - 1] + 1)
        arguments = voxels[start:stop], rho[start:], phi[start:], plan, basis.strips, states[start:]
        tile = fold_tile(plan, stop - start)
        cost, count = pass_cost(plan), stop - start
        launch(
            weighted_states_job, [], source.fields, *arguments, cost=cost, step=tile, count=count
        )
        start = stop


def _in_common_basis(
    data: Voxels,
    kinds: Kinds,
    batch: Array,
    basis: CommonBasis,
    output: Output,
    out: Array,
    sums: Sums | None,
) -> None:
    """Fill ``out`` for the voxels of the kinds in ``batch``; some may be left as ``REDO``."""
    plan = basis.plan
    rho, phi = kinds.rho[batch], kinds.phi[batch]
    whole = sums.columns if sums else []
    tables, factors = basis.tables(rho, phi, whole, per_fold=output.per_fold)
    table_of_kind = np.full(len(kinds.rho) + 1, NO_KIND)  # the last is for voxels of no kind
    table_of_kind[batch] = np.arange(len(batch))
    table_of_voxel = table_of_kind[kinds.of_voxel]
    chosen = np.flatnonzero(table_of_voxel != NO_KIND)
    if sums:
        sums.table_of_voxel[chosen] = sums.add_factors(factors) + table_of_voxel[chosen]
    outputs = out, sums.values if sums else out[:0]
    state_rows = int(plan.folds[-1, COORDINATE_STOP]) + 2 * len(plan.folds)
    states = np.empty((min(len(chosen), _piece_size(data, state_rows)), state_rows))
    source = Voxels(states.T, "states").source(0, len(states))
    cost = LANES * 1e-10 * (tables.maps.shape[1] + tables.weights.shape[1] + 20 * state_rows)
    for start in range(0, len(chosen), len(states)):
        voxels = chosen[start : start + len(states)]
        piece_tables = table_of_voxel[voxels]
        _fill_states(data, voxels, rho[piece_tables], phi[piece_tables], basis, states)
        # Small integers are sorted by counting.
        order = np.argsort(piece_tables.astype(np.min_scalar_type(len(batch))), kind="stable")
        groups = _groups(piece_tables[order])
        arguments = source.fields, order, groups, plan, basis.places, *tables, voxels, *outputs
        launch(score_groups_job, [], *arguments, cost=cost, step=1, count=len(groups))


def _by_own_plans(
    data: Voxels, kinds: Kinds, white: Planner, output: Output, out: Array, sums: Sums | None
) -> None:
    """Fill ``out`` for all voxels that have a kind, each under the plan of that kind."""

    @lru_cache(_KEPT_PLANS)
    def plan_for(kind: int) -> tuple[Plan, int, Array]:
        """Also its table in the sums, and the scale of its columns."""
        planner = white.under(kinds.covariance(kind))
        table = sums.add_planner(planner) if sums else 0
        return planner.plan(split_too=output.split), table, planner.space.scale

    of_voxel = kinds.of_voxel
    size = max(1, min(_piece_size(data, data.rows), data.slab_limit))
    piece = np.empty((data.rows, size))
    for start in range(0, data.count, size):
        piece_kinds = of_voxel[start : start + size]
        voxels = start + np.argsort(piece_kinds)[np.count_nonzero(piece_kinds == NO_KIND) :]
        if not len(voxels):
            continue
        source = data.source(start, start + len(piece_kinds))
        arguments = source.fields, start, voxels, piece
        launch(gather_job, [], *arguments, cost=5e-10 * size, step=1, count=data.rows)
        bounds = np.flatnonzero(np.diff(of_voxel[voxels], prepend=NO_KIND, append=NO_KIND))
        for low, high in pairwise(bounds.tolist()):
            alike = Voxels(piece[:, low:high], data.name)
            plan, table, scale = plan_for(int(of_voxel[voxels[low]]))
            found = alike.empty(len(sums.values) if sums else 0)
            evaluated = evaluate(alike, plan, output, sums=found, threads_awake=True)
            out[:, voxels[low:high]] = evaluated.out
            if sums:
                sums.values[:, voxels[low:high]] = found
                sums.assign(voxels[low:high], table, scale)


def differs_by_voxel(cov: Covariance) -> TypeGuard[AR1 | ARMA11]:
    return isinstance(cov, AR1 | ARMA11) and not isinstance(cov.rho, float)


def evaluate_voxelwise(
    data: Voxels, noise: AR1 | ARMA11, white: Planner, output: Output, sums: Sums | None = None
) -> Array:
    """NaN where ``noise`` has NaN. A voxel's route never depends on the other voxels."""
    if np.shape(noise.rho) != data.shape:
        names = "rho" if isinstance(noise, AR1) else "rho and phi"
        raise ValueError(
            f"{names} must be one number, or have the shape {data.shape} of Y's voxels; got "
            f"{np.shape(noise.rho)}"
        )
    kinds, white_plan = kinds_of(as_arma(noise)), white.plan()
    out = np.full((output.rows(white_plan), data.count), np.nan)
    out[0, kinds.of_voxel != NO_KIND] = REDO
    if not output.split and (basis := CommonBasis(white, white_plan)).suits:
        moderate = np.flatnonzero(condition(kinds.rho, kinds.phi) <= MOST_CONDITION)
        size = max(LANES, _MOST_TABLE_BYTES // basis.table_bytes(len(out)))
        for start in range(0, len(moderate), size):
            _in_common_basis(data, kinds, moderate[start : start + size], basis, output, out, sums)
    if (left := out[0] == REDO).any():
        kinds = kinds._replace(of_voxel=np.where(left, kinds.of_voxel, NO_KIND))
        _by_own_plans(data, kinds, white, output, out, sums)
    return out
