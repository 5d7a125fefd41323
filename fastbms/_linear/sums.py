"""What the pass that scores the models can keep, so that they can later be fitted without the data.

That is each voxel's cross products with the designs, and a *table* for each noise covariance with
the factors of the designs' own cross products. All are whitened, and beyond the nuisance.
"""

from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.linalg import independent_root, qr_triangle, triangular_inverse
from .constants import volume_terms
from .planner import Planner


class Factors(NamedTuple):
    """Each has a row for each table."""

    # Model after model and row by row, the lower triangle R that makes X @ R.T orthonormal.
    roots: Array
    # For each model, what the determinants of X'X add to its cvLME.
    volumes: Array


def root_bounds(columns: list[Array]) -> Array:
    """Where the root of each set of columns starts in `Factors.roots`, and where the last ends."""
    widths = np.array([0, *map(len, columns)])
    return np.cumsum(widths * (widths + 1) // 2)


class Sums:
    """Collects them. Columns are divided by their scale under white noise, whose table is first.

    Attributes
    ----------
    columns : list of ndarray
        For each model, the independent ones among its columns of the union.
    values : ndarray, shape (union + 1, voxels)
        ``X'y``, and then ``y'y``.
    """

    def __init__(self, white: Planner, voxels: int) -> None:
        space, self._tables = white.space, list[Factors]()
        self._scale, is_present = space.scale, np.sum(space.present, axis=0) > 0
        used = (np.unique(members[is_present[members]]) for members in white.models.members)
        self.columns = [independent_root(space.design, columns)[0] for columns in used]
        self.values = np.zeros((len(self._scale) + 1, voxels))
        self.table_of_voxel = np.zeros(voxels, np.int32)
        self.add_planner(white)

    def add_factors(self, factors: Factors) -> int:
        """Return the number of the first of these tables."""
        self._tables.append(factors)
        return sum(len(earlier.roots) for earlier in self._tables[:-1])

    def add_planner(self, planner: Planner) -> int:
        """Return the number of its table."""
        design, rows = planner.space.design * (planner.space.scale / self._scale), []
        for columns in self.columns:
            root = triangular_inverse(qr_triangle(design[:, columns])).T
            rows.append(root[np.tri(len(root), dtype=bool)])
        volumes = volume_terms(planner.table, planner.space)[0].sum(axis=1)
        return self.add_factors(Factors(np.concatenate(rows)[None], volumes[None]))

    def assign(self, voxels: Array | slice, table: int, scale: Array) -> None:
        """These voxels' values came from the plan of that table, whose columns had this scale."""
        self.table_of_voxel[voxels] = table
        for column in np.flatnonzero(scale != self._scale):
            self.values[column, voxels] *= scale[column] / self._scale[column]

    def factors(self) -> Factors:
        return Factors(*map(np.vstack, zip(*self._tables, strict=True)))
