"""Summaries of a Dirichlet distribution in each voxel."""

from __future__ import annotations

import math

import numpy as np

from .._runtime.compile import helper, job, kernel
from .._runtime.queue import STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at, read_row, write_row
from .._runtime.threads import ran_on_threads
from .._vector.aliases import Array
from .._vector.lanes import LANES, lane, larger, splat, where
from .._vector.memory import (
    flat_copy,
    new_indices,
    new_numbers,
    new_panel,
    require_floats,
)
from .._vector.panels import load, load_number, store
from .._vector.random import largest_of_dirichlet, open_stream
from .exceedance import DEFAULT_TOLERANCE, exceedance, exceedance_rows
from .grid import exceedance_on_grid, new_grid

# No probability has this value, so it marks those that are still to be computed.
PENDING = math.inf


@helper
def write_frequencies(
    alpha: Array, k: int, less: float, out: Array, row: int, start: int, stop: int
) -> None:
    """Write ``max(alpha - less, 0)``, normalised: the mean for 0, the mode for 1."""
    total = splat(0.0)
    for j in range(k):
        total += larger(0.0, load(alpha, j) - less)
    for j in range(k):
        share = larger(0.0, load(alpha, j) - less) / total
        write_row(out, row + j, start, stop, share if k > 1 else total * 0.0 + 1.0)


@helper
def _read(source: Array, start: int, stop: int, aim: Array, k: int, alpha: Array) -> None:
    aim_at(source, start, stop, aim)
    for j in range(k):
        store(alpha, j, read_row(source, aim, 0, j))


@job
def frequencies_job(queue: Array, source: Array, less: float, out: Array) -> None:
    if ran_on_threads(queue):
        return
    aim, alpha = new_indices(AIM_FIELDS), new_panel(len(out))
    for start in claimed(queue, LANES):
        _read(source, start, queue[STOP], aim, len(out), alpha)
        write_frequencies(alpha, len(out), less, out, 0, start, queue[STOP])


@job
def exceedance_job(queue: Array, source: Array, out: Array) -> None:
    """Leave ``PENDING`` in the first row of the voxels that need ``adaptive_job``."""
    if ran_on_threads(queue):
        return
    k, stop = len(out), queue[STOP]
    aim, alpha, work = new_indices(AIM_FIELDS), new_panel(k), new_grid(k)
    for start in claimed(queue, LANES):
        _read(source, start, stop, aim, k, alpha)
        valid = exceedance_on_grid(alpha, k, work)
        for j in range(k):
            write_row(out, j, start, stop, where(valid, load(work, j), PENDING))


@job
def adaptive_job(queue: Array, source: Array, tol: float, out: Array) -> None:
    if ran_on_threads(queue):
        return
    k, stop = len(out), queue[STOP]
    aim, alpha, work = new_indices(AIM_FIELDS), new_panel(k), new_panel(exceedance_rows(k))
    shapes, result = new_numbers(k), new_numbers(k)
    for start in claimed(queue, LANES):
        _read(source, start, stop, aim, k, alpha)
        for voxel in range(start, start + LANES if start + LANES < stop else stop):
            if out[0, voxel] == PENDING:
                for j in range(k):
                    shapes[j] = load_number(alpha, j * LANES + voxel - start)
                exceedance(shapes, k, tol, work, result)
                for j in range(k):
                    out[j, voxel] = result[j]


@job
def count_wins_job(queue: Array, source: Array, seed: int, samples: int, wins: Array) -> None:
    """Add ``samples`` more draws to each voxel's counts (eq. 17)."""
    if ran_on_threads(queue):
        return
    k = len(wins)
    aim, alpha, tally = new_indices(AIM_FIELDS), new_numbers(k), new_numbers(k)
    stream = np.empty(1, np.uint64)
    for voxel in claimed(queue, 1):
        aim_at(source, voxel, voxel + 1, aim)
        poison = 0.0
        for j in range(k):
            alpha[j], tally[j] = lane(read_row(source, aim, 0, j), 0), 0.0
            poison += 0.0 * alpha[j]
        open_stream(stream, seed, voxel)
        for _ in range(samples if poison == 0.0 else 0):
            tally[largest_of_dirichlet(stream, alpha, k)] += 1.0
        for j in range(k):
            wins[j, voxel] += tally[j] + poison


@kernel
def dirichlet_exceedance(alpha: Array, out: Array) -> bool:
    """Fill ``out`` with the exceedance probabilities of one ``alpha``, to 1e-10.

    Returns False, with NaN in ``out``, for unequal lengths, for ``alpha`` outside
    ``(0, 1e12]``, or if the integration did not converge.

    See Also
    --------
    fastbms.dirichlet.exceedance, rfx_alpha
    """
    require_floats(out)
    k = len(out)
    result, converged = new_numbers(k), alpha.size == k and k > 0
    if converged:
        work = new_panel(exceedance_rows(k))
        converged = exceedance(flat_copy(alpha), k, DEFAULT_TOLERANCE, work, result)
    for j in range(k):
        out[j] = result[j] if converged else math.nan
    return converged
