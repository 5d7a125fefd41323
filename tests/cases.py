"""One problem for every public function, to test what all of them promise."""

import dataclasses

import numpy as np

import fastbms as fb

X = np.column_stack([np.ones(24), np.cos(np.arange(24))])
PRIOR = fb.NormalGamma([0, 0], 1, 2, 2)
FAMILY = fb.Family(np.sin(np.arange(24) / [[1], [2], [3]]), values={"period": [1, 2, 3]})
# Each takes a (24, v) array of whole numbers from 1 to 100.
CALLS = {
    "cv_lme": lambda Y: fb.glm.cv_lme(Y, [X, X[:, :1]], folds=3, cov=fb.AR1(0.3)),
    "accuracy": lambda Y: fb.glm.cv_accuracy_complexity(Y, X),
    "family": lambda Y: fb.glm.cv_family(Y, FAMILY, nuisance=X[:, 0]).lme,
    "parameter": lambda Y: fb.evidence(Y, [FAMILY], folds=2).estimates[0].mean["period"],
    "mle": lambda Y: fb.glm.mle(Y, X),
    "t_test": lambda Y: fb.glm.mle(Y, X).t_test([0, 1]),
    "posterior": lambda Y: fb.glm.posterior(Y, X, PRIOR).rate,
    "lme": lambda Y: fb.glm.lme(Y, X, PRIOR),
    "criteria": lambda Y: fb.glm.information_criteria(Y, X),
    "mglm": lambda Y: fb.mglm.cv_lme(Y, X, regions=np.arange(np.shape(Y)[1])[:, None]),
    "poisson": lambda Y: fb.poisson.cv_lme(Y),
    "probabilities": lambda Y: fb.models.posterior_probabilities(Y),
    "families": lambda Y: fb.models.log_family_evidence(Y, np.zeros(24)),
    "average": lambda Y: fb.models.average(Y, Y, prior=Y),
    "exceedance": lambda Y: fb.dirichlet.exceedance(Y),
    "sampling": lambda Y: fb.dirichlet.exceedance_by_sampling(Y, samples=20, rng=0),
    "mean": lambda Y: fb.dirichlet.mean(Y),
    "ffx": lambda Y: fb.group.ffx(np.asanyarray(Y).reshape(8, 3, -1)).probability,
    "rfx": lambda Y: fb.group.rfx(np.asanyarray(Y).reshape(8, 3, -1)).protected_exceedance,
    "exact": lambda Y: fb.group.rfx(np.asanyarray(Y).reshape(8, 3, -1), method="exact").exceedance,
    "ep": lambda Y: fb.group.rfx(np.asanyarray(Y).reshape(8, 3, -1), method="ep").exceedance,
    "groups": lambda Y: (
        fb.group.between_groups(np.asanyarray(Y).reshape(8, 3, -1), [0, 1] * 4).log_bf
    ),
    "conditions": lambda Y: (
        fb.group.between_conditions(np.asanyarray(Y).reshape(4, 2, 3, -1)).alpha
    ),
    "own noise": lambda Y: fb.glm.cv_lme(Y, X, cov=fb.glm.estimate_ar1(Y, X)),
    "own arma": lambda Y: fb.glm.cv_lme(Y, X, cov=fb.glm.estimate_arma11(Y, X)),
    "scores": lambda Y: fb.evidence(Y, [X[:, 1]], folds=2).score,
    "weights": lambda Y: fb.evidence(Y, [X[:, 1]], noise=None).weights[0][0],
    "effect": lambda Y: fb.group.effect_test(Y, adjust=X[:, 1], permutations=19).z,
    "greater": lambda Y: fb.ttest.one_sample(Y, alternative="greater"),
    "gibbs": lambda Y: (
        fb.group.rfx(
            np.asanyarray(Y)[:6, :20].reshape(2, 3, -1), method="gibbs", rng=0, samples=5000
        ).exceedance
    ),
    "jzs": lambda Y: fb.ttest.one_sample(Y, prior="jzs"),
    "ar": lambda Y: fb.ar.select_order(Y, 3).scores,
    "change": lambda Y: fb.correlation.change(X[:, 1], Y, X[::-1, 1], Y),
}


def data(voxels):
    return np.random.default_rng(0).integers(1, 101, (24, voxels)).astype(float)


def numbers(result):
    """A result's arrays, stacked so that voxels are the last axis."""
    if dataclasses.is_dataclass(result):
        result = [value for value in vars(result).values() if isinstance(value, np.ndarray)]
    return np.vstack(result) if isinstance(result, list | tuple) else np.atleast_2d(result)


def everything(Y):
    return np.concatenate([numbers(call(Y)).ravel() for call in CALLS.values()])
