"""Fixed-effects selection: all subjects follow the same model."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array
from .._arrays.labelled import warns_of_other_orders
from .._arrays.launch import launch
from .._arrays.report import Result
from .._arrays.voxels import Voxels
from .._tables.evidence.choices import FACTORS, Choices, Values
from .._tables.evidence.frames import labelled_evidence
from ..kernels.models import sum_rows_job
from ..models import posterior_probabilities


@dataclass(frozen=True, repr=False, eq=False)
class FixedEffects(Result):
    """The summed log evidence and the posterior probability, both ``(models, ...)``."""

    log_evidence: Array
    probability: Array


@warns_of_other_orders
def ffx(lme: ArrayLike, *, prior: ArrayLike | None = None, values: Values = "lme") -> FixedEffects:
    """Select one model for all subjects.

    Parameters
    ----------
    lme : array_like, shape (subjects, models, ...)
    prior : array_like, shape (models,) or (models, ...), optional
    values : str
        What ``lme`` holds, as for `rfx`.

    Examples
    --------
    >>> import fastbms as fb
    >>> fb.group.ffx([[-3.0, -4.0], [-5.0, -6.0]]).probability.round(2)
    array([0.88, 0.12])
    """
    table = labelled_evidence(lme, Choices(values=values))
    evidence = Voxels(table.values, "lme", ("subjects", "models"))
    n, k = evidence.lead
    out = evidence.empty(k)
    launch(sum_rows_job, [evidence], n, np.arange(k), np.arange(k + 1), out, cost=1e-9 * n * k)
    if FACTORS[values] != 1:
        out *= FACTORS[values]
    total = evidence.shaped(out, k)
    return FixedEffects(total, posterior_probabilities(total, prior=prior))
