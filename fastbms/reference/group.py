"""Group model selection: Soch and Allefeld (2016), section 3.2."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

from . import dirichlet, models
from ._shared import Array, floats, membership

_MAX_ITERATIONS = 10**6


def ffx(lme: Any, *, prior: Any = None) -> SimpleNamespace:
    total = floats(lme).sum(axis=0)
    probability = models.posterior_probabilities(total, prior=prior)
    return SimpleNamespace(log_evidence=total, probability=probability)


def _variational(lme: Array, present: Array, alpha0: Array) -> tuple[Array, Array]:
    """Eq. 30, until the steps are no more than rounding."""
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
    counts, attribution, wins = (
        np.full((k, v), n / k),
        np.zeros(lme.shape),
        np.zeros((len(members), v)),
    )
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


def rfx(
    lme: Any,
    *,
    alpha0: Any = None,
    families: Any = None,
    method: str = "vb",
    nan_policy: str = "propagate",
    rng: Any = None,
    samples: int = 50_000,
    within: str | None = None,
) -> SimpleNamespace:
    """Eqs. 29 and 30, with the omnibus risk of Rigoux et al. (2014)."""
    if families is not None:
        unequal = len(set(membership(families).sum(axis=1))) > 1
        if within == "equal" or (within is None and unequal and method == "vb" and alpha0 is None):
            lme, families = [models.log_family_evidence(own, families) for own in lme], None
    n, k, *voxel_shape = np.shape(lme)
    lme = floats(lme).reshape(n, k, -1)
    present = ~np.isnan(lme).any(axis=1, keepdims=True)
    usable = (present.any(axis=0) if nan_policy == "omit" else present.all(axis=0))[0]
    lme = np.where(present, lme - lme.max(axis=1, keepdims=True), 0.0)
    members = membership(np.arange(k) if families is None else families)
    sizes = (members.sum(axis=1) @ members)[:, None]
    alpha0 = 1 / sizes if alpha0 is None else np.broadcast_to(floats(alpha0), k)[:, None]

    alpha, converged = _variational(lme, present, alpha0)
    null = special.logsumexp(lme - np.log(len(members) * sizes), axis=1)
    risk = special.expit(
        (null * present[:, 0]).sum(axis=0) - _free_energy(lme, present, alpha0, alpha)
    )
    if method == "gibbs":
        attribution, exceedance = _gibbs(lme, present, alpha0, members, samples, rng)
        alpha = members @ (alpha0 + (attribution * present).sum(axis=0))
    else:
        attribution = special.softmax(lme + special.digamma(alpha), axis=1)
        alpha = members @ alpha
        exceedance = dirichlet.exceedance(alpha)
    fields = {
        "alpha": alpha,
        "expected_frequency": dirichlet.mean(alpha),
        "likeliest_frequency": dirichlet.mode(alpha),
        "exceedance": exceedance,
        "protected_exceedance": (1 - risk) * exceedance + risk / len(members),
        "omnibus_risk": risk,
        "attribution": np.where(present, members @ attribution, np.nan),
    }
    fields = {name: np.where(usable, value, np.nan) for name, value in fields.items()}
    fields["converged"] = converged & usable
    return SimpleNamespace(
        **{name: a.reshape((*a.shape[:-1], *voxel_shape))[()] for name, a in fields.items()}
    )
