"""Studies in which each subject's model is known without error."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from .._arrays.checks import Array, whole_number
from .._arrays.labels import Names
from .._arrays.launch import launch
from .._options import option_at_fault
from ..kernels._vector.lanes import LANES
from ..kernels.planning import Windows, leader_job
from ._studies import Studies

# The root of a gamma variate has an SD of about 1/2, and is this far from its centre too seldom.
_REACH = 3.7
# With a smaller sum of shapes, the integrand's corner at 0 needs a finer grid.
_LEAST_TOTAL = 10


def _windows(counts: Array) -> Windows:
    models, total = counts.shape[1], counts[0].sum() + counts.shape[1]
    step = 0.33 / (0.55 + 0.72 * math.log(models + 1))
    if total < _LEAST_TOTAL:
        step /= 16
    width = LANES * math.ceil((2 * _REACH / step + 1) / LANES)
    shapes = np.arange(1.0, counts.max() + 2)[:, None]
    starts = np.maximum(1, (np.sqrt(shapes) - _REACH) / step).astype(np.int64)
    weights, cdfs = np.zeros((len(shapes), width)), np.ones((len(shapes), 2 * width))
    used = np.flatnonzero(np.bincount(counts.ravel()))
    t, shapes = (starts[used] + np.arange(width)) * step, shapes[used]
    weights[used] = 2 * step * np.exp((2 * shapes - 1) * np.log(t) - t**2 - special.gammaln(shapes))
    cdfs[used, :width] = special.gammainc(shapes, t**2)
    return Windows(starts.ravel(), weights, cdfs)


def leading_exceedance(counts: Array) -> Array:
    """The greatest exceedance of ``Dir(1 + counts)``, for each of ``(studies, models)``."""
    out, cost = np.empty(len(counts)), 2e-8 * counts.shape[1]
    launch(leader_job, [], counts, _windows(counts), out, cost=cost, step=1, count=len(counts))
    return out


class Certain:
    """So many models, which are told apart in every subject."""

    method: str | None = None
    most_subjects, usual_simulations = 10_000, 60_000
    _MOST_MODELS, _MOST_COUNTS = 100, 50_000_000

    def __init__(self, models: int) -> None:
        whole_number(models, option_at_fault("models"), 2, self._MOST_MODELS)
        self.names: Names = range(models)

    def most_simulations(self, subjects: int) -> int:
        return self._MOST_COUNTS // len(self.names)

    def studies(self, counts: Array, rng: np.random.Generator) -> Studies:
        return Studies(counts.argmax(axis=1), leading_exceedance(counts), None)

    def error_of_fits(self, studies: Sequence[Studies], weights: Sequence[Array]) -> float:
        return 0.0
