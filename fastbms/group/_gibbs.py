"""Run the Gibbs sampler over the voxels, a few hundred chains at a time."""

from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.families import Families
from .._arrays.launch import launch
from .._arrays.voxels import Voxels
from ..kernels.group.gibbs import ABSENT, UNASSIGNED, run_chains_job

BATCHES = 20
_BURN_IN_BATCHES = 2
_LARGEST_ERROR = 0.02
_STRETCH_SECONDS = 0.1
_SLAB_ENTRIES = 1 << 18


class Chains(NamedTuple):
    """All that is needed to run the same chains again."""

    alpha0: Array
    families: Families
    samples: int
    seed: int


class Estimates(NamedTuple):
    """Voxels come first here."""

    attribution: Array
    exceedance: Array
    converged: Array


def _sample(lme: Array, chains: Chains, streams: Array) -> Estimates:
    """``lme`` is ``(voxels, subjects, models)``, each voxel with usable evidence."""
    count, n, k = lme.shape
    absent = np.isnan(lme).any(axis=2)
    lme[absent] = 0.0
    centred = np.ascontiguousarray(lme - lme.max(axis=2, keepdims=True))
    states = np.ascontiguousarray(np.where(absent, ABSENT, UNASSIGNED))
    rising = np.zeros((k, n + 1))
    rising[:, 1:] = np.cumsum(np.log(chains.alpha0[:, None] + np.arange(n)), axis=1)
    groups, sweep_cost = chains.families, 3e-9 * (n + 10) * (k + 3)
    fixed = centred, chains.alpha0, groups.of_model, rising
    stretch = max(1, int(_STRETCH_SECONDS / sweep_cost))
    sizes = np.diff(np.arange(BATCHES + 1) * chains.samples // BATCHES).tolist()
    total_shares, total_wins, summaries = (
        np.zeros(lme.shape),
        np.zeros((count, len(groups.names))),
        [],
    )
    for batch, size in enumerate(sizes[:_BURN_IN_BATCHES] + sizes):
        shares, wins = np.zeros(lme.shape), np.zeros(total_wins.shape)
        for done in range(0, size, stretch):
            sweeps = min(stretch, size - done)
            state = sweeps, streams, states, shares, wins
            launch(
                run_chains_job, [], *fixed, *state, cost=sweeps * sweep_cost, step=1, count=count
            )
        if batch >= _BURN_IN_BATCHES:
            total_shares += shares
            total_wins += wins
            summaries.append(np.hstack([shares.mean(axis=1), wins]) / size)
    error = np.std(summaries, axis=0, ddof=1).max(axis=1) / np.sqrt(BATCHES)
    attribution = np.add.reduceat(total_shares[..., groups.members], groups.bounds[:-1], axis=2)
    attribution[absent] = np.nan
    return Estimates(
        attribution / chains.samples, total_wins / chains.samples, error <= _LARGEST_ERROR
    )


def run(
    evidence: Voxels, usable: Array, chains: Chains, attribution: Array | None = None
) -> tuple[Array, Array, Array]:
    """Expected counts, exceedance and convergence; fills ``attribution`` if given."""
    (n, k), families = evidence.lead, len(chains.families.names)
    counts, exceedance = np.full((2, families, evidence.count), np.nan)
    converged = np.zeros(evidence.count, bool)
    generator, slab = np.random.default_rng(chains.seed), max(16, _SLAB_ENTRIES // (n * k))
    for start in range(0, evidence.count, slab):
        own = usable[start : start + slab]
        streams = generator.integers(1 << 64, size=len(own), dtype=np.uint64)[own]
        voxels = start + np.flatnonzero(own)
        if len(voxels):
            found = _sample(np.moveaxis(evidence.take(voxels), -1, 0), chains, streams)
            counts[:, voxels] = np.nansum(found.attribution, axis=1).T
            exceedance[:, voxels], converged[voxels] = found.exceedance.T, found.converged
            if attribution is not None:
                attribution[..., voxels] = np.moveaxis(found.attribution, 0, -1)
    return counts, exceedance, converged
