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
from ._arrays.process import isolated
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


def _checked_prior(prior: EffectPrior, scale: float | None) -> tuple[int, Array]:
    """Check the prior, and return the kernels' code for its kind, and its parameters."""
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


class _TestOptions(NamedTuple):
    """A t-test's options, as the kernels take them."""

    independent: bool  # whether two samples are groups, and not pairs
    prior_kind: int
    prior_parameters: Array
    sign: float  # of a one-sided alternative, or else 0


def _run_kernels(samples: list[Voxels], options: _TestOptions) -> Array:
    """Test one sample or two, and return the kernels' rows of results."""
    first, second = samples[0], samples[-1]
    n1 = first.rows
    n2 = second.rows if options.independent else 0
    is_paired = len(samples) == 2 and not options.independent
    prior = options.prior_kind, options.prior_parameters
    out = first.empty(kernels.ROWS)
    cost = 4e-7 + 1e-9 * (n1 + n2)
    launch(kernels.test_job, [first, second], n1, n2, is_paired, *prior, out, cost=cost)
    if options.sign:  # the one-sided results are made from the two-sided ones
        cost = 1e-5 if options.prior_kind == kernels.JZS else 2e-7
        arguments = options.sign, n1, n2, *prior, out
        launch(one_sided_job, [], *arguments, cost=cost, step=1, count=first.count)
    return out


def _retest_without_nan(
    samples: list[Voxels], options: _TestOptions, out: Array, df: Array
) -> None:
    """Test the voxels with missing values again without those, and update ``out`` and ``df``.

    Voxels that are left with the same numbers of observations are tested together.
    """
    failed = np.flatnonzero(np.isnan(out[kernels.T]))
    slab = max(1, _SLAB_ENTRIES // sum(sample.rows for sample in samples))
    for start in range(0, len(failed), slab):
        voxels = failed[start : start + slab]
        values = [sample.take(voxels) for sample in samples]
        missing = [np.isnan(sample) for sample in values]
        if not options.independent:  # a pair needs both of its values
            missing = [missing[0] | missing[-1]] * len(values)
        present_first = [
            np.take_along_axis(sample, is_missing.argsort(axis=0, kind="stable"), 0)
            for sample, is_missing in zip(values, missing, strict=True)
        ]
        counts = [(~is_missing).sum(axis=0) for is_missing in missing]
        distinct_counts, batch_of = np.unique(counts, axis=1, return_inverse=True)
        for batch, sizes in enumerate(distinct_counts.T):
            in_batch = batch_of.ravel() == batch
            batch_df = max(0, sizes.sum() - 2 if options.independent else sizes[0] - 1)
            df[voxels[in_batch]] = batch_df
            if sizes.min() > 0 and batch_df > 0:
                complete = [
                    Voxels(sample[:size, in_batch], "Y")
                    for sample, size in zip(present_first, sizes, strict=True)
                ]
                out[:, voxels[in_batch]] = _run_kernels(complete, options)


def _test(
    samples: list[Voxels],
    prior: EffectPrior,
    scale: float | None,
    alternative: Alternative,
    nan_policy: NanPolicy,
    *,
    independent: bool = False,
) -> BayesianTTest:
    """Check the options, and test one sample, two paired ones, or two ``independent`` ones."""
    prior_kind, prior_parameters = _checked_prior(prior, scale)
    sign = _SIGNS[choice(alternative, "alternative", _SIGNS)]
    options = _TestOptions(independent, prior_kind, prior_parameters, sign)
    choice(nan_policy, "nan_policy", ("propagate", "omit", "raise"))
    first, second = samples[0], samples[-1]
    if first.shape != second.shape or (not independent and first.rows != second.rows):
        raise ValueError(
            f"A and B must have the same {'voxel axes' if independent else 'shape'}; "
            f"got shapes {first.data.shape} and {second.data.shape}"
        )
    n = first.rows + second.rows if independent else first.rows
    means = 2 if independent else 1
    if n <= means:
        raise ValueError(f"a t-test needs at least {means + 1} observations; got {n}")
    if nan_policy == "raise":
        for sample in samples:
            missing = np.isnan(floats(sample.data, sample.name))
            if missing.any():
                place = first_index(missing)
                raise ValueError(
                    f'{sample.name} has NaN at index {place}, and nan_policy is "raise"'
                )
    out = _run_kernels(samples, options)
    df: int | Array = n - means
    if nan_policy == "omit":
        df_by_voxel = np.full(first.count, df)
        _retest_without_nan(samples, options, out, df_by_voxel)
        df = first.shaped(df_by_voxel)
    warn_nan(out[kernels.LOG_BF], samples, "constant, or too large or small to square")
    log_bf, t, p, _ = first.shaped(out, kernels.ROWS)
    return BayesianTTest(log_bf, t, p, df)


@isolated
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
    return _test([by_position(Y, "Y", "subjects")], prior, scale, alternative, nan_policy)


@isolated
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
    return _test(samples, prior, scale, alternative, nan_policy)


@isolated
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
    return _test(samples, prior, scale, alternative, nan_policy, independent=True)
