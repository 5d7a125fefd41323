"""Bayesian t-tests: Penny (2013), and Rouder et al. (2009) for the default priors."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import integrate, stats

from . import glm
from ._shared import Array, floats


def _given_variance(t: Any, df: int, size: float, g: Any) -> Array:
    """The log Bayes factor for an effect size of N(0, g)."""
    ratio = np.log1p(t**2 / (df * (1 + size * g))) - np.log1p(t**2 / df)
    return -np.log1p(size * g) / 2 - (df + 1) / 2 * ratio


def _jzs(t: float, df: int, size: float, scale: float) -> float:
    if not np.isfinite(t):
        return np.nan

    def log_integrand(log_g: Any) -> Array:
        log_prior = np.log(scale / np.sqrt(2 * np.pi)) - log_g / 2 - scale**2 / 2 * np.exp(-log_g)
        return _given_variance(t, df, size, np.exp(log_g)) + log_prior

    grid = np.arange(2 * np.log(scale) - 5, 120)
    heights = log_integrand(grid)
    area = integrate.quad(
        lambda log_g: np.exp(log_integrand(log_g) - heights.max()),
        grid[0],
        grid[-1],
        points=grid[heights.argmax()] + np.array([-3, 0, 3, 15]),
        epsabs=0,
        epsrel=1e-10,
    )[0]
    return heights.max() + np.log(area)


def _t_prior_evidence(Y: Array, X: Array, prior: Any) -> Array:
    p = X.shape[1]
    normal_gamma = SimpleNamespace(
        mean=np.zeros(p), precision=prior.B0 * np.eye(p), shape=prior.c0, rate=1 / prior.b0
    )
    return glm.lme(Y, X, normal_gamma)


def _test(
    classical: Any, Y: Array, effect: Array, none: Array, size: float, prior: Any, scale: Any
) -> SimpleNamespace:
    t, df = classical.statistic, len(Y) - effect.shape[1]
    if prior == "unit-information":
        log_bf = _given_variance(t, df, size, 1.0)
    elif prior == "jzs":
        log_bf = np.vectorize(_jzs)(t, df, size, np.sqrt(0.5) if scale is None else scale)[()]
    else:
        log_bf = _t_prior_evidence(Y, effect, prior) - _t_prior_evidence(Y, none, prior)
    return SimpleNamespace(log_bf=log_bf, t=t, p=classical.pvalue, df=df)


def one_sample(Y: Any, *, prior: Any = "unit-information", scale: Any = None) -> SimpleNamespace:
    Y = floats(Y)
    ones = np.ones((len(Y), 1))
    return _test(stats.ttest_1samp(Y, 0.0), Y, ones, ones[:, :0], len(Y), prior, scale)


def paired(
    A: Any, B: Any, *, prior: Any = "unit-information", scale: Any = None
) -> SimpleNamespace:
    return one_sample(floats(A) - floats(B), prior=prior, scale=scale)


def two_sample(
    A: Any, B: Any, *, prior: Any = "unit-information", scale: Any = None
) -> SimpleNamespace:
    A, B = floats(A), floats(B)
    groups = np.repeat(np.eye(2), [len(A), len(B)], axis=0)
    size, common = len(A) * len(B) / len(groups), np.ones((len(groups), 1))
    return _test(stats.ttest_ind(A, B), np.concatenate([A, B]), groups, common, size, prior, scale)
