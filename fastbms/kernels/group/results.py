"""The rows that every method of selection writes for each voxel."""

import math

from .._runtime.compile import helper, job
from .._runtime.queue import claimed
from .._runtime.source import write_row
from .._runtime.threads import ran_on_threads
from .._vector.aliases import Array, Lanes, Mask
from .._vector.lanemath import exp
from .._vector.lanes import fma, where
from .._vector.memory import new_numbers, new_panel
from .._vector.panels import load
from ..dirichlet.exceedance import DEFAULT_TOLERANCE, exceedance, exceedance_rows
from ..dirichlet.voxelwise import write_frequencies

SMALLEST_PRIOR, LARGEST_PRIOR = 1e-10, 1e9
# The output starts with these rows.
RISK, STATUS, LOG_EVIDENCE, HEAD = range(4)
# These blocks follow, with a row for each family. Variational Bayes adds each model's own alpha.
ALPHA, EXPECTED, LIKELIEST, EXCEEDANCE, PROTECTED, BLOCKS = range(6)
# UNFINISHED is added to the status of a voxel that needs ``finish_job``.
CONVERGED, UNCONVERGED, NO_DATA, UNFINISHED = range(4)


@helper
def write_results(
    alpha: Array,
    exceeding: Array,
    families: int,
    masks: tuple[Mask, Mask, Mask],
    evidences: tuple[Lanes, Lanes, Lanes],
    start: int,
    stop: int,
    out: Array,
) -> None:
    """``masks`` are the lanes that are usable, have converged, and have their ``exceeding``.

    ``evidences`` are the log evidence, that with equal frequencies, and what both lack.
    """
    (usable, converged, finished), (evidence, null, offset) = masks, evidences
    evidence = where(usable, evidence, math.nan)
    risk = where(evidence - null > 700.0, 0.0, 1.0 / (1.0 + exp(evidence - null)))
    status = where(converged, CONVERGED, UNCONVERGED) + where(finished, 0.0, UNFINISHED)
    head = risk, where(usable, status, NO_DATA), evidence + offset
    for row in range(HEAD):
        write_row(out, row, start, stop, head[row])
    for family in range(families):
        exceedance = where(usable, load(exceeding, family), math.nan)
        protected = fma(1.0 - risk, exceedance, risk / families)
        write_row(out, HEAD + ALPHA * families + family, start, stop, load(alpha, family))
        write_row(out, HEAD + EXCEEDANCE * families + family, start, stop, exceedance)
        write_row(out, HEAD + PROTECTED * families + family, start, stop, protected)
    for block in range(EXPECTED, LIKELIEST + 1):
        less = 1.0 if block == LIKELIEST else 0.0
        write_frequencies(alpha, families, less, out, HEAD + block * families, start, stop)


@job
def finish_job(queue: Array, families: int, out: Array) -> None:
    """Exceedance by the adaptive route, for the voxels that the grid could not take."""
    if ran_on_threads(queue):
        return
    alpha, result = new_numbers(families), new_numbers(families)
    work = new_panel(exceedance_rows(families))
    for voxel in claimed(queue, 1):
        if out[STATUS, voxel] < UNFINISHED:
            continue
        for family in range(families):
            alpha[family] = out[HEAD + ALPHA * families + family, voxel]
        converged = exceedance(alpha, families, DEFAULT_TOLERANCE, work, result)
        risk = out[RISK, voxel]
        out[STATUS, voxel] = out[STATUS, voxel] - UNFINISHED if converged else UNCONVERGED
        for family in range(families):
            out[HEAD + EXCEEDANCE * families + family, voxel] = result[family]
            protected = (1.0 - risk) * result[family] + risk / families
            out[HEAD + PROTECTED * families + family, voxel] = protected
