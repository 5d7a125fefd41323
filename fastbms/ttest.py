"""Bayesian t-tests beside the classical ones (Penny, 2013; Rouder et al., 2009)."""

from __future__ import annotations

from dataclasses import astuple, dataclass, fields
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ._arrays.checks import Array, NanPolicy, choice, first_index, floats, positive
from ._arrays.display import Result
from ._arrays.labels import is_frame, paired_by_label
from ._arrays.launch import launch, warn_nan
from ._arrays.voxels import Voxels, by_position
from .kernels import ttest as kernels
from .kernels.ttest import one_sided_job

__all__ = ["BayesianTTest", "TPrior", "one_sample", "paired", "two_sample"]

_SIGNS = {"two-sided": 0.0, "greater": 1.0, "less": -1.0}
_SLAB_ENTRIES = 1 << 19


@dataclass(frozen=True)
class TPrior:
    """The T-prior of Penny (2013), with zero means. It is in the data's units.

    The noise precision has the scale ``b0`` and the shape ``c0``, and each mean has
    ``B0`` times that precision.

    See Also
    --------
    one_sample, fastbms.NormalGamma

    References
    ----------
    Penny (2013), *Bayesian general linear models with T-priors*, eq. 3.

    Examples
    --------
    >>> import fastbms as fb
    >>> fb.ttest.TPrior()
    TPrior(b0=10.0, c0=0.1, B0=1.0)
    """

    b0: float = 10
    c0: float = 0.1
    B0: float = 1

    def __post_init__(self) -> None:
        for field in fields(self):
            vars(self)[field.name] = positive(getattr(self, field.name), field.name)


Alternative: TypeAlias = Literal["two-sided", "greater", "less"]
EffectPrior: TypeAlias = Literal["unit-information", "jzs"] | TPrior


@dataclass(frozen=True, repr=False, eq=False)
class BayesianTTest(Result):
    """The log Bayes factor for the alternative against no effect, t, and its p.

    Under ``nan_policy="omit"``, ``df`` has the voxels' shape.
    """

    log_bf: Array
    t: Array
    p: Array
    df: int | Array


def _prior(prior: EffectPrior, scale: float | None) -> tuple[int, Array]:
    if isinstance(prior, str) and prior == "jzs":
        scale = np.sqrt(0.5) if scale is None else positive(scale, "scale")
        if not 1e-10 <= scale <= 1e10:
            raise ValueError(f"scale must lie between 1e-10 and 1e10; got {scale}")
        return kernels.JZS, np.array([scale])
    if scale is not None:
        raise ValueError(f'scale belongs to prior="jzs"; got prior={prior!r}')
    if isinstance(prior, TPrior):
        return kernels.T_PRIOR, np.array(astuple(prior))
    if isinstance(prior, str) and prior == "unit-information":
        return kernels.UNIT_INFORMATION, np.zeros(0)
    raise ValueError(f'prior must be "unit-information", "jzs" or a TPrior; got {prior!r}')


class _Question(NamedTuple):
    independent: bool
    kind: int
    prior: Array
    sign: float


def _run(samples: list[Voxels], question: _Question) -> Array:
    first, second, (independent, kind, prior, sign) = samples[0], samples[-1], question
    n1, n2, out = first.rows, second.rows if independent else 0, first.empty(kernels.ROWS)
    arguments = n1, n2, len(samples) == 2 and not independent, kind, prior, out
    launch(kernels.test_job, [first, second], *arguments, cost=4e-7 + 1e-9 * (n1 + n2))
    if sign:
        cost = 1e-5 if kind == kernels.JZS else 2e-7
        launch(
            one_sided_job, [], sign, n1, n2, kind, prior, out, cost=cost, step=1, count=first.count
        )
    return out


def _omit(samples: list[Voxels], question: _Question, out: Array, df: Array) -> None:
    """Test the voxels with missing values again, together where their counts are the same."""
    failed = np.flatnonzero(np.isnan(out[kernels.T]))
    size = max(1, _SLAB_ENTRIES // sum(sample.rows for sample in samples))
    for voxels in (failed[start : start + size] for start in range(0, len(failed), size)):
        values = [sample.take(voxels) for sample in samples]
        missing = [np.isnan(sample) for sample in values]
        if not question.independent:
            missing = [missing[0] | missing[-1]] * len(values)
        pairs = zip(values, missing, strict=True)
        values = [
            np.take_along_axis(sample, gaps.argsort(axis=0, kind="stable"), 0)
            for sample, gaps in pairs
        ]
        counts, which = np.unique(
            [(~gaps).sum(axis=0) for gaps in missing], axis=1, return_inverse=True
        )
        for at, sizes in enumerate(counts.T):
            alike = which.ravel() == at
            df[voxels[alike]] = max(0, sizes.sum() - 2 if question.independent else sizes[0] - 1)
            if sizes.min() > 0 and df[voxels[alike][0]] > 0:
                sized = zip(values, sizes, strict=True)
                kept = [Voxels(sample[:n, alike], "Y") for sample, n in sized]
                out[:, voxels[alike]] = _run(kept, question)


def _test(
    samples: list[Voxels],
    prior: tuple[int, Array],
    alternative: Alternative,
    nan_policy: NanPolicy,
    *,
    independent: bool = False,
) -> BayesianTTest:
    first, second = samples[0], samples[-1]
    question = _Question(independent, *prior, _SIGNS[choice(alternative, "alternative", _SIGNS)])
    choice(nan_policy, "nan_policy", ("propagate", "omit", "raise"))
    if first.shape != second.shape or (not independent and first.rows != second.rows):
        raise ValueError(
            f"A and B must have the same {'voxel axes' if independent else 'shape'}; "
            f"got shapes {first.data.shape} and {second.data.shape}"
        )
    n = first.rows + (second.rows if independent else 0)
    if (df := n - 1 - independent) < 1:
        raise ValueError(f"a t-test needs at least {2 + independent} observations; got {n}")
    for sample in samples if nan_policy == "raise" else ():
        if (missing := np.isnan(floats(sample.data, sample.name))).any():
            raise ValueError(
                f'{sample.name} has NaN at index {first_index(missing)}, and nan_policy is "raise"'
            )
    out = _run(samples, question)
    if nan_policy == "omit":
        _omit(samples, question, out, each := np.full(first.count, df))
    warn_nan(out[kernels.LOG_BF], samples, "constant, or too large or small to square")
    log_bf, t, p, _ = first.shaped(out, kernels.ROWS)
    return BayesianTTest(log_bf, t, p, first.shaped(each) if nan_policy == "omit" else df)


def one_sample(
    Y: ArrayLike,
    *,
    prior: EffectPrior = "unit-information",
    scale: float | None = None,
    alternative: Alternative = "two-sided",
    nan_policy: NanPolicy = "propagate",
) -> BayesianTTest:
    """Bayesian t-test of whether each voxel's mean differs from 0.

    Parameters
    ----------
    Y : array_like, shape (n, v) or (n,)
    prior : {"unit-information", "jzs"} or TPrior
        The effect size is N(0, 1) or Cauchy, with Jeffreys' prior on the variance; or
        the models are those of Penny (2013).
    scale : float, optional
        The Cauchy scale of ``"jzs"``; ``sqrt(2) / 2`` by default.
    alternative : {"two-sided", "greater", "less"}
        The sign that the effect is expected to have. The prior is cut at 0 to match, and
        ``p`` is one-sided.
    nan_policy : {"propagate", "omit", "raise"}
        An observation or pair with NaN makes its voxel NaN, is dropped there, or is an error.

    Returns
    -------
    BayesianTTest

    See Also
    --------
    paired, two_sample

    References
    ----------
    Rouder et al. (2009), Psychonomic Bulletin & Review 16, 225-237.

    Penny (2013), *Bayesian general linear models with T-priors*.

    Examples
    --------
    >>> import fastbms as fb
    >>> result = fb.ttest.one_sample([1.2, 0.4, 2.1, 1.5, 0.9], prior="jzs")
    >>> round(float(result.t), 2), bool(result.log_bf > 1)
    (4.28, True)
    """
    return _test([by_position(Y, "Y", "subjects")], _prior(prior, scale), alternative, nan_policy)


def paired(
    A: ArrayLike,
    B: ArrayLike,
    *,
    prior: EffectPrior = "unit-information",
    scale: float | None = None,
    alternative: Alternative = "two-sided",
    nan_policy: NanPolicy = "propagate",
) -> BayesianTTest:
    """Bayesian t-test of paired samples: `one_sample` of ``A - B``, which have one shape.

    Two Series or DataFrames that share their labels are paired by label.

    Returns
    -------
    BayesianTTest

    See Also
    --------
    one_sample, two_sample

    Examples
    --------
    >>> import fastbms as fb
    >>> round(float(fb.ttest.paired([3, 5, 4], [1, 2, 3]).t), 3)
    3.464
    """
    B = paired_by_label(A, B)
    samples = [by_position(A, "A", "subjects"), by_position(B, "B", "subjects")]
    return _test(samples, _prior(prior, scale), alternative, nan_policy)


def two_sample(
    A: ArrayLike,
    B: ArrayLike,
    *,
    prior: EffectPrior = "unit-information",
    scale: float | None = None,
    alternative: Alternative = "two-sided",
    nan_policy: NanPolicy = "propagate",
) -> BayesianTTest:
    """Bayesian t-test of two groups of equal variance; t is for ``A - B``.

    Parameters
    ----------
    A, B : array_like, shapes (n1, v) and (n2, v)
    prior, scale, alternative, nan_policy
        As for `one_sample`. The first two priors are flat on the common mean.

    Returns
    -------
    BayesianTTest

    See Also
    --------
    one_sample, paired

    References
    ----------
    Rouder et al. (2009), Psychonomic Bulletin & Review 16, 225-237.

    Penny (2013), *Bayesian general linear models with T-priors*.

    Examples
    --------
    >>> import fastbms as fb
    >>> round(float(fb.ttest.two_sample([3, 5, 4], [1, 2, 3, 2]).t), 3)
    2.928
    """
    if is_frame(A) and is_frame(B):
        B = paired_by_label(A, B, axes=[1])
    samples = [by_position(A, "A", "subjects"), by_position(B, "B", "subjects")]
    return _test(samples, _prior(prior, scale), alternative, nan_policy, independent=True)
