"""Run the Gibbs sampler over the voxels, a few hundred chains at a time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.launch import launch
from ..kernels.group.gibbs import ABSENT, UNASSIGNED, run_chains_job
from ._problem import BATCHES, Problem

_BURN_IN_BATCHES = 2
_LARGEST_ERROR = 0.02
_STRETCH_SECONDS = 0.1
_SLAB_ENTRIES = 1 << 18


class Estimates(NamedTuple):
    """Voxels come first here."""

    attribution: Array
    exceedance: Array
    converged: Array
    histograms: Array  # (voxels, families, counts)


def _sample(lme: Array, chains: Problem, streams: Array, *, tallied: bool) -> Estimates:
    """``lme`` is ``(voxels, subjects, models)``, each voxel with usable evidence."""
    count, n, k = lme.shape
    absent = np.isnan(lme).any(axis=2)
    lme[absent] = 0.0
    centred = np.ascontiguousarray(lme - lme.max(axis=2, keepdims=True))
    states = np.ascontiguousarray(np.where(absent, ABSENT, UNASSIGNED))
    rising = np.zeros((k, n + 1))
    rising[:, 1:] = np.cumsum(np.log(chains.alpha0[:, None] + np.arange(n)), axis=1)
    groups, sweep_cost = chains.groups, 3e-9 * (n + 10) * (k + 3)
    fixed = centred, chains.alpha0, groups.of_model, rising
    stretch = max(1, int(_STRETCH_SECONDS / sweep_cost))
    sizes = np.diff(np.arange(BATCHES + 1) * chains.samples // BATCHES).tolist()
    total_shares = np.zeros(lme.shape)
    total_wins = np.zeros((count, len(groups.names)))
    summaries = []
    tallies = np.zeros((count if tallied else 0, len(groups.names), n + 1))
    for batch, size in enumerate(sizes[:_BURN_IN_BATCHES] + sizes):
        shares, wins = np.zeros(lme.shape), np.zeros(total_wins.shape)
        counted = tallies if batch >= _BURN_IN_BATCHES else tallies[:0]
        for done in range(0, size, stretch):
            sweeps = min(stretch, size - done)
            state = sweeps, streams, states, shares, wins, counted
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
    samples, converged = chains.samples, error <= _LARGEST_ERROR
    return Estimates(attribution / samples, total_wins / samples, converged, tallies / samples)


def slabs(
    problem: Problem, usable: Array, *, tallied: bool = False
) -> Iterator[tuple[Array, Estimates]]:
    """Usable voxels with their estimates, which are the same each time."""
    evidence, generator = problem.evidence, np.random.default_rng(problem.seed)
    slab = max(16, _SLAB_ENTRIES // math.prod(evidence.lead))
    for start in range(0, evidence.count, slab):
        in_slab = usable[start : start + slab]
        streams = generator.integers(1 << 64, size=len(in_slab), dtype=np.uint64)[in_slab]
        if len(voxels := start + np.flatnonzero(in_slab)):
            lme = np.moveaxis(evidence.take(voxels), -1, 0)
            yield voxels, _sample(lme, problem, streams, tallied=tallied)
