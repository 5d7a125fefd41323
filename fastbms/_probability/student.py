"""Student's t in each voxel: probabilities, intervals and decisions (Penny, 2013)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._arrays.checks import Array, floats, number, positive
from .._arrays.display import Result
from .._arrays.launch import launch
from ..kernels.special import survival_job


def f_p_value(f: Array, first_df: float, second_df: float) -> Array:
    """Return ``P(F > f)``, which for ``f = t**2`` is the two-sided p-value of t."""
    values = np.array(f, np.float64, order="C")
    degrees = float(first_df), float(second_df)
    launch(survival_job, [], *degrees, values.reshape(-1), cost=2e-7, step=1, count=values.size)
    return values[()]


@dataclass(frozen=True, repr=False, eq=False)
class StudentT(Result):
    """The distribution of a contrast, from `NormalGamma.contrast`.

    Arguments of the methods broadcast against ``loc`` and ``scale``, which have the
    voxel axes.

    See Also
    --------
    NormalGamma, fastbms.glm.posterior

    References
    ----------
    Penny (2013), *Bayesian general linear models with T-priors*, eqs. 11 and 12.

    Examples
    --------
    >>> import fastbms as fb
    >>> effect = fb.NormalGamma(mean=[1.0], precision=[[4.0]], shape=5, rate=5).contrast([1])
    >>> round(float(effect.prob_greater(0)), 3), round(float(effect.bayes_estimate()), 3)
    (0.963, 0.094)
    """

    loc: Array
    scale: Array
    df: float

    def _standardise(self, value: ArrayLike, name: str) -> Array:
        points = floats(value, name)
        try:
            return (points - self.loc) / self.scale
        except ValueError:
            raise ValueError(
                f"{name} has shape {points.shape}, which does not broadcast against the "
                f"voxels' {np.shape(self.loc)}"
            ) from None

    def _density(self, z: Array) -> Array:
        peak = special.poch(self.df / 2, 0.5) / np.sqrt(self.df * np.pi)
        return peak * np.exp(-(self.df + 1) / 2 * np.log1p(z * z / self.df))

    def _upper_tail(self, z: Array) -> Array:
        half = f_p_value(z * z, 1, self.df) / 2
        return np.where(z > 0, half, 1 - half)[()]

    def pdf(self, x: ArrayLike) -> Array:
        """The density at ``x``."""
        return self._density(self._standardise(x, "x")) / self.scale

    def prob_greater(self, threshold: ArrayLike = 0.0) -> Array:
        """The probability of exceeding ``threshold``: a posterior probability map."""
        return self._upper_tail(self._standardise(threshold, "threshold"))

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The ends of the central interval that holds the probability ``level``."""
        if not 0 < number(level, "level") < 1:
            raise ValueError(f"level must lie strictly between 0 and 1; got {level}")
        radius = -special.stdtrit(self.df, (1 - level) / 2) * self.scale
        return self.loc - radius, self.loc + radius

    def bayes_estimate(self, under: float = 1, over: float = 19) -> Array:
        """The estimate of least `expected_loss`: the ``under / (under + over)`` quantile."""
        under, over = positive(under, "under"), positive(over, "over")
        lower = special.stdtrit(self.df, min(under, over) / (under + over))
        return self.loc + (lower if under < over else -lower) * self.scale

    def expected_loss(self, estimate: ArrayLike, under: float = 1, over: float = 19) -> Array:
        """The posterior expected loss of eqs. 15 and 17; infinite if ``df <= 1``.

        Each unit by which ``estimate`` is too low costs ``under``, and each by which it
        is too high costs ``over``.
        """
        under, over = positive(under, "under"), positive(over, "over")
        z = self._standardise(estimate, "estimate")
        if self.df <= 1:
            return 0 * z + np.inf
        far = np.abs(z)
        beyond = (self.df + z * z) / (self.df - 1) * self._density(z) - far * self._upper_tail(far)
        return self.scale * ((under + over) * beyond + np.where(z > 0, over, under) * far)
