"""Group model selection: Soch and Allefeld (2016), section 3.2."""

import itertools
import math
from collections.abc import Hashable, Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from . import _clusters, dirichlet, models
from ._shared import Array, each_of, floats, membership

_MAX_ITERATIONS = 10**6
_MAX_SWEEPS = 2000
_FACTORS = {"lme": 1.0, "elpd": 1.0, "nll": -1.0}
_FACTORS |= dict.fromkeys(["bic", "aic", "aicc", "dic", "waic", "looic", "deviance"], -0.5)


def ffx(
    lme: Any, *, prior: Any = None, values: str = "lme", names: object = None
) -> SimpleNamespace:
    total = _FACTORS[values] * floats(lme).sum(axis=0)
    probability = models.posterior_probabilities(total, prior=prior)
    return SimpleNamespace(log_evidence=total, probability=probability)


def _variational(lme: Array, present: Array, alpha0: Array) -> tuple[Array, Array]:
    """Iterate eq. 30 until the steps are only rounding. Return alpha, and where it converged."""
    alpha = np.repeat(alpha0, lme.shape[2], axis=1)
    active = np.ones(lme.shape[2], bool)
    for _ in range(_MAX_ITERATIONS):
        shares = special.softmax(lme[..., active] + special.digamma(alpha[:, active]), axis=1)
        updated = alpha0 + (shares * present[..., active]).sum(axis=0)
        moving = (np.abs(updated - alpha[:, active]) > 1e-14 * (1 + updated)).any(axis=0)
        alpha[:, active] = updated
        active[active] = moving
        if not active.any():
            break
    return alpha, ~active


def _free_energy(lme: Array, present: Array, alpha0: Array, alpha: Array) -> Array:
    """Return the variational lower bound on the log evidence."""
    log_r = special.digamma(alpha) - special.digamma(alpha.sum(axis=0))
    divergence = (
        special.gammaln(alpha.sum(axis=0))
        - special.gammaln(alpha0.sum())
        + (special.gammaln(alpha0) - special.gammaln(alpha) + (alpha - alpha0) * log_r).sum(axis=0)
    )
    return (special.logsumexp(lme + log_r, axis=1) * present[:, 0]).sum(axis=0) - divergence


def _gibbs(
    lme: Array, present: Array, alpha0: Array, members: Array, samples: int, rng: Any
) -> tuple[Array, Array]:
    """Draw models and frequencies in turn; return attribution and exceedance."""
    generator, (n, k, v) = np.random.default_rng(rng), lme.shape
    counts = np.full((k, v), n / k)
    attribution = np.zeros(lme.shape)
    wins = np.zeros((len(members), v))
    for sweep in range(-samples // 10, samples):
        alpha = alpha0 + counts
        log_r = np.log(generator.gamma(alpha + 1)) - generator.exponential(size=(k, v)) / alpha
        shares = special.softmax(lme + log_r, axis=1)
        chosen = (shares.cumsum(axis=1) < generator.random((n, 1, v))).sum(axis=1, keepdims=True)
        counts = ((chosen == np.arange(k)[:, None]) * present).sum(axis=0)
        if sweep >= 0:
            attribution += shares
            wins[(members @ special.softmax(log_r, axis=0)).argmax(axis=0), np.arange(v)] += 1
    return attribution / samples, wins / samples


def _log_beta(alpha: Array) -> Array:
    return special.gammaln(alpha).sum(axis=0) - special.gammaln(alpha.sum(axis=0))


def _tally(lme: Array) -> dict[tuple[int, ...], Array]:
    """Map each vector of subjects per model to the log sum of its assignments' likelihoods."""
    sums = {(0,) * lme.shape[1]: np.zeros(lme.shape[2])}
    for subject in lme:
        earlier, sums = sums, {}
        for counts, value in earlier.items():
            for j, evidence in enumerate(subject):
                key = (*counts[:j], counts[j] + 1, *counts[j + 1 :])
                sums[key] = np.logaddexp(sums.get(key, -np.inf), value + evidence)
    return sums


def _components(lme: Array, alpha0: Array) -> tuple[Array, Array]:
    """Return the posterior's Dirichlets ``(k, components)``, and their unnormalised log weights."""
    sums = _tally(lme)
    alpha = alpha0 + np.array(list(sums)).T
    return alpha, np.array(list(sums.values())) + (_log_beta(alpha) - _log_beta(alpha0))[:, None]


def _exact(lme: Array, present: Array, alpha0: Array, members: Array) -> tuple[Array, ...]:
    """Return each model's alpha, the exceedance, the attribution and the log evidence."""
    alpha, log_weights = _components(lme, alpha0)
    weights = special.softmax(log_weights, axis=0)
    attribution = []
    for i, subject in enumerate(lme):
        others, theirs = _components(np.delete(lme, i, axis=0), alpha0)
        predicted = others / others.sum(axis=0) @ special.softmax(theirs, axis=0)
        attribution.append(special.softmax(subject + np.log(predicted), axis=0))
    counts = (np.array(attribution) * present).sum(axis=0)
    exceedance = dirichlet.exceedance(members @ alpha) @ weights
    return (
        alpha0 + counts,
        exceedance,
        np.array(attribution),
        special.logsumexp(log_weights, axis=0),
    )


def _propagation(lme: Array, present: Array, alpha0: Array) -> tuple[Array, Array, Array]:
    """Minka and Lafferty (2002): each model's alpha, the attribution and the log evidence."""
    likelihood, sites = np.exp(lme), np.zeros(lme.shape)
    for _ in range(_MAX_SWEEPS):
        before = sites.copy()
        for i in range(len(lme)):
            c = alpha0 + sites.sum(axis=0) - sites[i]
            total, w = c.sum(axis=0), c * likelihood[i] / (c * likelihood[i]).sum(axis=0)
            m1, m2 = (c + w) / (total + 1), (c + 1) * (c + 2 * w) / ((total + 1) * (total + 2))
            sites[i] = (m1 * (m1 - m2).sum(axis=0) / (m2 - m1**2).sum(axis=0) - c) * present[i]
        if np.abs(sites - before).max() < 1e-10:
            break
    alpha = alpha0 + sites.sum(axis=0)
    cavities = alpha - sites
    joint = cavities * likelihood
    scales = (
        np.log(joint.sum(axis=1) / cavities.sum(axis=1))
        + _log_beta(cavities.swapaxes(0, 1))
        - _log_beta(alpha)
    )
    evidence = (scales * present[:, 0]).sum(axis=0) + _log_beta(alpha) - _log_beta(alpha0)
    return alpha, joint / joint.sum(axis=1, keepdims=True), evidence


def _auto(n: int, k: int) -> str:
    """Return the method that ``"auto"`` picks for n subjects and k models."""
    return "exact" if math.comb(n + k, k) * k <= 2_000_000 and n < 300 else "ep"


def rfx(
    lme: ArrayLike,
    *,
    alpha0: ArrayLike | None = None,
    families: ArrayLike | None = None,
    method: str = "vb",
    nan_policy: str = "propagate",
    rng: int | np.random.Generator | None = None,
    samples: int = 50_000,
    within: str | None = None,
    values: str = "lme",
    names: object = None,
) -> SimpleNamespace:
    """Eqs. 29 and 30, with the omnibus risk of Rigoux et al. (2014)."""
    lme = _FACTORS[values] * floats(lme)
    if families is not None:
        unequal = len(set(membership(families).sum(axis=1))) > 1
        separate = method == "gibbs" or (method == "vb" and not (unequal and alpha0 is None))
        if within == "equal" or (within is None and not separate):
            lme = np.array([models.log_family_evidence(subject, families) for subject in lme])
            families = None
    n, k, *voxel_shape = lme.shape
    method, lme = _auto(n, k) if method == "auto" else method, lme.reshape(n, k, -1)
    present = ~np.asarray(np.isnan(lme).any(axis=1, keepdims=True))
    usable = present[:, 0].any(axis=0) if nan_policy == "omit" else present[:, 0].all(axis=0)
    peaks = np.where(present, lme.max(axis=1, keepdims=True), 0.0)
    lme = np.where(present, lme - peaks, 0.0)
    members = membership(np.arange(k) if families is None else families)
    sizes = (members.sum(axis=1) @ members)[:, None]
    prior = 1 / sizes if alpha0 is None else np.broadcast_to(floats(alpha0), k)[:, None]

    converged, exceedance = np.ones(lme.shape[2], bool), None
    if method == "exact":
        alpha, exceedance, attribution, evidence = _exact(lme, present, prior, members)
    elif method == "ep":
        alpha, attribution, evidence = _propagation(lme, present, prior)
    else:
        alpha, converged = _variational(lme, present, prior)
        evidence = _free_energy(lme, present, prior, alpha)
        attribution = special.softmax(lme + special.digamma(alpha), axis=1)
    if method == "gibbs":
        attribution, exceedance = _gibbs(lme, present, prior, members, samples, rng)
        alpha = prior + (attribution * present).sum(axis=0)
    alpha = members @ alpha
    exceedance = dirichlet.exceedance(alpha) if exceedance is None else exceedance
    null = special.logsumexp(lme - np.log(len(members) * sizes), axis=1)
    risk = special.expit((null * present[:, 0]).sum(axis=0) - evidence)
    fields = {
        "alpha": alpha,
        "expected_frequency": dirichlet.mean(alpha),
        "likeliest_frequency": dirichlet.mode(alpha),
        "exceedance": exceedance,
        "protected_exceedance": (1 - risk) * exceedance + risk / len(members),
        "omnibus_risk": risk,
        "log_evidence": evidence + peaks.sum(axis=(0, 1)),
        "attribution": np.where(present, members @ attribution, np.nan),
    }
    fields = {name: np.where(usable, value, np.nan) for name, value in fields.items()}
    fields["converged"] = converged & usable
    return SimpleNamespace(
        **{name: a.reshape((*a.shape[:-1], *voxel_shape))[()] for name, a in fields.items()}
    )


def between_groups(
    lme: ArrayLike,
    groups: ArrayLike,
    *,
    alpha0: ArrayLike | None = None,
    families: ArrayLike | None = None,
    method: str = "auto",
    nan_policy: str = "propagate",
    rng: int | np.random.Generator | None = None,
    samples: int = 50_000,
    within: str | None = None,
    values: str = "lme",
    names: object = None,
) -> SimpleNamespace:
    """Rigoux et al. (2014)."""
    select = partial(rfx, alpha0=alpha0, families=families, method=method, nan_policy=nan_policy)
    select = partial(select, rng=rng, samples=samples, within=within, values=values)
    members = membership(groups)
    apart = sum(select(floats(lme)[rows]).log_evidence for rows in members)
    log_bf = apart - select(lme).log_evidence
    return SimpleNamespace(log_bf=log_bf, probability_same=special.expit(-log_bf))


def between_conditions(
    lme: ArrayLike,
    *,
    alpha0: ArrayLike | None = None,
    families: ArrayLike | None = None,
    method: str = "auto",
    nan_policy: str = "propagate",
    rng: int | np.random.Generator | None = None,
    samples: int = 50_000,
    values: str = "lme",
    names: object = None,
) -> SimpleNamespace:
    """Rigoux et al. (2014), by listing every tuple of models."""
    evidence = np.moveaxis(_FACTORS[values] * floats(lme), 2, 0)
    if families is not None:
        evidence = models.log_family_evidence(evidence, families)
    tuples = list(itertools.product(range(len(evidence)), repeat=evidence.shape[2]))
    joint = np.array([sum(evidence[m, :, c] for c, m in enumerate(chosen)) for chosen in tuples])
    classes = models.log_family_evidence(joint, [len(set(chosen)) > 1 for chosen in tuples])
    classes[:, np.isnan(evidence).any(axis=(0, 2))] = np.nan
    select = partial(rfx, alpha0=alpha0, method=method, nan_policy=nan_policy)
    return select(classes.swapaxes(0, 1), rng=rng, samples=samples)


def cluster_test(
    lme: ArrayLike,
    *,
    baseline: ArrayLike | None = None,
    families: ArrayLike | None = None,
    adjacency: _clusters.Adjacency = None,
    threshold: float = 2.3,
    permutations: int = 5000,
    rng: int | np.random.Generator | None = 0,
    mask: ArrayLike | None = None,
    nan_policy: str = "propagate",
    values: str = "lme",
    names: object = None,
) -> SimpleNamespace:
    """Set each model against each rival, one permutation at a time."""
    evidence = _FACTORS[values] * floats(lme)
    if families is not None:
        evidence = np.array([models.log_family_evidence(subject, families) for subject in evidence])
    n, k, *shape = evidence.shape
    rivals = evidence = evidence.reshape(n, k, -1)
    if baseline is not None:
        rivals = np.hstack([evidence, _FACTORS[values] * floats(baseline).reshape(n, 1, -1)])
    present = ~np.asarray(np.isnan(rivals).any(axis=1))[:, None, None]
    inside = present.any(axis=0) if nan_policy == "omit" else present.all(axis=0)
    others = np.array([np.delete(np.arange(rivals.shape[1]), model) for model in range(k)])
    with np.errstate(invalid="ignore"):  # two models that are both ruled out tie
        terms = np.nan_to_num(np.tanh((evidence[:, :, None] - rivals[:, others]) / 2)) * present
    z = np.where(inside, terms.sum(axis=0) / np.sqrt((terms**2).sum(axis=0) + 1), np.nan).min(1)
    centred = (terms - terms.sum(axis=0) / np.maximum(present.sum(axis=0), 1)) * present
    null_terms = _clusters.of_unit_length(centred, 1e-18)
    p = _clusters.corrected(
        z,
        lambda signs: np.tensordot(signs, null_terms, 1).max(axis=1),
        _clusters.neighbours(tuple(shape), adjacency, mask),
        threshold,
        _clusters.random_signs(rng, permutations, n),
    )
    return SimpleNamespace(z=z.reshape(k, *shape), p=p.reshape(k, *shape))


def covariate_test(
    lme: ArrayLike,
    covariate: ArrayLike,
    *,
    families: ArrayLike | None = None,
    adjacency: _clusters.Adjacency = None,
    threshold: float = 2.3,
    permutations: int = 5000,
    rng: int | np.random.Generator | None = 0,
    mask: ArrayLike | None = None,
    nan_policy: str = "propagate",
    values: str = "lme",
    names: object = None,
    adjust: ArrayLike | None = None,
) -> SimpleNamespace:
    """The partial correlation among each voxel's subjects, one permutation at a time."""
    evidence = _FACTORS[values] * floats(lme)
    if families is not None:
        evidence = np.array([models.log_family_evidence(subject, families) for subject in evidence])
    n, k, *shape = evidence.shape
    probabilities = special.softmax(evidence.reshape(n, k, -1), axis=1)
    links = _clusters.neighbours(tuple(shape), adjacency, mask)
    options = links, threshold if shape else 0, permutations, rng, nan_policy
    z, p, _ = _clusters.regression_test(
        probabilities, covariate, adjust, *options, enlarges_flips=False
    )
    return SimpleNamespace(z=z.reshape(k, *shape), p=p.reshape(k, *shape))


def effect_test(
    values: ArrayLike,
    *,
    covariate: ArrayLike | None = None,
    adjust: ArrayLike | None = None,
    adjacency: _clusters.Adjacency = None,
    mask: ArrayLike | None = None,
    threshold: float = 2.3,
    permutations: int = 5000,
    rng: int | np.random.Generator | None = 0,
    nan_policy: str = "propagate",
    model: Hashable = None,
    weight: Hashable | Mapping[Hashable, float] = None,
) -> SimpleNamespace:
    """One regression over the subjects for each voxel and permutation."""
    if weight is not None:
        factors = weight if isinstance(weight, Mapping) else {weight: 1}
        tables = (subject.weights for subject in each_of(values))
        chosen = [each_of(table)[0] if model is None else table[model] for table in tables]
        values = [sum(size * each[name] for name, size in factors.items()) for each in chosen]
    n, *shape = np.shape(values)
    links = _clusters.neighbours(tuple(shape), adjacency, mask)
    options = links, threshold if shape else 0, permutations, rng, nan_policy
    found = _clusters.regression_test(
        floats(values).reshape(n, 1, -1), covariate, adjust, *options, enlarges_flips=True
    )
    z, p, estimate = (each.reshape(shape) for each in found)
    return SimpleNamespace(z=z, p=p, estimate=estimate)
