"""Compare, group and average models by their log evidence (Soch, cvLME manual, 1)."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from ._arrays.checks import Array, Labels, real_array, require, whole_number
from ._arrays.labels import Families, families_of, warn_if_misplaced, warns_of_other_orders
from ._arrays.launch import launch
from ._arrays.process import isolated
from ._arrays.voxels import Voxels, per_voxel
from ._tables.frames import warn_if_subjects_first
from .kernels.models import average_job, families_job, probabilities_job

__all__ = [
    "average",
    "bayes_factor",
    "log_bayes_factor",
    "log_family_evidence",
    "posterior_probabilities",
]

_SECONDS_PER_MODEL = 1.5e-9


def _checked_lme(lme: ArrayLike) -> Voxels:
    evidence = Voxels(lme, "lme", ("models",))
    warn_if_subjects_first(lme)
    warn_if_misplaced(lme, "lme", "models")
    return evidence


def _prior_weights(
    prior: ArrayLike | None, evidence: Voxels, families: Families | None = None
) -> Voxels:
    """Check the prior weights, and give them for each voxel.

    Without a prior, the evidence stands in, and the kernels never read it. With ``families``, each
    of those needs some weight.
    """
    if prior is None:
        return evidence
    weights = real_array(prior, "prior")
    result = per_voxel(weights, "prior", (evidence.rows,), evidence)
    weights = np.ma.filled(weights, np.nan) if weights.dtype.kind == "f" else np.asarray(weights)
    valid = (weights >= 0) & (weights < np.inf)
    if weights.size > evidence.rows:
        valid |= np.isnan(weights)  # a map may be NaN outside the brain
    require(weights, valid, "prior", "finite and not negative")
    parts = [slice(None)] if families is None else np.split(families.members, families.bounds[1:-1])
    if any((weights[part] == 0).all(axis=0).any() for part in parts):
        whose = "every model" if families is None else "every model of a family"
        raise ValueError(f"prior is zero for {whose}; expected some positive weight")
    return result


@isolated
def log_bayes_factor(lme: ArrayLike, i: int, j: int) -> Array:
    """Log Bayes factor of model ``i`` against model ``j``.

    Parameters
    ----------
    lme : array_like, shape (models, ...)
    i, j : int
        Model indices, from 0.

    See Also
    --------
    bayes_factor, posterior_probabilities

    References
    ----------
    Soch, *cvLME: a multi-language library to perform cross-validated Bayesian model selection*, eq.
    1.4.

    Examples
    --------
    >>> import fastbms as fb
    >>> float(fb.models.log_bayes_factor([-10.0, -13.0], 0, 1))
    3.0
    """
    evidence = _checked_lme(lme)
    chosen = []
    for name, index in ("i", i), ("j", j):
        if whole_number(index, name, -evidence.rows) >= evidence.rows:
            raise ValueError(
                f"{name}={index} is out of range for {evidence.rows} models, which count from 0"
            )
        chosen.append(np.ma.filled(evidence.data[index, ...].astype(np.float64), np.nan))
    with np.errstate(invalid="ignore"):
        return np.subtract(*chosen)


@isolated
def bayes_factor(lme: ArrayLike, i: int, j: int) -> Array:
    """Bayes factor of model ``i`` against model ``j``; ``inf`` past 1e308.

    See Also
    --------
    log_bayes_factor

    References
    ----------
    Soch, *cvLME: a multi-language library to perform cross-validated Bayesian model selection*, eq.
    1.3.

    Examples
    --------
    >>> import fastbms as fb
    >>> round(float(fb.models.bayes_factor([-10.0, -13.0], 0, 1)), 2)
    20.09
    """
    with np.errstate(over="ignore"):
        return np.exp(log_bayes_factor(lme, i, j))


@isolated
@warns_of_other_orders
def posterior_probabilities(lme: ArrayLike, *, prior: ArrayLike | None = None) -> Array:
    """Posterior model probabilities.

    Parameters
    ----------
    lme : array_like, shape (models, ...)
        Log evidences; ``-inf`` rules a model out.
    prior : array_like, shape (models,) or (models, ...), optional
        Prior weights, which need not sum to 1. Uniform by default.

    Returns
    -------
    ndarray, shape (models, ...)

    See Also
    --------
    log_bayes_factor, average, fastbms.group.rfx

    References
    ----------
    Soch, *cvLME: a multi-language library to perform cross-validated Bayesian model selection*, eq.
    1.6.

    Examples
    --------
    >>> import fastbms as fb
    >>> fb.models.posterior_probabilities([-1000.0, -3000.0])
    array([1., 0.])
    """
    evidence = _checked_lme(lme)
    models = evidence.rows
    out = evidence.empty(models)
    inputs = [evidence, _prior_weights(prior, evidence)]
    cost = _SECONDS_PER_MODEL * models
    launch(probabilities_job, inputs, prior is not None, np.arange(models), out, cost=cost)
    return evidence.shaped(out, models)


@isolated
@warns_of_other_orders
def log_family_evidence(
    lme: ArrayLike, families: Labels, *, prior: ArrayLike | None = None
) -> Array:
    """Log evidence of families of models.

    Parameters
    ----------
    lme : array_like, shape (models, ...)
    families : array_like, shape (models,)
        Each model's label.
    prior : array_like, shape (models,) or (models, ...), optional
        Weights, normalised within each family. Uniform by default.

    Returns
    -------
    ndarray, shape (families, ...)
        In the order of the sorted labels.

    See Also
    --------
    posterior_probabilities, fastbms.group.rfx

    References
    ----------
    Soch, *cvLME: a multi-language library to perform cross-validated Bayesian model selection*,
    eqs. 1.8 and 1.12.

    Examples
    --------
    >>> import fastbms as fb
    >>> fb.models.log_family_evidence([-5.0, -5.0, -9.0], ["a", "a", "b"])
    array([-5., -9.])
    """
    evidence = _checked_lme(lme)
    groups = families_of(np.asanyarray(families), evidence.rows)
    out = evidence.empty(len(groups.names))
    inputs = [evidence, _prior_weights(prior, evidence, groups)]
    arguments = prior is not None, groups.members, groups.bounds, out
    launch(families_job, inputs, *arguments, cost=_SECONDS_PER_MODEL * evidence.rows)
    return evidence.shaped(out, len(out))


@isolated
@warns_of_other_orders
def average(estimates: ArrayLike, lme: ArrayLike, *, prior: ArrayLike | None = None) -> Array:
    """Average the models' estimates, weighted by their posterior probabilities.

    Parameters
    ----------
    estimates : array_like, shape (models, ...)
        Shaped like ``lme``, or with parameter axes before the voxel axes.
    lme, prior
        As for `posterior_probabilities`.

    Returns
    -------
    ndarray, shape ``estimates.shape[1:]``

    See Also
    --------
    posterior_probabilities, fastbms.glm.mle

    References
    ----------
    Soch, Meyer, Haynes and Allefeld (2017), NeuroImage 158, 186-195.

    Examples
    --------
    >>> import fastbms as fb
    >>> float(fb.models.average([1.0, 3.0], [-7.0, -7.0]))
    2.0
    """
    evidence = _checked_lme(lme)
    values = real_array(estimates, "estimates")
    models = evidence.rows
    first_voxel_axis = values.ndim - len(evidence.shape)
    if (
        first_voxel_axis < 1
        or len(values) != models
        or values.shape[first_voxel_axis:] != evidence.shape
    ):
        raise ValueError(
            f"estimates must have the shape of lme, {evidence.data.shape}, or parameter "
            f"axes after its first; got {values.shape}"
        )
    parameters = values.shape[1:first_voxel_axis]
    rows = math.prod(parameters)
    flat = Voxels(values.reshape(models, rows, *evidence.shape), "estimates", ("models", "rows"))
    out = evidence.empty(rows)
    inputs = [evidence, _prior_weights(prior, evidence), flat]
    cost = _SECONDS_PER_MODEL * models * (1 + rows)
    launch(average_job, inputs, prior is not None, np.arange(models), out, cost=cost)
    return evidence.shaped(out, *parameters)
