"""Small problems that between them reach every kernel, for ``fastbms warmup``.

Each function is a group of calls that one process compiles. Their results are of no interest.
"""

import sys

import numpy as np

from .. import (
    Family,
    ar,
    compare,
    correlation,
    dirichlet,
    evidence,
    glm,
    group,
    kernels,
    mglm,
    models,
    planning,
    poisson,
    ttest,
)
from .._arrays.launch import touch_pages
from .._arrays.smoothing import smooth
from .._linear.designs import MANY_DESIGNS
from ..kernels._runtime.threads import compile_loops

Y = np.random.default_rng(0).normal(size=(24, 3))
X = np.ones((24, 1))
ALPHA = np.arange(1.0, 4.0)
FOLDS = np.arange(24) // 12
# On the plain route, public kernels compile anew for each layout: strided, and contiguous.
SERIES = Y[:, 0], Y[:, 0].copy()
TABLES = Y[:, :2], Y[:, :2].copy()


def linear() -> None:
    glm.cv_lme(Y * [1, 1, np.nan], X)
    glm.cv_lme(Y, [X] * MANY_DESIGNS)
    glm.cv_family(Y, Family([Y[::-1, 0], Y[::-1]]))
    glm.mle(Y, X).t_test([1])
    glm.cv_lme(Y, X, cov=glm.estimate_arma11(Y, X))
    glm.cv_accuracy_complexity(Y, X, cov=glm.estimate_ar1(Y, X))
    for y in SERIES:
        kernels.glm_cv_lme(y, glm.plan(X))
        kernels.glm_cv_lme_models(y, glm.plan(X), np.empty(1))
    kernels.glm_cv_lme_block(TABLES[0], glm.plan([X, X]), np.empty((2, 4))[:, :2])
    kernels.glm_cv_lme_block(TABLES[1], glm.plan([X, X]), np.empty((2, 2)))


def multivariate() -> None:
    mglm.cv_lme(Y @ [[1, 1], [0, 1e-6], [0, 0]], X)
    mglm.lme(Y, X, mglm.posterior(Y, X))
    for table in TABLES:
        kernels.mglm_cv_lme(table, glm.plan(X))
    kernels.glm_cv_lme_design(*SERIES, glm.plan(X))


def selection() -> None:
    _ = group.rfx(Y).attribution  # computed when it is first read
    group.rfx(Y, method="gibbs", rng=0)
    dirichlet.exceedance(ALPHA)
    dirichlet.exceedance_by_sampling(ALPHA, samples=1)
    for alpha, table in zip((ALPHA.repeat(2)[::2], ALPHA), TABLES, strict=True):
        kernels.dirichlet_exceedance(alpha, np.empty(3))
        kernels.rfx_alpha(table, np.ones(2), np.empty(2))
    result = group.rfx(Y[:4], method="exact")
    _ = result.attribution
    result.interval()
    group.rfx(Y[:4], method="ep")
    group.between_conditions(Y.reshape(12, 2, 3))
    # A block's results usually go to a part of a larger array.
    view = Y.reshape(12, 2, 3)[..., :2]
    for lme, out in (view, np.empty((2, 4))[:, :2]), (view.copy(), np.empty((2, 2))):
        kernels.rfx_block(lme, np.ones(2), out, out)
    kernels.rfx_posterior_block(view, 1.0, *np.empty((3, 2, 4))[..., :2])


def series() -> None:
    ttest.one_sample(Y, alternative="less")
    group.cluster_test(Y + np.array([9, 0, 0]), permutations=20)
    group.covariate_test(Y, Y[:, 0], permutations=20)
    nested = [Y[:, :1], Y[:, :2]]
    subjects = [evidence(Y[:, 2] + size * Y[:, 0], nested, noise=None) for size in range(1, 9)]
    compare(subjects, permutations=20)
    _ = subjects[0].weights[1]
    ar.select_order(Y, 2)
    smooth(Y, np.eye(3, dtype=int), ALPHA, ALPHA > 0, np.empty_like(Y))
    correlation.change(X + Y, Y**2, Y, Y**2)
    correlation.change_matrix(Y, Y)
    kernels.digamma(1.0)
    kernels.gammainc(1.0, 1.0)
    kernels.betainc(1.0, 1.0, 0.5)
    for y in SERIES:
        kernels.ar_select_order(y, np.empty(2))
        kernels.correlation_change(y, y, y, y)


def counts() -> None:
    poisson.cv_lme(X)
    models.log_family_evidence(ALPHA, [0, 0, 1])
    models.average(ALPHA, ALPHA)
    group.ffx(Y)
    planning.power(3, 2, simulations=200)
    touch_pages(np.empty(1 << 21))
    for y in SERIES:
        kernels.logsumexp(y)
        kernels.poisson_cv_lme(y, np.ones(24), FOLDS)
        kernels.log_family_evidence(y, FOLDS, np.empty(2))


def compile_group(name: str) -> None:
    if kernels.digamma.stats.cache_path is None:  # type: ignore[attr-defined]
        sys.exit("no folder is writable, so nothing can be cached; set NUMBA_CACHE_DIR to one")
    globals()[name]()
    compile_loops()
