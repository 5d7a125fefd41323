"""Run a plan over the voxels, and keep what later fits need.

A fast kernel works from sums of squares. It marks as ``REDO`` the voxels that are fitted too well
for that to be accurate, and a slower kernel does those again from their residuals.

The same pass can keep each voxel's cross products with the designs, in `Sums`. Together with a
*table* of factors of ``X'X`` for each noise covariance, they give weights and t values later,
without the data. All are whitened, and have the nuisance removed.
"""

from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.launch import launch, touch_pages
from .._arrays.linalg import independent_root, qr_triangle, triangular_inverse
from .._arrays.voxels import Voxels
from ..kernels.glm.cv import cv_lme_from_residuals_job, cv_lme_job
from ..kernels.glm.plan import REDO, Plan
from .plan import Planner, volume_terms
from .projection import pass_cost, tile_step


class Output(NamedTuple):
    """Which rows the results have: one for each model, or with ``per_fold`` each model and fold.

    ``with_accuracy`` replaces the cvLME by all rows of accuracy, above all rows of complexity.
    ``with_rates`` adds to those of ``per_fold`` the logarithm of each fit's rate, or half its RSS.
    """

    per_fold: bool = False
    with_accuracy: bool = False
    with_rates: bool = False

    def rows(self, plan: Plan) -> int:
        terms = len(plan.terms) * (len(plan.folds) if self.per_fold else 1)
        return 2 * terms if self.with_accuracy else terms + self.with_rates * len(plan.fits)


class Evaluated(NamedTuple):
    out: Array
    checked_rows: Array  # enough of ``out`` to show each voxel that has a NaN


def evaluate(
    data: Voxels,
    plan: Plan,
    output: Output,
    *,
    sums: Array | None = None,
    threads_awake: bool = False,
) -> Evaluated:
    """Compute the cross-validated evidence of each voxel.

    If given, ``sums`` gets a row of ``X'y`` for each of the plan's columns, and then one of
    ``y'y``.
    """
    out = data.empty(output.rows(plan))
    touch_pages(out)
    if output.with_accuracy:
        out[0] = REDO  # only the slower kernel gives it
    else:
        cost = pass_cost(plan)
        step = tile_step(plan, data)
        arguments = plan, out, out[:0] if sums is None else sums
        launch(cv_lme_job, [data], *arguments, cost=cost, step=step, threads_awake=threads_awake)
    if np.fmax.reduce(out[0], initial=0.0) != REDO:
        return Evaluated(out, out[:1])  # the fast kernel gives NaN for all models or none
    cost = 3 * pass_cost(plan) + 3e-10 * len(plan.fits) * plan.design.size
    launch(cv_lme_from_residuals_job, [data], plan, output.with_accuracy, out, cost=cost)
    return Evaluated(out, out)


class ModelFactors(NamedTuple):
    """What the fits need of ``X'X``. Both fields have a row for each table."""

    # Model after model and row by row, the lower triangle R that makes X @ R.T orthonormal.
    roots: Array
    # For each model, what the determinants of X'X add to its cvLME.
    volumes: Array


def root_bounds(columns: list[Array]) -> Array:
    """Return where each model's root starts in `ModelFactors.roots`, and where the last ends."""
    widths = np.array([0, *map(len, columns)])
    return np.cumsum(widths * (widths + 1) // 2)


class Sums:
    """Collects the voxels' cross products, and the tables that go with them.

    ``white`` is the planner for white noise. Its table is the first, and its scale of the columns
    is used for all.

    Attributes
    ----------
    columns : list of ndarray
        For each model, the independent ones among its columns of the union.
    values : ndarray, shape (union + 1, voxels)
        ``X'y``, and then ``y'y``.
    table_of_voxel : ndarray, shape (voxels,)
    """

    def __init__(self, white: Planner, voxels: int) -> None:
        space = white.space
        self._tables: list[ModelFactors] = []
        self._scale = space.scale
        is_present = np.sum(space.present, axis=0) > 0
        used = (np.unique(members[is_present[members]]) for members in white.models.members)
        self.columns = [independent_root(space.design, columns)[0] for columns in used]
        self.values = np.zeros((len(self._scale) + 1, voxels))
        self.table_of_voxel = np.zeros(voxels, np.int32)
        self.add_planner(white)

    def add_factors(self, factors: ModelFactors) -> int:
        """Add several tables, and return the number of the first."""
        self._tables.append(factors)
        return sum(len(earlier.roots) for earlier in self._tables[:-1])

    def add_planner(self, planner: Planner) -> int:
        """Add the table of a planner's covariance, and return its number."""
        design = planner.space.design * (planner.space.scale / self._scale)
        rows = []
        for columns in self.columns:
            root = triangular_inverse(qr_triangle(design[:, columns])).T
            rows.append(root[np.tri(len(root), dtype=bool)])
        volumes = volume_terms(planner.table, planner.space)[0].sum(axis=1)
        return self.add_factors(ModelFactors(np.concatenate(rows)[None], volumes[None]))

    def assign(self, voxels: Array | slice, table: int, scale: Array) -> None:
        """Give these voxels a table, and rescale their values, which were made with ``scale``."""
        self.table_of_voxel[voxels] = table
        for column in np.flatnonzero(scale != self._scale):
            self.values[column, voxels] *= scale[column] / self._scale[column]

    def factors(self) -> ModelFactors:
        """Return all tables, one below the other."""
        return ModelFactors(*map(np.vstack, zip(*self._tables, strict=True)))
