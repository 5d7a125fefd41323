"""What a selection computes only when it is asked for: attributions and intervals."""

import numpy as np

from .._arrays.checks import Array
from .._arrays.launch import launch
from .._arrays.voxels import Voxels
from ..kernels.group import shared as rows
from ..kernels.group.exact import exact_attribution_job, quantiles_job
from ..kernels.group.variational import attribution_job
from . import _gibbs
from ._methods import blocks_of, enumerate_counts, propagate
from ._mixture import cost_of, mixture
from ._problem import Problem

_SLAB_ENTRIES = 1 << 19


def _require_same(found: Array, alpha: Array, converged: Array) -> None:
    if not (np.abs(found - alpha) <= 1e-4)[:, converged].all():
        raise RuntimeError(
            "lme or alpha was changed after rfx(), so attribution and intervals no longer "
            "match; read them before changing either"
        )


def attribution(problem: Problem, out: Array) -> Array:
    """``(subjects, families, voxels)``, for the results ``out``."""
    evidence, prior, family_of = problem.evidence, problem.family_prior, problem.groups.of_model
    (n, k), families = evidence.lead, len(prior)
    found = np.full((n, families, evidence.count), np.nan)
    flat, implied = found.reshape(n * families, evidence.count), None
    if problem.method == "vb":
        alpha = Voxels(out[rows.HEAD + rows.BLOCKS * families :], "alpha")
        launch(attribution_job, [evidence, alpha], n, k, family_of, flat, cost=2e-9 * n * k)
    elif problem.method == "exact":
        arguments = mixture(n, problem.alpha0, family_of), family_of, problem.omit, flat
        cost = 1e-7 + 1e-10 * cost_of(n, problem.alpha0)
        launch(exact_attribution_job, [evidence], *arguments, cost=cost)
    elif problem.method == "ep":
        implied = blocks_of(propagate(problem, flat), families)[rows.ALPHA]
    else:
        for voxels, estimates in _gibbs.slabs(problem, out[rows.STATUS] != rows.NO_DATA):
            found[..., voxels] = np.moveaxis(estimates.attribution, 0, -1)
    if implied is None:
        implied = sum((np.nan_to_num(subject) for subject in found), start=prior[:, None])
    _require_same(implied, blocks_of(out, families)[rows.ALPHA], out[rows.STATUS] == rows.CONVERGED)
    return found


def _mixture_quantiles(prior: Array, totals: Array, histograms: Array, levels: Array) -> Array:
    found = np.empty((len(levels), len(prior), len(totals)))
    cost = 3e-7 * len(prior) * (20 + histograms.shape[1])
    arguments = prior, totals, np.ascontiguousarray(histograms), levels, found
    launch(quantiles_job, [], *arguments, cost=cost, step=1, count=len(totals))
    return found


def quantiles(problem: Problem, out: Array, levels: Array) -> Array:
    """``(levels, families, voxels)``, of each frequency's marginal posterior."""
    from scipy import special

    evidence, prior, n = problem.evidence, problem.family_prior, problem.evidence.lead[0]
    alpha, converged = blocks_of(out, len(prior))[rows.ALPHA], out[rows.STATUS] == rows.CONVERGED
    if problem.method in ("vb", "ep"):
        rest = alpha.sum(axis=0) - alpha
        return np.where(rest == 0, 1.0, special.betaincinv(alpha, rest, levels[:, None, None]))
    found = np.full((len(levels), *alpha.shape), np.nan)
    if problem.method == "gibbs":
        usable = out[rows.STATUS] != rows.NO_DATA
        for voxels, estimates in _gibbs.slabs(problem, usable, tallied=True):
            implied = (np.nansum(estimates.attribution, axis=1) + prior).T
            _require_same(implied, alpha[:, voxels], converged[voxels])
            histograms = np.moveaxis(estimates.histograms, 0, -1)
            found[..., voxels] = _mixture_quantiles(prior, implied.sum(axis=0), histograms, levels)
        return found
    size = max(16, _SLAB_ENTRIES // (n * evidence.rows))
    for slab in (slice(start, start + size) for start in range(0, evidence.count, size)):
        part = Voxels(evidence.take(slab), "lme", ("subjects", "models"))
        histograms = np.empty((len(prior), n + 1, part.count))
        again = enumerate_counts(
            problem._replace(evidence=part), histograms.reshape(-1, part.count)
        )
        _require_same(blocks_of(again, len(prior))[rows.ALPHA], alpha[:, slab], converged[slab])
        found[..., slab] = _mixture_quantiles(
            prior, np.full(part.count, prior.sum() + n), histograms, levels
        )
    return found
