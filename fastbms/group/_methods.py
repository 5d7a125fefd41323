"""The four methods of random-effects selection, run over the voxels.

They are variational Bayes, expectation propagation, the exact posterior and Gibbs sampling.
`estimate` runs one, and returns a column of results for each voxel, whose rows
`fastbms.kernels.group.shared` lays out. `attribution` and `quantiles` compute what a user asks
for later, by running the method again.

Throughout, ``n`` counts the subjects and ``k`` the models.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .._arrays.checks import Array
from .._arrays.labels import Families
from .._arrays.launch import launch
from .._arrays.messages import warn
from .._arrays.voxels import Voxels
from .._options import advice
from ..dirichlet import exceedance as dirichlet_exceedance
from ..kernels.dirichlet import GRID_TOLERANCE, frequencies_job
from ..kernels.group import shared as rows
from ..kernels.group.exact import Mixture, exact_attribution_job, exact_job, quantiles_job
from ..kernels.group.gibbs import ABSENT, UNASSIGNED, run_chains_job
from ..kernels.group.mixture import MOST_EXACT_ENTRIES, exact_size, list_components
from ..kernels.group.propagation import propagation_job
from ..kernels.group.variational import attribution_job, variational_job

Within: TypeAlias = Literal["dirichlet", "equal"]

# Stands in for an optional output of a kernel.
_NOT_WANTED = np.empty((0, 0))

# Evidences that the exact method reads at a time for its quantiles.
_EXACT_SLAB_ENTRIES = 1 << 19

# A Gibbs chain has converged if its batches' means give standard errors of at most this.
_LARGEST_ERROR = 0.02
GIBBS_BATCHES = 20
_BURN_IN_BATCHES = 2
# A kernel's call sweeps a chain for about this long, so that Ctrl-C gets through.
_SECONDS_PER_CALL = 0.1
# Evidences whose chains run at a time.
_GIBBS_SLAB_ENTRIES = 1 << 18


class RfxProblem(NamedTuple):
    """The checked arguments of a selection, with all defaults filled in.

    The "models" of ``evidence`` are the user's families if those share their frequency equally.
    Results are summed within ``families``, which otherwise are single models.
    """

    evidence: Voxels  # (subjects, models, ...)
    alpha0: Array  # for each model
    families: Families
    method: str  # never "auto"
    within: Within
    omit: bool  # whether a subject with NaN is dropped in that voxel
    samples: int = 0  # these two are for Gibbs sampling
    seed: int = 0

    @property
    def family_prior(self) -> Array:
        return np.bincount(self.families.of_model, self.alpha0)

    @property
    def null_frequencies(self) -> Array:
        """The models' frequencies if all families are equally frequent."""
        return self.families.shares / len(self.families.names)


def family_results(out: Array, families: int) -> Array:
    """View the results that have a row for each family, as ``(fields, families, voxels)``."""
    block = out[rows.HEAD : rows.HEAD + rows.BLOCKS * families]
    return block.reshape(rows.BLOCKS, families, -1 if out.size else 0)


def _variational(problem: RfxProblem) -> Array:
    """Run variational Bayes. Each model's own alpha follows the usual rows."""
    evidence, families, alpha0 = problem.evidence, problem.families, problem.alpha0
    n, k = evidence.lead
    out = evidence.empty(rows.HEAD + rows.BLOCKS * len(families.names) + k)
    # Under smaller priors the free energy need not be concave, and takes far more steps.
    is_concave = (alpha0 is families.shares and families.are_single) or alpha0.min() >= 0.5
    cost = 1e-7 * len(families.names) + (5e-9 if is_concave else 1e-7) * n * k
    arguments = n, alpha0, families.of_model, problem.null_frequencies, problem.omit, out
    launch(variational_job, [evidence], *arguments, cost=cost)
    return out


def _expectation_propagation(problem: RfxProblem, attribution: Array = _NOT_WANTED) -> Array:
    """Run expectation propagation, and fill any ``attribution`` (subjects * families, voxels)."""
    evidence, families = problem.evidence, problem.families
    n, k = evidence.lead
    out = evidence.empty(rows.HEAD + rows.BLOCKS * len(families.names))
    arguments = n, problem.alpha0, families.of_model, problem.null_frequencies, problem.omit
    launch(propagation_job, [evidence], *arguments, out, attribution, cost=1e-7 * k + 1e-8 * n * k)
    return out


@lru_cache(2)
def _build_mixture(n: int, alpha0: tuple[float, ...], family_of: tuple[int, ...]) -> Mixture:
    """Tabulate each component's prior probability, its families' counts and their exceedances."""
    ends, fewer, more, log_prior, counts, _ = list_components(n, np.array(alpha0))
    family_counts = np.zeros((len(counts), max(family_of) + 1), np.int64)
    for model_counts, family in zip(counts.T, family_of, strict=True):
        family_counts[:, family] += model_counts
    alpha = family_counts + np.bincount(family_of, alpha0)
    exceedance = dirichlet_exceedance(alpha.T, tol=GRID_TOLERANCE).T
    _, _, in_logs = exact_size(n, np.array(alpha0))
    prior = log_prior if in_logs else np.exp(log_prior)
    summaries = np.ascontiguousarray(np.hstack([family_counts, exceedance]))
    return Mixture(ends, fewer, more, prior, in_logs, family_counts, summaries)


def _mixture(problem: RfxProblem) -> Mixture:
    """Return the components of the exact posterior. Only small mixtures are cached."""
    n, k = problem.evidence.lead
    entries = exact_size(n, problem.alpha0)[0] * k
    build = _build_mixture if entries < MOST_EXACT_ENTRIES / 20 else _build_mixture.__wrapped__
    return build(n, tuple(problem.alpha0.tolist()), tuple(problem.families.of_model.tolist()))


def _exact(problem: RfxProblem, histograms: Array = _NOT_WANTED) -> Array:
    """Sum over the exact posterior's components.

    Any ``histograms`` get the probability of each count, as ``(families * (n + 1), voxels)``.
    """
    evidence = problem.evidence
    out = evidence.empty(rows.HEAD + rows.BLOCKS * len(problem.families.names))
    arguments = _mixture(problem), problem.family_prior, problem.null_frequencies, problem.omit
    cost = 1e-7 + 5e-11 * exact_size(evidence.lead[0], problem.alpha0)[1]
    launch(exact_job, [evidence], *arguments, out, histograms, cost=cost)
    return out


class _ChainMeans(NamedTuple):
    """What the Gibbs chains of some voxels found."""

    attribution: Array  # (voxels, subjects, families)
    exceedance: Array  # (voxels, families)
    converged: Array  # (voxels,)
    histograms: Array  # (voxels, families, n + 1): how often a family had each count of subjects

    def alpha(self, prior: Array) -> Array:
        """Return the prior plus the expected numbers of subjects, as ``(families, voxels)``."""
        return (np.nansum(self.attribution, axis=1) + prior).T


def _run_chains(
    problem: RfxProblem, lme: Array, seeds: Array, *, with_histograms: bool
) -> _ChainMeans:
    """Run a Gibbs chain for each voxel of ``lme``, which is ``(voxels, subjects, models)``."""
    voxels, n, k = lme.shape
    families, samples = problem.families, problem.samples
    is_absent = np.isnan(lme).any(axis=2)
    lme[is_absent] = 0.0
    centred = np.ascontiguousarray(lme - lme.max(axis=2, keepdims=True))
    assignments = np.ascontiguousarray(np.where(is_absent, ABSENT, UNASSIGNED))
    log_rising = np.zeros((k, n + 1))
    log_rising[:, 1:] = np.cumsum(np.log(problem.alpha0[:, None] + np.arange(n)), axis=1)
    inputs = centred, problem.alpha0, families.of_model, log_rising
    sweep_cost = 3e-9 * (n + 10) * (k + 3)
    sweeps_per_call = max(1, int(_SECONDS_PER_CALL / sweep_cost))
    histograms = np.zeros((voxels if with_histograms else 0, len(families.names), n + 1))

    def run_batch(size: int, histograms: Array) -> tuple[Array, Array]:
        """Continue the chains, and return the sums of their attributions and of their wins."""
        shares = np.zeros(lme.shape)
        wins = np.zeros((voxels, len(families.names)))
        for done in range(0, size, sweeps_per_call):
            sweeps = min(sweeps_per_call, size - done)
            arguments = *inputs, sweeps, seeds, assignments, shares, wins, histograms
            launch(run_chains_job, [], *arguments, cost=sweeps * sweep_cost, step=1, count=voxels)
        return shares, wins

    batch_sizes = np.diff(np.arange(GIBBS_BATCHES + 1) * samples // GIBBS_BATCHES).tolist()
    for size in batch_sizes[:_BURN_IN_BATCHES]:
        run_batch(size, histograms[:0])
    total_shares = np.zeros(lme.shape)
    total_wins = np.zeros((voxels, len(families.names)))
    batch_means = []
    for size in batch_sizes:
        shares, wins = run_batch(size, histograms)
        total_shares += shares
        total_wins += wins
        batch_means.append(np.hstack([shares.mean(axis=1), wins]) / size)
    error = np.std(batch_means, axis=0, ddof=1).max(axis=1) / np.sqrt(GIBBS_BATCHES)
    attribution = np.add.reduceat(total_shares[..., families.members], families.bounds[:-1], axis=2)
    attribution[is_absent] = np.nan
    return _ChainMeans(
        attribution / samples, total_wins / samples, error <= _LARGEST_ERROR, histograms / samples
    )


def _gibbs_slabs(
    problem: RfxProblem, out: Array, *, with_histograms: bool = False
) -> Iterator[tuple[Array, _ChainMeans]]:
    """Yield the voxels that have data in ``out``, some at a time, with their chains' means.

    The chains are the same each time, as each voxel's seed follows from the problem's.
    """
    evidence = problem.evidence
    has_data = out[rows.STATUS] != rows.NO_DATA
    generator = np.random.default_rng(problem.seed)
    size = max(16, _GIBBS_SLAB_ENTRIES // math.prod(evidence.lead))
    for start in range(0, evidence.count, size):
        is_used = has_data[start : start + size]
        seeds = generator.integers(1 << 64, size=len(is_used), dtype=np.uint64)[is_used]
        voxels = start + np.flatnonzero(is_used)
        if len(voxels):
            lme = np.moveaxis(evidence.take(voxels), -1, 0)
            yield voxels, _run_chains(problem, lme, seeds, with_histograms=with_histograms)


def _gibbs(problem: RfxProblem) -> Array:
    """Run the Gibbs sampler. The log evidence and the omnibus risk are the variational ones."""
    out = _variational(problem)
    prior = problem.family_prior
    status, risk = out[rows.STATUS], out[rows.RISK]
    results = family_results(out, len(prior))
    status[status >= rows.UNFINISHED] -= rows.UNFINISHED  # the chains give the exceedances
    for voxels, chains in _gibbs_slabs(problem, out):
        results[rows.ALPHA][:, voxels] = chains.alpha(prior)
        results[rows.EXCEEDANCE][:, voxels] = chains.exceedance.T
        status[voxels[~chains.converged]] = rows.UNCONVERGED
    alpha = Voxels(results[rows.ALPHA], "alpha")
    # A Dirichlet's mean is in proportion to alpha, and its mode to alpha - 1.
    launch(frequencies_job, [alpha], 0.0, results[rows.EXPECTED], cost=2e-9 * len(prior))
    launch(frequencies_job, [alpha], 1.0, results[rows.LIKELIEST], cost=2e-9 * len(prior))
    results[rows.PROTECTED] = (1 - risk) * results[rows.EXCEEDANCE] + risk / len(prior)
    return out


_METHODS: dict[str, Callable[[RfxProblem], Array]] = {
    "vb": _variational,
    "ep": _expectation_propagation,
    "exact": _exact,
    "gibbs": _gibbs,
}


def _warn_of_voxels(status: Array, likeliest: Array, method: str) -> None:
    """Give one warning for the voxels that did not converge and those that have no mode."""
    message = ""
    unconverged = np.count_nonzero(status == rows.UNCONVERGED)
    if unconverged:
        remedies = {"gibbs": "; raise {samples}", "ep": "; use {method=exact} or {method=gibbs}"}
        message += f"{unconverged} of {len(status)} voxels did not converge (see .converged)"
        message += advice(remedies.get(method, ""))
    without_mode = np.count_nonzero(np.isnan(likeliest) & (status != rows.NO_DATA))
    if without_mode:
        message += ". " if message else ""
        message += f"{without_mode} of {len(status)} voxels have no alpha above 1, so their "
        message += "likeliest_frequency is NaN"
    if message:
        warn(message)


def estimate(problem: RfxProblem) -> Array:
    """Run the problem's method, and return its results as ``(rows, voxels)``."""
    out = _METHODS[problem.method](problem)
    families = len(problem.families.names)
    status = out[rows.STATUS]
    worst = status.max(initial=0)
    if worst >= rows.UNFINISHED:
        launch(rows.finish_job, [], families, out, cost=3e-7 * families, step=1, count=len(status))
    likeliest = out[rows.HEAD + rows.LIKELIEST * families]
    # With more subjects than families, some alpha is above 1.
    may_lack_mode = problem.evidence.lead[0] <= families or problem.method == "ep" or problem.omit
    if worst != rows.CONVERGED or (may_lack_mode and np.isnan(likeliest.max(initial=0))):
        _warn_of_voxels(status, likeliest, problem.method)
    return out


def _require_unchanged(alpha_now: Array, alpha: Array, converged: Array) -> None:
    """Raise if a second run found another alpha, which means that the user changed an array."""
    if not (np.abs(alpha_now - alpha) <= 1e-4)[:, converged].all():
        raise RuntimeError(
            "lme or alpha was changed after rfx(), so attribution and intervals no longer "
            "match; read them before changing either"
        )


def attribution(problem: RfxProblem, out: Array) -> Array:
    """Return each subject's posterior, ``(subjects, families, voxels)``, for an `estimate`."""
    evidence, prior = problem.evidence, problem.family_prior
    n, k = evidence.lead
    families = len(prior)
    family_of = problem.families.of_model
    posteriors = np.full((n, families, evidence.count), np.nan)
    flat = posteriors.reshape(n * families, evidence.count)
    if problem.method == "ep":
        alpha_now = family_results(_expectation_propagation(problem, flat), families)[rows.ALPHA]
    else:
        if problem.method == "vb":
            model_alpha = Voxels(out[rows.HEAD + rows.BLOCKS * families :], "alpha")
            cost = 2e-9 * n * k
            launch(attribution_job, [evidence, model_alpha], n, k, family_of, flat, cost=cost)
        elif problem.method == "exact":
            arguments = _mixture(problem), family_of, problem.omit, flat
            cost = 1e-7 + 1e-10 * exact_size(n, problem.alpha0)[1]
            launch(exact_attribution_job, [evidence], *arguments, cost=cost)
        else:
            for voxels, chains in _gibbs_slabs(problem, out):
                posteriors[..., voxels] = np.moveaxis(chains.attribution, 0, -1)
        alpha_now = sum((np.nan_to_num(subject) for subject in posteriors), start=prior[:, None])
    alpha = family_results(out, families)[rows.ALPHA]
    _require_unchanged(alpha_now, alpha, out[rows.STATUS] == rows.CONVERGED)
    return posteriors


def _mixture_quantiles(prior: Array, totals: Array, histograms: Array, levels: Array) -> Array:
    """Return the quantiles of mixtures of betas, as ``(levels, families, voxels)``.

    ``histograms`` is ``(families, counts, voxels)``, and ``totals`` is each voxel's sum of alpha.
    """
    out = np.empty((len(levels), len(prior), len(totals)))
    cost = 3e-7 * len(prior) * (20 + histograms.shape[1])
    arguments = prior, totals, np.ascontiguousarray(histograms), levels, out
    launch(quantiles_job, [], *arguments, cost=cost, step=1, count=len(totals))
    return out


def quantiles(problem: RfxProblem, out: Array, levels: Array) -> Array:
    """Return each frequency's quantiles, ``(levels, families, voxels)``, for an `estimate`."""
    from scipy import special  # only now, as its import would delay all of fastbms.group

    evidence, prior = problem.evidence, problem.family_prior
    alpha = family_results(out, len(prior))[rows.ALPHA]
    if problem.method in ("vb", "ep"):
        rest = alpha.sum(axis=0) - alpha
        return np.where(rest == 0, 1.0, special.betaincinv(alpha, rest, levels[:, None, None]))
    converged = out[rows.STATUS] == rows.CONVERGED
    result = np.full((len(levels), *alpha.shape), np.nan)
    if problem.method == "gibbs":
        for voxels, chains in _gibbs_slabs(problem, out, with_histograms=True):
            alpha_now = chains.alpha(prior)
            _require_unchanged(alpha_now, alpha[:, voxels], converged[voxels])
            histograms = np.moveaxis(chains.histograms, 0, -1)
            totals = alpha_now.sum(axis=0)
            result[..., voxels] = _mixture_quantiles(prior, totals, histograms, levels)
        return result
    n, k = evidence.lead
    size = max(16, _EXACT_SLAB_ENTRIES // (n * k))
    for start in range(0, evidence.count, size):
        slab = slice(start, start + size)
        part = Voxels(evidence.take(slab), "lme", ("subjects", "models"))
        histograms = np.empty((len(prior), n + 1, part.count))
        again = _exact(problem._replace(evidence=part), histograms.reshape(-1, part.count))
        alpha_now = family_results(again, len(prior))[rows.ALPHA]
        _require_unchanged(alpha_now, alpha[:, slab], converged[slab])
        totals = np.full(part.count, prior.sum() + n)
        result[..., slab] = _mixture_quantiles(prior, totals, histograms, levels)
    return result
