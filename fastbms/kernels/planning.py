"""The leader's exceedance, where each subject's model is known and so all shapes are whole.

Eq. 27 of Soch and Allefeld (2016) is summed by the trapezoid rule over ``t = sqrt(x)``, in which
all gamma densities are about equally wide. Studies share their few shapes, so the densities and
CDFs come from tables, each over a window of one grid. The lanes run across its nodes.
"""

from typing import NamedTuple

from ._runtime.compile import compact_job
from ._runtime.queue import claimed
from ._runtime.threads import ran_on_threads
from ._vector import Array
from ._vector.lanes import LANES, lane_sum, splat
from ._vector.panels import load_at


class Windows(NamedTuple):
    """Gamma densities and CDFs, with a row for each count of subjects."""

    starts: Array  # the window's first node; they never fall as the count rises
    weights: Array  # (counts, width): the density, times the step
    cdfs: Array  # (counts, 2 * width): the CDF, and beyond the window 1


@compact_job
def leader_job(queue: Array, counts: Array, windows: Windows, out: Array) -> None:
    """Compute the exceedance of each study's most frequent model ``j``:

        out = integral of  gamma_pdf(x; alpha_j) prod_{i != j} gamma_cdf(x; alpha_i) dx

    ``counts`` is ``(studies, models)``. Its twin is ``reference.planning.power``.
    """
    if ran_on_threads(queue):
        return
    models = counts.shape[1]
    width = windows.weights.shape[1]
    for study in claimed(queue, 1):
        leader = 0
        for model in range(1, models):
            leader = model if counts[study, model] > counts[study, leader] else leader
        most = counts[study, leader]
        total = splat(0.0)
        for node in range(0, width, LANES):
            product = load_at(windows.weights, most * width + node)
            for model in range(models):
                count = counts[study, model]
                shift = windows.starts[most] - windows.starts[count]
                if model != leader and shift < width:
                    product *= load_at(windows.cdfs, 2 * count * width + shift + node)
            total += product
        out[study] = lane_sum(total)
