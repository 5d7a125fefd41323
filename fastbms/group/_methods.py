"""Run each method of selection over the voxels."""

import numpy as np

from .._arrays.checks import Array
from .._arrays.launch import launch
from .._arrays.messages import warn
from .._arrays.voxels import Voxels
from .._options import advice
from ..kernels.dirichlet import frequencies_job
from ..kernels.group import shared as rows
from ..kernels.group.variational import variational_job
from . import _gibbs
from ._mixture import cost_of, mixture
from ._problem import Problem

_NOT_WANTED = np.empty((0, 0))


def blocks_of(out: Array, families: int) -> Array:
    return out[rows.HEAD : rows.HEAD + rows.BLOCKS * families].reshape(
        rows.BLOCKS, families, -1 if out.size else 0
    )


def _null_shares(problem: Problem) -> Array:
    """The models' frequencies if all families are equally frequent."""
    return problem.groups.shares / len(problem.groups.names)


def _variational(problem: Problem) -> Array:
    evidence, groups, (n, k) = problem.evidence, problem.groups, problem.evidence.lead
    out = evidence.empty(rows.HEAD + rows.BLOCKS * len(groups.names) + k)
    concave = (problem.alpha0 is groups.shares and groups.are_single) or problem.alpha0.min() >= 0.5
    cost = 1e-7 * len(groups.names) + (5e-9 if concave else 1e-7) * n * k
    arguments = n, problem.alpha0, groups.of_model, _null_shares(problem), problem.omit, out
    launch(variational_job, [evidence], *arguments, cost=cost)
    return out


def propagate(problem: Problem, attribution: Array = _NOT_WANTED) -> Array:
    from ..kernels.group.propagation import propagation_job

    evidence, groups, (n, k) = problem.evidence, problem.groups, problem.evidence.lead
    out = evidence.empty(rows.HEAD + rows.BLOCKS * len(groups.names))
    arguments = n, problem.alpha0, groups.of_model, _null_shares(problem), problem.omit
    launch(propagation_job, [evidence], *arguments, out, attribution, cost=1e-7 * k + 1e-8 * n * k)
    return out


def enumerate_counts(problem: Problem, histograms: Array = _NOT_WANTED) -> Array:
    from ..kernels.group.exact import exact_job

    evidence, groups, n = problem.evidence, problem.groups, problem.evidence.lead[0]
    out = evidence.empty(rows.HEAD + rows.BLOCKS * len(groups.names))
    components = mixture(n, problem.alpha0, groups.of_model)
    arguments = components, problem.family_prior, _null_shares(problem)
    cost = 1e-7 + 5e-11 * cost_of(n, problem.alpha0)
    launch(exact_job, [evidence], *arguments, problem.omit, out, histograms, cost=cost)
    return out


def _resample(problem: Problem, out: Array) -> None:
    """Replace the variational results in ``out``, but for the evidence and the omnibus risk."""
    prior, status, risk = problem.family_prior, out[rows.STATUS], out[rows.RISK]
    blocks = blocks_of(out, len(prior))
    status[status >= rows.UNFINISHED] -= rows.UNFINISHED
    for voxels, found in _gibbs.slabs(problem, status != rows.NO_DATA):
        blocks[rows.ALPHA][:, voxels] = (np.nansum(found.attribution, axis=1) + prior).T
        blocks[rows.EXCEEDANCE][:, voxels] = found.exceedance.T
        status[voxels[~found.converged]] = rows.UNCONVERGED
    alpha = Voxels(blocks[rows.ALPHA], "alpha")
    for less, block in (0.0, rows.EXPECTED), (1.0, rows.LIKELIEST):
        launch(frequencies_job, [alpha], less, blocks[block], cost=2e-9 * len(prior))
    blocks[rows.PROTECTED] = (1 - risk) * blocks[rows.EXCEEDANCE] + risk / len(prior)


def _warn(status: Array, likeliest: Array, method: str) -> None:
    problems = ""
    if count := np.count_nonzero(status == rows.UNCONVERGED):
        remedies = {"gibbs": "; raise {samples}", "ep": "; use {method=exact} or {method=gibbs}"}
        problems += f"{count} of {len(status)} voxels did not converge (see .converged)"
        problems += advice(remedies.get(method, ""))
    if count := np.count_nonzero(np.isnan(likeliest) & (status != rows.NO_DATA)):
        problems += ". " if problems else ""
        problems += f"{count} of {len(status)} voxels have no alpha above 1, so their "
        problems += "likeliest_frequency is NaN"
    if problems:
        warn(problems)


def estimate(problem: Problem) -> Array:
    """The rows that `fastbms.kernels.group.results` describes."""
    run = {"exact": enumerate_counts, "ep": propagate}.get(problem.method, _variational)
    out, families = run(problem), len(problem.groups.names)
    if problem.method == "gibbs":
        _resample(problem, out)
    status, likeliest = out[rows.STATUS], out[rows.HEAD + rows.LIKELIEST * families]
    worst = status.max(initial=0)
    if worst >= rows.UNFINISHED:
        launch(rows.finish_job, [], families, out, cost=3e-7 * families, step=1, count=len(status))
    # With more subjects than families, some alpha is above 1.
    few = problem.evidence.lead[0] <= families or problem.method == "ep"
    if worst or ((few or problem.omit) and np.isnan(likeliest.max(initial=0))):
        _warn(status, likeliest, problem.method)
    return out
