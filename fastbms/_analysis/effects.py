"""The group's test of a weight that each subject has in each voxel."""

import numpy as np

from .._arrays.checks import Array
from .._clusters.adjacency import Adjacency, Layout
from .._clusters.correction import CorrectedMaps, Correction, one_row
from .._clusters.regressors import group_design
from .selection import mean_of_present


def mean_effect(
    weights: Array, adjacency: Adjacency, mask: Array | None, permutations: int, seed: int
) -> tuple[CorrectedMaps, Array]:
    """Test where the mean of ``(subjects, voxels)`` is above or below 0, and return it second."""
    layout = Layout(weights.shape[1:], adjacency, mask)
    correction = Correction(layout, permutations=permutations, rng=seed, omit=True)
    return correction.of_signs(one_row(weights, "the weights")), mean_of_present(weights)


def require_design(covariate: Array | None, adjust: Array) -> None:
    """Refuse what could not be tested in the subjects who have a value of each variable."""
    variables = adjust if covariate is None else np.column_stack([covariate, adjust])
    complete = np.flatnonzero(~np.isnan(variables).any(axis=1))
    if not len(complete):
        raise ValueError("no subject has a value of each variable")
    group_design(
        len(complete), None if covariate is None else covariate[complete], adjust[complete]
    )
