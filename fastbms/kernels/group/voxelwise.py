"""Random-effects selection by variational Bayes in each voxel."""

import math

from .._runtime.compile import compact_job, job
from .._runtime.queue import STOP, claimed
from .._runtime.source import AIM_FIELDS, aim_at, read_row, write_row
from .._runtime.threads import ran_on_threads
from .._vector.aliases import Array
from .._vector.lanemath import digamma_trigamma, exp
from .._vector.lanes import LANES, larger, splat
from .._vector.memory import new_indices, new_panel
from .._vector.panels import load, store
from .._vector.products import clear
from ..dirichlet.grid import exceedance_on_grid, new_grid
from .results import BLOCKS, HEAD, write_results
from .subjects import log_mixture, read_evidence, subject_rows
from .variational import free_energy, model_rows, needs_logs, solve


@compact_job
def variational_job(
    queue: Array,
    source: Array,
    n: int,
    alpha0: Array,
    family_of: Array,
    shares: Array,
    omit: bool,
    out: Array,
) -> None:
    """``shares`` are the models' frequencies under the null hypothesis."""
    if ran_on_threads(queue):
        return
    k, stop, logs = len(alpha0), queue[STOP], needs_logs(alpha0)
    families = (len(out) - HEAD - k) // BLOCKS
    aim, alpha, null = new_indices(AIM_FIELDS), new_panel(families), new_panel(k)
    subjects, models = new_panel(subject_rows(n, k, logs)), new_panel(model_rows(k))
    work = new_grid(families)
    for j in range(k):
        store(null, j, shares[j])
    for start in claimed(queue, LANES):
        aim_at(source, start, stop, aim)
        usable, offset = read_evidence(source, aim, n, k, omit, logs, subjects)
        null_evidence = log_mixture(n, k, subjects, null)
        converged = solve(n, alpha0, usable, subjects, models)
        evidences = free_energy(n, alpha0, subjects, models), null_evidence, offset
        clear(alpha, 0, families)
        for j in range(k):
            posterior = load(models, j) + alpha0[j]
            write_row(out, HEAD + BLOCKS * families + j, start, stop, posterior)
            store(alpha, family_of[j], load(alpha, family_of[j]) + posterior)
        masks = usable, converged, exceedance_on_grid(alpha, families, work)
        write_results(alpha, work, families, masks, evidences, start, stop, out)


@job
def attribution_job(
    queue: Array, source: Array, alpha: Array, n: int, k: int, family_of: Array, out: Array
) -> None:
    """Each subject's posterior over the families, given each model's ``alpha``."""
    if ran_on_threads(queue):
        return
    families, stop = len(out) // n, queue[STOP]
    aim, digammas = new_indices(AIM_FIELDS), new_panel(k)
    scores, sums = new_panel(k), new_panel(families)
    for start in claimed(queue, LANES):
        aim_at(alpha, start, stop, aim)
        for j in range(k):
            store(digammas, j, digamma_trigamma(read_row(alpha, aim, 0, j))[0])
        aim_at(source, start, stop, aim)
        for i in range(n):
            best = peak = splat(-math.inf)
            for j in range(k):
                store(scores, j, read_row(source, aim, i, j))
                best = larger(load(scores, j), best)
            for j in range(k):
                store(scores, j, load(scores, j) - best + load(digammas, j))
                peak = larger(load(scores, j), peak)
            clear(sums, 0, families)
            total = splat(0.0)
            for j in range(k):
                weight = exp(load(scores, j) - peak)
                store(sums, family_of[j], load(sums, family_of[j]) + weight)
                total += weight
            for family in range(families):
                write_row(out, i * families + family, start, stop, load(sums, family) / total)
