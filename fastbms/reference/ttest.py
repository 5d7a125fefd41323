"""Bayesian t-tests: Penny (2013), and Rouder et al. (2009) for the default priors."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, stats

from . import glm
from ._shared import Array, floats


def _given_variance(t: Any, df: int, size: float, g: Any, sign: int) -> Array:
    """The log Bayes factor for an effect size of N(0, g), cut to one ``sign`` unless that is 0."""
    ratio = np.log1p(t**2 / (df * (1 + size * g))) - np.log1p(t**2 / df)
    shrunk = t * np.sqrt(size * g * (df + 1) / (df * (1 + size * g) + t**2))
    side = np.log(2) + stats.t.logcdf(sign * shrunk, df + 1) if sign else 0.0
    return -np.log1p(size * g) / 2 - (df + 1) / 2 * ratio + side


def _jzs(t: float, df: int, size: float, scale: float, sign: int) -> float:
    """Return the log Bayes factor under the Cauchy prior, by integrating over log g."""
    if not np.isfinite(t):
        return np.nan

    def log_integrand(log_g: Any) -> Array:
        log_prior = np.log(scale / np.sqrt(2 * np.pi)) - log_g / 2 - scale**2 / 2 * np.exp(-log_g)
        return _given_variance(t, df, size, np.exp(log_g), sign) + log_prior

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


def _t_prior(Y: Array, effect: Array, none: Array, prior: Any, sign: int) -> Array:
    """Return the log Bayes factor of design ``effect`` against ``none``, under Penny's prior."""

    def normal_gamma(X: Array) -> SimpleNamespace:
        p = X.shape[1]
        return SimpleNamespace(
            mean=np.zeros(p), precision=prior.B0 * np.eye(p), shape=prior.c0, rate=1 / prior.b0
        )

    log_bf = glm.lme(Y, effect, normal_gamma(effect)) - glm.lme(Y, none, normal_gamma(none))
    after = glm.posterior(Y, effect, normal_gamma(effect))
    c = np.array([1.0, -1.0])[: effect.shape[1]]
    scale = np.sqrt(c @ np.linalg.solve(after.precision, c) * after.rate / after.shape)
    shrunk = np.tensordot(c, after.mean, 1) / scale
    return log_bf + (np.log(2) + stats.t.logcdf(sign * shrunk, 2 * after.shape) if sign else 0.0)


def _test(
    samples: list[Array], prior: Any, scale: Any, alternative: str, *, omit: bool
) -> SimpleNamespace:
    if omit:
        shape, each = samples[0].shape[1:], []
        for voxel in np.ndindex(shape):
            series = [sample[(slice(None), *voxel)] for sample in samples]
            present = [y[~np.isnan(y)] for y in series]
            each.append(vars(_test(present, prior, scale, alternative, omit=False)))
        fields = {key: np.reshape([result[key] for result in each], shape)[()] for key in each[0]}
        return SimpleNamespace(**fields)
    sizes, Y = [len(sample) for sample in samples], np.concatenate(samples)
    effect, none = np.repeat(np.eye(len(sizes)), sizes, axis=0), np.ones((len(Y), len(sizes) - 1))
    if len(samples) == 1:
        classical = stats.ttest_1samp(Y, 0.0, alternative=alternative)
    else:
        classical = stats.ttest_ind(*samples, alternative=alternative)
    t, df, size = classical.statistic, len(Y) - len(sizes), 1 / sum(1 / n for n in sizes)
    sign = {"two-sided": 0, "greater": 1, "less": -1}[alternative]
    if prior == "unit-information":
        log_bf = _given_variance(t, df, size, 1.0, sign)
    elif prior == "jzs":
        log_bf = np.vectorize(_jzs)(t, df, size, np.sqrt(0.5) if scale is None else scale, sign)[()]
    else:
        log_bf = _t_prior(Y, effect, none, prior, sign)
    return SimpleNamespace(log_bf=log_bf, t=t, p=classical.pvalue, df=df)


def one_sample(
    Y: ArrayLike,
    *,
    prior: object = "unit-information",
    scale: float | None = None,
    alternative: str = "two-sided",
    nan_policy: str = "propagate",
) -> SimpleNamespace:
    return _test([floats(Y)], prior, scale, alternative, omit=nan_policy == "omit")


def paired(
    A: ArrayLike,
    B: ArrayLike,
    *,
    prior: object = "unit-information",
    scale: float | None = None,
    alternative: str = "two-sided",
    nan_policy: str = "propagate",
) -> SimpleNamespace:
    return _test([floats(A) - floats(B)], prior, scale, alternative, omit=nan_policy == "omit")


def two_sample(
    A: ArrayLike,
    B: ArrayLike,
    *,
    prior: object = "unit-information",
    scale: float | None = None,
    alternative: str = "two-sided",
    nan_policy: str = "propagate",
) -> SimpleNamespace:
    return _test([floats(A), floats(B)], prior, scale, alternative, omit=nan_policy == "omit")
