"""Model spaces: Soch's cvLME manual, section 1."""

from typing import Any

import numpy as np
from scipy import special

from ._shared import Array, along_first, floats, membership


def log_bayes_factor(lme: Any, i: int, j: int) -> Array:
    """The difference of two models' log evidences (eq. 1.4)."""
    return floats(lme)[i] - floats(lme)[j]


def bayes_factor(lme: Any, i: int, j: int) -> Array:
    """The ratio of two models' evidences (eq. 1.3)."""
    return np.exp(log_bayes_factor(lme, i, j))


def posterior_probabilities(lme: Any, *, prior: Any = None) -> Array:
    """Each model's prior times its evidence, normalised (eq. 1.6)."""
    lme = floats(lme)
    if prior is not None:
        with np.errstate(divide="ignore"):
            lme = lme + np.log(along_first(prior, lme))
    return special.softmax(lme, axis=0)


def log_family_evidence(lme: Any, families: Any, *, prior: Any = None) -> Array:
    """The log of each family's mean evidence (eq. 1.8)."""
    lme, results = floats(lme), []
    for members in membership(families):
        if prior is None:
            results.append(special.logsumexp(lme[members], axis=0) - np.log(members.sum()))
        else:
            weights = along_first(prior, lme)[members]
            results.append(special.logsumexp(lme[members], axis=0, b=weights / weights.sum(axis=0)))
    return np.array(results)


def average(estimates: Any, lme: Any, *, prior: Any = None) -> Array:
    """The posterior-weighted mean."""
    weights, estimates = posterior_probabilities(lme, prior=prior), floats(estimates)
    parameter_axes = tuple(range(1, 1 + estimates.ndim - weights.ndim))
    return (np.expand_dims(weights, parameter_axes) * estimates).sum(axis=0)
