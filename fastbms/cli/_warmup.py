"""``fastbms warmup``."""

import importlib
import pkgutil
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .. import ar, correlation, dirichlet, glm, group, kernels, mglm, models, poisson, ttest
from .._arrays.folds import split
from .._arrays.voxels import Voxels
from .._linear.noise import pooled_ar1
from ..kernels._runtime.queue import Job
from ._progress import counted


def all_jobs() -> set[Job]:
    found = pkgutil.walk_packages(kernels.__path__, f"{kernels.__name__}.")
    modules = [importlib.import_module(module.name) for module in found]
    return {value for own in modules for value in vars(own).values() if isinstance(value, Job)}


def _calls() -> list[Callable[[], Any]]:
    """Small problems that between them reach every serial kernel."""
    Y, X = np.random.default_rng(0).normal(size=(24, 3)), np.ones((24, 1))
    alpha, plan, folds = np.arange(1.0, 4.0), glm.plan(X), np.arange(24) // 12
    calls: list[Callable[[], Any]] = [
        lambda: glm.cv_lme(Y * [1, 1, np.nan], X),
        lambda: glm.cv_accuracy_complexity(Y, X),
        lambda: glm.mle(Y, X).t_test([1]),
        lambda: pooled_ar1(Voxels(Y, "Y"), [X], split(2, 24), X),
        lambda: mglm.cv_lme(Y @ [[1, 1], [0, 1e-6], [0, 0]], X),
        lambda: mglm.lme(Y, X, mglm.posterior(Y, X)),
        lambda: poisson.cv_lme(X),
        lambda: (models.log_family_evidence(alpha, [0, 0, 1]), models.average(alpha, alpha)),
        lambda: (group.ffx(Y), group.rfx(Y).attribution, group.rfx(Y, method="gibbs", rng=0)),
        lambda: (dirichlet.exceedance(alpha), dirichlet.exceedance_by_sampling(alpha, samples=1)),
        lambda: ttest.one_sample(Y),
        lambda: ar.select_order(Y, 2),
        lambda: (correlation.change(X + Y, Y**2, Y, Y**2), correlation.change_matrix(Y, Y)),
        lambda: (kernels.digamma(1.0), kernels.gammainc(1.0, 1.0), kernels.betainc(1.0, 1.0, 0.5)),
        lambda: kernels.multigammaln(1.0, 1),
    ]
    strided = Y[:, 0], Y[:, :2], np.column_stack([alpha, alpha])[:, 0]
    for y, table, shapes in strided, [np.ascontiguousarray(own) for own in strided]:
        calls += [
            partial(kernels.logsumexp, y),
            partial(kernels.glm_cv_lme, y, plan),
            partial(kernels.glm_cv_lme_models, y, plan, np.empty(1)),
            partial(kernels.mglm_cv_lme, table, plan),
            partial(kernels.poisson_cv_lme, y, np.ones(24), folds),
            partial(kernels.log_family_evidence, y, folds, np.empty(2)),
            partial(kernels.dirichlet_exceedance, shapes, np.empty(3)),
            partial(kernels.rfx_alpha, table, np.ones(2), np.empty(2)),
            partial(kernels.ar_select_order, y, np.empty(2)),
            partial(kernels.correlation_change, y, y, y, y),
        ]
    return calls


def _compile_parallel(job: Any) -> None:
    job.parallel.compile(job.serial.signatures[0])


def run(options: Namespace) -> None:
    began = time.perf_counter()
    steps = _calls() + [partial(_compile_parallel, job) for job in all_jobs()]
    for step in counted("compiling", len(steps), options.quiet):
        steps[step]()
    probe: Any = kernels.digamma
    if probe.stats.cache_path is None:
        raise OSError("no folder is writable, so nothing was cached; set NUMBA_CACHE_DIR to one")
    if not options.quiet:
        print(f"All kernels are cached ({time.perf_counter() - began:.0f} s).")
