"""The least time that a job could take: its memory traffic, or its multiply-adds."""

from functools import cache

import numba
import numpy as np

from fastbms.kernels._vector.lanes import LANES, fma, lane_sum, splat
from fastbms.kernels._vector.panels import load

from .benchmarks._inputs import VOXELS
from .benchmarks._timing import best_times

_CELLS = 800 * VOXELS
_REGRESSION = 8 * _CELLS, 17 * _CELLS
_ONE_PANEL = 32 * 32 * VOXELS  # one model's CDF on a single Gauss-Kronrod panel
# Bytes read or written, and multiply-adds.
WORK = {
    **dict.fromkeys(
        ["cvLME", "cvLME, Fortran order", "glm.mle", "glm.posterior", "glm.lme"], _REGRESSION
    ),
    "cvLME, float32": (4 * _CELLS, 17 * _CELLS),
    "cvLME, int16": (2 * _CELLS, 17 * _CELLS),
    "cvLME, AR(1)": (8 * _CELLS, 19 * _CELLS),
    "cvLME, 6 nuisance columns": (8 * _CELLS, 22 * _CELLS),
    "cvLME, 9 designs": (8 * _CELLS, 49 * _CELLS),
    **{f"exceedance, k = {k}": (16 * k * VOXELS, k * _ONE_PANEL) for k in (3, 9)},
    **{f"rfx, {k} models": (8 * 27 * k * VOXELS, k * _ONE_PANEL) for k in (3, 9)},
    "posterior probabilities": (16 * 64 * VOXELS, 16 * 64 * VOXELS),
    "family evidence": (8 * 72 * VOXELS, 16 * 64 * VOXELS),
    "Poisson cvLME": (8 * _CELLS, 2 * _CELLS),
    "MGLM cvLME, 5,000 regions": (8 * 800 * 50_030, 800 * (5000 * 465 + 50_030 * 16)),
    "AR order": (8 * 500 * VOXELS, 490 * 121 * VOXELS),
    "JZS t-test": (8 * 25 * VOXELS, 31 * 30 * VOXELS),
    "change_matrix": (8 * 400 * (2400 + 1600), 1200 * 400 * 401),
}
_STEPS = 2_000_000


@numba.njit(parallel=True)
def _read(parts):
    total = 0.0
    for index in numba.prange(len(parts)):
        sums, part = splat(0.0), parts[index]
        for row in range(len(part) // LANES):
            sums = sums + load(part, row)
        total += lane_sum(sums)
    return total


@numba.njit(parallel=True)
def _multiply(threads, factor):
    total = 0.0
    for _ in numba.prange(threads):
        a, b, c, d, e, f = splat(1.0), splat(2.0), splat(3.0), splat(4.0), splat(5.0), splat(6.0)
        for _step in range(_STEPS):
            a, b, c = fma(a, factor, factor), fma(b, factor, factor), fma(c, factor, factor)
            d, e, f = fma(d, factor, factor), fma(e, factor, factor), fma(f, factor, factor)
        total += lane_sum(a + b + c + d + e + f)
    return total


@cache
def machine_rates():
    """Bytes read and multiply-adds made each second, on all threads."""
    threads = numba.get_num_threads()
    parts = np.ones((threads, _CELLS // threads))
    reading, multiplying = best_times(lambda: _read(parts), lambda: _multiply(threads, 0.5))
    return parts.nbytes / reading, threads * _STEPS * 6 * LANES / multiplying


def distance(name, seconds):
    """A job's time over its floor, and which floor that is."""
    if name not in WORK:
        return ""
    memory, arithmetic = np.divide(WORK[name], machine_rates())
    return f"{seconds / max(memory, arithmetic):.1f} x {'memory' if memory > arithmetic else 'FMA'}"
