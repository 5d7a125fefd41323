"""The tables that GLM kernels share among all voxels."""

import math
from typing import NamedTuple

from .._vector.lanes import Array

# Plan.folds: a fold's range in ``rows``; its range of coordinates, of which those
# before DESIGN_START are nuisance; and the entry of ``rows`` to shift by, if any.
ROW_START, ROW_STOP, NUISANCE_START, DESIGN_START, COORDINATE_STOP, ANCHOR = range(6)
NO_ANCHOR = -1
# Plan.fits: the number of columns, the fold left out if any, and the fit's prior as a
# range of extra rows in ``design``.
WIDTH, LEFT_OUT, PRIOR_START, PRIOR_STOP = range(4)
NO_FOLD = -1
# Plan.terms, for each model and fold: the fits without and with that fold.
TRAINING_FIT, FULL_FIT = range(2)
# Plan.constants, for each model and fold.
TRAINING_SHAPE, FULL_SHAPE, EVIDENCE_OFFSET, ACCURACY_OFFSET, COMPLEXITY_OFFSET = range(5)
# Plan.visits, for each fit: its rows (0 for all, or 1 + the fold left out); the leading columns
# that the last fit to those rows has solved; its own number of columns; and what follows it.
ROW_SET, KNOWN, WANTED, THEN = range(4)
VISIT_FIELDS = 4
# THEN is one of these, or after a model's last fit that model's number. Rates of one power
# are multiplied, so that they need one logarithm.
GO_ON, TAKE_LOG = -2, -1
# Plan.totals, for each model: the sums of its evidence offsets and of its fits' powers.
OFFSET, POWER = range(2)
# No evidence has this value, so in the results it marks the voxels to do again.
REDO = math.inf
# Zero rows after Plan.basis, so that the widest lanes can be loaded from any entry.
SPARE_ROWS = 16


class Plan(NamedTuple):
    """All that does not depend on the data. Its fields are private.

    It is one flat tuple because ``prange`` cannot take nested ones.
    """

    n: int
    rows: Array  # the data's rows, fold by fold
    whitening: Array  # (rows, 2 + band width): gain, lag, band; no columns if white
    basis: Array  # (rows, widest fold): orthonormal within each fold
    folds: Array
    rounding: Array  # per fold: the squared error that rounding adds to data of size 1
    design: Array  # all models' distinct columns, in the folds' coordinates
    fits: Array
    columns: Array  # (fits, widest): each fit's columns of ``design``
    roots: Array  # (fits, widest, widest): lower triangles that orthonormalise them
    trust: Array  # per fit: the least RSS / y'y that sums of squares give accurately
    terms: Array
    constants: Array
    visits: Array
    powers: Array  # per fit: the factor of its log rate in its model's cvLME
    new_columns: Array  # end to end, each fit's columns from KNOWN on
    new_rows: Array  # and those rows of its root, each up to the diagonal
    totals: Array

    def __repr__(self) -> str:
        return f"Plan(n={self.n}, models={len(self.terms)}, folds={len(self.folds)})"
