"""Random-effects selection: subjects may follow different models."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import (
    Array,
    Labels,
    NanPolicy,
    Seed,
    choice,
    first_index,
    floats,
    require,
    whole_number,
)
from .._arrays.evidence.frames import subjects_by_models
from .._arrays.families import Families, families_of
from .._arrays.labelled import warns_of_other_orders
from .._arrays.launch import launch
from .._arrays.report import Result, warn
from .._arrays.voxels import Voxels
from ..kernels.dirichlet.voxelwise import frequencies_job
from ..kernels.group import voxelwise as kernels
from . import _gibbs
from ._families import FamilyEvidence, Within

# Evidence up to this size is copied for ``attribution``; more is only referred to.
_COPIED_BYTES = 1 << 20


class _Inputs(NamedTuple):
    lme: Array
    averaged: Families | None  # the families within which evidences were averaged
    prior: Array  # summed within families
    family_of: Array
    model_alpha: Array
    chains: _gibbs.Chains | None


@dataclass(frozen=True, repr=False, eq=False)
class RandomEffects(Result):
    """The result of `rfx`; ``k`` counts models, or families if there are any.

    Attributes
    ----------
    alpha : ndarray, shape (k, ...)
        The prior's parameters plus the expected number of subjects.
    expected_frequency, likeliest_frequency : ndarray, shape (k, ...)
        The mean and the mode of ``Dir(alpha)``.
    exceedance : ndarray, shape (k, ...)
        The probability of being the most frequent.
    protected_exceedance : ndarray, shape (k, ...)
        The same, allowing that all may be equally frequent.
    omnibus_risk : ndarray, shape (...)
        The probability that all are equally frequent.
    converged : ndarray of bool, shape (...)
        False in voxels without a result, too.
    method, within : str
        As they were used.
    """

    alpha: Array
    expected_frequency: Array
    likeliest_frequency: Array
    exceedance: Array
    protected_exceedance: Array
    omnibus_risk: Array
    converged: Array
    method: str
    within: Within
    _inputs: _Inputs

    @cached_property
    def attribution(self) -> Array:
        """Each subject's posterior, ``(subjects, k, ...)``; NaN if it was omitted."""
        inputs = self._inputs
        evidence = Voxels(inputs.lme, "lme", ("subjects", "models"))
        if inputs.averaged:
            evidence = FamilyEvidence(evidence, inputs.averaged)
        (n, k), families = evidence.lead, len(inputs.prior)
        out = np.full((n, families, evidence.count), np.nan)
        if inputs.chains is None:
            sources = [evidence, Voxels(inputs.model_alpha, "alpha")]
            flat = out.reshape(n * families, evidence.count)
            launch(
                kernels.attribution_job, sources, n, k, inputs.family_of, flat, cost=2e-9 * n * k
            )
        else:
            _gibbs.run(evidence, ~np.isnan(inputs.model_alpha[0]), inputs.chains, out)
        counts = self.alpha.reshape(families, evidence.count) - inputs.prior[:, None]
        for subject in out:
            counts -= np.nan_to_num(subject)
        if (np.abs(counts)[:, np.ravel(self.converged)] > 1e-4).any():
            raise RuntimeError(
                "lme or alpha was changed after rfx(), so attribution no longer matches; "
                "read .attribution before changing them"
            )
        return evidence.shaped(out, n, families)


def _within(within: Within | None, groups: Families, method: str, alpha0: object) -> Within:
    """Variational Bayes favours a family for its size alone if its models' priors are smaller."""
    if within is not None:
        choice(within, "within", ("dirichlet", "equal"))
        return within
    unequal = groups.sizes.min() < groups.sizes.max()
    return "equal" if unequal and method == "vb" and alpha0 is None else "dirichlet"


def _prior(alpha0: Any, groups: Families, unit: str) -> Array:
    sizes = groups.sizes[groups.of_model]
    if alpha0 is None:
        return 1.0 / sizes
    prior = floats(alpha0, "alpha0")
    if prior.shape not in ((), sizes.shape):
        raise ValueError(
            f"alpha0 must be one number or one for each of the {len(sizes)} {unit}; "
            f"got shape {prior.shape}"
        )
    valid = (prior >= kernels.SMALLEST_PRIOR) & (prior <= kernels.LARGEST_PRIOR)
    require(prior, valid, "alpha0", "positive, from 1e-10 to 1e9")
    return np.full(sizes.shape, prior)


def _resample(evidence: Voxels, out: Array, prior: Array, chains: _gibbs.Chains) -> None:
    """Replace the variational results in ``out``, but for the omnibus risk."""
    families = len(prior)
    blocks = out[: kernels.BLOCKS * families].reshape(kernels.BLOCKS, families, evidence.count)
    risk, status = out[kernels.BLOCKS * families :][:2]
    counts, exceedance, converged = _gibbs.run(evidence, status != kernels.NO_DATA, chains)
    blocks[kernels.ALPHA] = counts + prior[:, None]
    alpha = Voxels(blocks[kernels.ALPHA], "alpha")
    for less, block in (0.0, kernels.EXPECTED), (1.0, kernels.LIKELIEST):
        launch(frequencies_job, [alpha], less, blocks[block], cost=2e-9 * families)
    blocks[kernels.EXCEEDANCE] = exceedance
    blocks[kernels.PROTECTED] = (1 - risk) * exceedance + risk / families
    status[(status == kernels.CONVERGED) & ~converged] = kernels.UNCONVERGED


def _warn(status: Array, likeliest: Array, method: str) -> None:
    if not status.max(initial=0) and not np.isnan(likeliest.max(initial=0)):
        return
    problems = []
    if count := np.count_nonzero(status == kernels.UNCONVERGED):
        remedy = "; raise samples=" if method == "gibbs" else ""
        problems.append(
            f"{count} of {len(status)} voxels did not converge (see .converged){remedy}"
        )
    if count := np.count_nonzero(np.isnan(likeliest) & (status != kernels.NO_DATA)):
        problems.append(
            f"{count} of {len(status)} voxels have no alpha above 1, so their "
            "likeliest_frequency is NaN"
        )
    if problems:
        warn(". ".join(problems))


@warns_of_other_orders
def rfx(
    lme: ArrayLike,
    *,
    alpha0: ArrayLike | None = None,
    families: Labels | None = None,
    method: Literal["vb", "gibbs"] = "vb",
    nan_policy: NanPolicy = "propagate",
    rng: Seed = None,
    samples: int = 50_000,
    within: Within | None = None,
) -> RandomEffects:
    """Estimate how frequent each model is (Soch and Allefeld, 2016, eqs. 29 and 30).

    Parameters
    ----------
    lme : array_like, shape (subjects, models, ...)
        Log evidences, higher for a better model; ``-inf`` rules a model out.
    alpha0 : float or array_like, shape (models,), optional
        The Dirichlet prior: 1 by default, or 1 / family size with families.
    families : array_like, shape (models,), optional
        Labels. Results are then for each family, in the order of the sorted labels.
    method : {"vb", "gibbs"}
        Variational Bayes, or sampling, which stays unbiased for ``alpha0 < 1``.
    nan_policy : {"propagate", "omit", "raise"}
        A subject with NaN makes its voxel NaN, is dropped there, or is an error.
    rng, samples
        The seed or generator, and the sweeps after burn-in, for ``method="gibbs"``.
    within : {"dirichlet", "equal"}, optional
        Whether each model of a family has its own frequency, or all share the family's
        equally; ``alpha0`` is then for the families. By default ``"dirichlet"``, but
        ``"equal"`` for variational Bayes on families of unequal size without ``alpha0``.

    Returns
    -------
    RandomEffects

    Examples
    --------
    >>> import fastbms as fb
    >>> result = fb.group.rfx([[0, -20], [0, -20], [0, -20], [-20, 0]])
    >>> result.alpha.round(3), result.exceedance.round(4)
    (array([4., 2.]), array([0.8125, 0.1875]))
    """
    evidence = Voxels(subjects_by_models(lme), "lme", ("subjects", "models"))
    choice(method, "method", ("vb", "gibbs"))
    choice(nan_policy, "nan_policy", ("propagate", "omit", "raise"))
    (n, k), data = evidence.lead, evidence.data
    if nan_policy == "raise" and (np.ma.is_masked(data) or np.isnan(data.min(initial=0))):
        place = first_index(np.isnan(floats(data, "lme")))
        raise ValueError(f'lme has NaN at index {place}, and nan_policy is "raise"')
    groups = families_of(families, k)
    within, count, averaged = _within(within, groups, method, alpha0), len(groups.names), None
    if within == "equal" and families is not None:
        averaged, evidence = groups, FamilyEvidence(evidence, groups)
        groups, k = families_of(None, count), count
    prior = _prior(alpha0, groups, "families" if averaged else "models")
    if method == "vb" and prior.min() < min(1, prior.max()):
        warn(
            "variational Bayes is biased where alpha0 is unequal and below 1, and can be sure of "
            'a winner without any evidence; use method="gibbs", or within="equal" for families',
            UserWarning,
        )
    family_prior, chains = np.bincount(groups.of_model, prior), None
    if method == "gibbs":
        seed = int(np.random.default_rng(rng).integers(1 << 63))
        chains = _gibbs.Chains(
            prior, groups, whole_number(samples, "samples", _gibbs.BATCHES), seed
        )

    split = kernels.BLOCKS * count
    out, shares = evidence.empty(split + 2 + k), 1.0 / (count * groups.sizes[groups.of_model])
    arguments = n, prior, groups.of_model, shares, nan_policy == "omit", out
    cost = 3e-7 * count + (5e-9 if prior.min() >= 0.5 else 1e-7) * n * k
    launch(kernels.rfx_job, [evidence], *arguments, cost=cost)
    if chains is not None:
        _resample(evidence, out, family_prior, chains)
    status = out[split + 1]
    _warn(status, out[kernels.LIKELIEST * count], method)
    kept = data.copy() if data.nbytes <= _COPIED_BYTES else data
    alpha, expected, likeliest, exceedance, protected = evidence.shaped(
        out[:split], kernels.BLOCKS, count
    )
    return RandomEffects(
        alpha=alpha,
        expected_frequency=expected,
        likeliest_frequency=likeliest,
        exceedance=exceedance,
        protected_exceedance=protected,
        omnibus_risk=evidence.shaped(out[split]),
        converged=evidence.shaped(status == kernels.CONVERGED),
        method=method,
        within=within,
        _inputs=_Inputs(kept, averaged, family_prior, groups.of_model, out[split + 2 :], chains),
    )
