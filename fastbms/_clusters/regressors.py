"""The design of a regression over subjects: what is adjusted for, and then any covariate."""

import math
from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .limits import FEWEST_RELATED

# A regressor of which the others leave less than this share adds nothing to them.
_REDUNDANT = 1e-6
# In simulations with very unequal spreads, this power of the leverage keeps the error near 5 %.
_MOST_POWER = 2 / 3


class Regressors(NamedTuple):
    design: Array  # (regressors, subjects), centred and orthonormal
    adjusted: int  # the first regressors; any other is the covariate
    unit: float  # the length of what they leave of the covariate, or 1 without one

    @property
    def has_covariate(self) -> bool:
        return self.adjusted < len(self.design)

    @property
    def fewest_subjects(self) -> int:
        """For a voxel to be tested."""
        if self.has_covariate:
            return FEWEST_RELATED + self.adjusted
        return self.adjusted + 2 if self.adjusted else 1


def _new_direction(values: Array, known: list[Array]) -> tuple[Array, float] | None:
    """What a constant and the known directions leave: as a unit vector, and its length."""
    if values.min() == values.max():
        return None
    size = np.abs(values).max()  # so that any units can be squared
    rest = values / size
    rest -= rest.mean()
    whole = np.linalg.norm(rest)
    for direction in known * 2:  # the second round removes the rounding errors of the first
        rest -= direction * (direction @ rest)
    length = float(np.linalg.norm(rest))
    return (rest / length, size * length) if length > _REDUNDANT * whole else None


def regressors_of(subjects: int, covariate: Array | None, adjust: Array | None) -> Regressors:
    """``adjust`` is ``(subjects, columns)``. Those that repeat others change no result."""
    directions, unit = list[Array](), 1.0
    for column in () if adjust is None else adjust.T:
        if new := _new_direction(column, directions):
            directions.append(new[0])
    adjusted = len(directions)
    needed = adjusted + (2 if covariate is None else FEWEST_RELATED)
    if adjusted and subjects < needed:
        raise ValueError(
            f"{subjects} subjects are too few to adjust for so much: it takes at least {needed}. "
            "Each category of adjust counts as a variable, but for the first"
        )
    if covariate is not None:
        if (new := _new_direction(covariate, directions)) is None:
            raise ValueError(
                "the covariate is constant among the subjects that are left, or a mix of what is "
                "adjusted for, so nothing of it can be tested"
            )
        directions.append(new[0])
        unit = new[1]
    return Regressors(np.reshape(directions, (len(directions), subjects)), adjusted, unit)


def flip_sizes(values: Array, regressors: Regressors) -> Array:
    """How much to enlarge each subject's flips, for a covariate's test of ``(subjects, voxels)``.

    If the subjects with the most leverage are also the noisiest, few flips matter, and centring
    has spread their extremes over the others. So their parts grow by a power of their leverage,
    which rises from 0 with the ratio of their residual variance to everyone's.
    """
    design, present = regressors.design, ~np.isnan(values)
    centred = np.where(present, values - np.nansum(values, axis=0) / present.sum(axis=0), 0.0)
    squares = ((centred - design.T @ (design @ centred)) * present) ** 2
    squares /= np.maximum(squares.sum(axis=0), np.finfo(float).tiny)
    tested, voxels = design[-1] ** 2, present.sum(axis=1)
    kept = np.maximum(1 - 1 / len(values) - (design**2).sum(axis=0), _REDUNDANT)
    variances = (squares.sum(axis=1) / np.maximum(voxels, 1) / kept)[voxels > 0]
    if not variances.any():
        return np.ones(len(values))
    ratio = np.average(variances, weights=tested[voxels > 0]) / variances.mean()
    return (1 + tested / kept) ** np.clip(ratio - 1, 0, _MOST_POWER)


class Estimate(NamedTuple):
    mean: float
    interval: tuple[float, float]  # of 95 %


def _estimates(values: Array, regressors: Regressors) -> tuple[Array, Array]:
    """For each column, and how far its interval reaches to either side."""
    from scipy.special import stdtrit  # only now, as its import would delay all of fastbms.group

    estimates, unit = values.mean(axis=0), math.sqrt(len(values))
    coordinates = regressors.design @ (values - estimates)
    residuals = values - estimates - regressors.design.T @ coordinates
    if regressors.has_covariate:
        estimates, unit = coordinates[-1] / regressors.unit, regressors.unit
    df = len(values) - 1 - len(regressors.design) or math.nan
    return estimates, stdtrit(df, 0.975) * np.hypot.reduce(residuals) / math.sqrt(df) / unit


def estimates_over_subjects(
    values: Array, covariate: Array | None = None, adjust: Array | None = None
) -> list[Estimate]:
    """Each column's mean, or its slope on the covariate, by Student's t. NaN is left out."""
    estimates, reaches = np.full((2, values.shape[1]), np.nan)
    alike: dict[bytes, list[int]] = {}
    for column, is_present in enumerate(~np.isnan(values.T)):
        if is_present.any():
            alike.setdefault(is_present.tobytes(), []).append(column)
    for pattern, columns in alike.items():
        present = np.flatnonzero(np.frombuffer(pattern, bool))
        variables = (None if given is None else given[present] for given in (covariate, adjust))
        regressors = regressors_of(len(present), *variables)
        found = _estimates(values[present[:, None], columns], regressors)
        estimates[columns], reaches[columns] = found
    pairs = zip(estimates.tolist(), reaches.tolist(), strict=True)
    return [Estimate(mean, (mean - reach, mean + reach)) for mean, reach in pairs]
