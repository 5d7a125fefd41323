"""Bayesian t-tests beside the classical ones (Penny, 2013; Rouder et al., 2009)."""

from dataclasses import astuple, dataclass, fields
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ._arrays.checks import Array, positive
from ._arrays.labelled import is_frame, paired_by_label
from ._arrays.launch import launch
from ._arrays.report import Result, warn_nan
from ._arrays.voxels import Voxels
from .kernels import ttest as kernels

__all__ = ["BayesianTTest", "TPrior", "one_sample", "paired", "two_sample"]


@dataclass(frozen=True)
class TPrior:
    """The prior of Penny (2013), eq. 3, with zero means. It is in the data's units.

    The noise precision has the scale ``b0`` and the shape ``c0``, and each mean has
    ``B0`` times that precision.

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


EffectPrior: TypeAlias = Literal["unit-information", "jzs"] | TPrior


@dataclass(frozen=True, repr=False, eq=False)
class BayesianTTest(Result):
    """The log Bayes factor for an effect against none, t, and its two-sided p."""

    log_bf: Array
    t: Array
    p: Array
    df: int


def _prior(prior: Any, scale: Any) -> tuple[int, Array]:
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


def _test(samples: list[Voxels], independent: bool, prior: Any, scale: Any) -> BayesianTTest:
    first, second = samples[0], samples[-1]
    if first.shape != second.shape or (not independent and first.rows != second.rows):
        raise ValueError(
            f"A and B must have the same {'voxel axes' if independent else 'shape'}; "
            f"got shapes {first.data.shape} and {second.data.shape}"
        )
    n1, n2 = first.rows, second.rows if independent else 0
    df = n1 + n2 - 1 - independent
    if df < 1:
        raise ValueError(f"a t-test needs at least {2 + independent} observations; got {n1 + n2}")
    out, is_paired = first.empty(3), len(samples) == 2 and not independent
    arguments = n1, n2, is_paired, *_prior(prior, scale), out
    launch(kernels.test_job, [first, second], *arguments, cost=4e-7 + 1e-9 * (n1 + n2))
    warn_nan(out[kernels.LOG_BF], samples, "constant, or too large or small to square")
    log_bf, t, p = first.shaped(out, 3)
    return BayesianTTest(log_bf, t, p, df)


def one_sample(
    Y: ArrayLike, *, prior: EffectPrior = "unit-information", scale: float | None = None
) -> BayesianTTest:
    """Test whether each voxel's mean differs from 0.

    Parameters
    ----------
    Y : array_like, shape (n, v) or (n,)
    prior : {"unit-information", "jzs"} or TPrior
        The effect size is N(0, 1) or Cauchy, with Jeffreys' prior on the variance; or
        the models are those of Penny (2013).
    scale : float, optional
        The Cauchy scale of ``"jzs"``; ``sqrt(2) / 2`` by default.

    Examples
    --------
    >>> import fastbms as fb
    >>> result = fb.ttest.one_sample([1.2, 0.4, 2.1, 1.5, 0.9], prior="jzs")
    >>> round(float(result.t), 2), bool(result.log_bf > 1)
    (4.28, True)
    """
    return _test([Voxels(Y, "Y")], False, prior, scale)


def paired(
    A: ArrayLike,
    B: ArrayLike,
    *,
    prior: EffectPrior = "unit-information",
    scale: float | None = None,
) -> BayesianTTest:
    """`one_sample` of ``A - B``, which have the same shape.

    Two Series or DataFrames that share their labels are paired by label.

    Examples
    --------
    >>> import fastbms as fb
    >>> round(float(fb.ttest.paired([3, 5, 4], [1, 2, 3]).t), 3)
    3.464
    """
    B = paired_by_label(A, B)
    return _test([Voxels(A, "A"), Voxels(B, "B")], False, prior, scale)


def two_sample(
    A: ArrayLike,
    B: ArrayLike,
    *,
    prior: EffectPrior = "unit-information",
    scale: float | None = None,
) -> BayesianTTest:
    """Test whether two groups of equal variance differ in mean; t is for ``A - B``.

    Parameters
    ----------
    A, B : array_like, shapes (n1, v) and (n2, v)
    prior, scale
        As for `one_sample`. The first two priors are flat on the common mean.

    Examples
    --------
    >>> import fastbms as fb
    >>> round(float(fb.ttest.two_sample([3, 5, 4], [1, 2, 3, 2]).t), 3)
    2.928
    """
    if is_frame(A) and is_frame(B):
        B = paired_by_label(A, B, axes=[1])
    return _test([Voxels(A, "A"), Voxels(B, "B")], True, prior, scale)
