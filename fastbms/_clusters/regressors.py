"""Regression over the subjects: its design, and estimates with their confidence intervals."""

import math
from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._limits import FEWEST_RELATED

# A regressor of which the others leave less than this share adds nothing to them.
_REDUNDANT = 1e-6
# In simulations with very unequal spreads, this power of the leverage keeps the error near 5 %.
_LARGEST_EXPONENT = 2 / 3


class GroupDesign(NamedTuple):
    """What is adjusted for, and then any covariate. The constant is implied."""

    regressors: Array  # (regressors, subjects), centred and orthonormal
    adjusted: int  # the number of the first regressors; any other is the covariate
    covariate_norm: float  # the length of what they leave of the covariate, or 1 without one

    @property
    def has_covariate(self) -> bool:
        return self.adjusted < len(self.regressors)

    @property
    def fewest_subjects(self) -> int:
        """The subjects that a voxel needs to be tested."""
        if self.has_covariate:
            return FEWEST_RELATED + self.adjusted
        return self.adjusted + 2 if self.adjusted else 1


class Estimate(NamedTuple):
    """A mean or a slope over the subjects, with its 95 % confidence interval."""

    mean: float
    interval: tuple[float, float]


def _orthogonalise(values: Array, basis: list[Array]) -> tuple[Array, float] | None:
    """Remove a constant and the orthonormal ``basis`` from the values, by Gram-Schmidt.

    Return the rest as a unit vector and its length, or None if nothing is left.
    """
    if values.min() == values.max():
        return None
    scale = np.abs(values).max()  # so that any units can be squared
    rest = values / scale
    rest -= rest.mean()
    centred_length = np.linalg.norm(rest)
    for _ in range(2):  # the second round removes the rounding errors of the first
        for direction in basis:
            rest -= direction * (direction @ rest)
    length = float(np.linalg.norm(rest))
    return (rest / length, scale * length) if length > _REDUNDANT * centred_length else None


def group_design(subjects: int, covariate: Array | None, adjust: Array | None) -> GroupDesign:
    """Build the design. ``adjust`` is ``(subjects, columns)``; redundant columns are dropped."""
    basis: list[Array] = []
    if adjust is not None:
        for column in adjust.T:
            rest = _orthogonalise(column, basis)
            if rest is not None:
                direction, _ = rest
                basis.append(direction)
    adjusted = len(basis)
    needed = adjusted + (2 if covariate is None else FEWEST_RELATED)
    if adjusted and subjects < needed:
        raise ValueError(
            f"{subjects} subjects are too few to adjust for so much: it takes at least {needed}. "
            "Each category of adjust counts as a variable, but for the first"
        )
    covariate_norm = 1.0
    if covariate is not None:
        rest = _orthogonalise(covariate, basis)
        if rest is None:
            raise ValueError(
                "the covariate is constant among the subjects that are left, or a mix of what is "
                "adjusted for, so nothing of it can be tested"
            )
        direction, covariate_norm = rest
        basis.append(direction)
    return GroupDesign(np.reshape(basis, (len(basis), subjects)), adjusted, covariate_norm)


def flip_sizes(values: Array, design: GroupDesign) -> Array:
    """Return how much to enlarge each subject's flips, in a covariate's test of these values.

    ``values`` is ``(subjects, voxels)``. If the subjects with the most leverage are also the
    noisiest, few flips matter, and centring has spread their extremes over the others. So their
    parts grow by a power of their leverage, which rises from 0 with the ratio of their residual
    variance to everyone's.
    """
    X = design.regressors
    present = ~np.isnan(values)
    centred = np.where(present, values - np.nansum(values, axis=0) / present.sum(axis=0), 0.0)
    squares = ((centred - X.T @ (X @ centred)) * present) ** 2
    squares /= np.maximum(squares.sum(axis=0), np.finfo(float).tiny)
    leverage = X[-1] ** 2  # from the covariate alone
    residual_share = np.maximum(1 - 1 / len(values) - (X**2).sum(axis=0), _REDUNDANT)
    voxels = present.sum(axis=1)
    variances = (squares.sum(axis=1) / np.maximum(voxels, 1) / residual_share)[voxels > 0]
    if not variances.any():
        return np.ones(len(values))
    ratio = np.average(variances, weights=leverage[voxels > 0]) / variances.mean()
    return (1 + leverage / residual_share) ** np.clip(ratio - 1, 0, _LARGEST_EXPONENT)


def _fit_columns(values: Array, design: GroupDesign) -> tuple[Array, Array]:
    """Return each column's mean or slope, and half the width of its 95 % confidence interval."""
    from scipy.special import stdtrit  # only now, as its import would delay all of fastbms.group

    means = values.mean(axis=0)
    coefficients = design.regressors @ (values - means)
    residuals = values - means - design.regressors.T @ coefficients
    if design.has_covariate:
        norm = design.covariate_norm
        estimates = coefficients[-1] / norm
    else:
        norm = math.sqrt(len(values))
        estimates = means
    df = (len(values) - 1 - len(design.regressors)) or math.nan
    return estimates, stdtrit(df, 0.975) * np.hypot.reduce(residuals) / math.sqrt(df) / norm


def estimates_over_subjects(
    values: Array, covariate: Array | None = None, adjust: Array | None = None
) -> list[Estimate]:
    """Estimate each column's mean, or its slope on the covariate, with Student's interval.

    ``values`` is ``(subjects, columns)``. A subject with NaN is left out of that column.
    """
    estimates, margins = np.full((2, values.shape[1]), np.nan)
    # Columns that have the same subjects share a design.
    columns_by_pattern: dict[bytes, list[int]] = {}
    for column, is_present in enumerate(~np.isnan(values.T)):
        if is_present.any():
            columns_by_pattern.setdefault(is_present.tobytes(), []).append(column)
    for pattern, columns in columns_by_pattern.items():
        present = np.flatnonzero(np.frombuffer(pattern, bool))
        design = group_design(
            len(present),
            None if covariate is None else covariate[present],
            None if adjust is None else adjust[present],
        )
        estimates[columns], margins[columns] = _fit_columns(
            values[present[:, None], columns], design
        )
    return [
        Estimate(mean, (mean - margin, mean + margin))
        for mean, margin in zip(estimates.tolist(), margins.tolist(), strict=True)
    ]
