"""The tables that GLM kernels share among all voxels."""

import math
from typing import NamedTuple

from numba import types

from .._runtime.arguments import Special
from .._vector import Array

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
# Plan.constants, for each model and fold. The last is the part of EVIDENCE_OFFSET that is the same
# for any design.
TRAINING_SHAPE, FULL_SHAPE, EVIDENCE_OFFSET, ACCURACY_OFFSET, COMPLEXITY_OFFSET = range(5)
COMMON_OFFSET = 5
# Plan.steps, each of which adds a column to a stack: the column's row among the cross products;
# the stack's first row; the columns below it; and the fit that it completes or belongs to.
CROSS_ROW, STACK, DEPTH, FIT = range(4)
STEP_FIELDS = 4
# Plan.products, of adjacent fits whose rates have one power and so need one logarithm: the fit
# to stop before, and the model that they complete, if any.
FIT_STOP, MODEL = range(2)
NO_MODEL = -1
# Plan.batches, whose rates stay in the cache: the step and the product to stop before.
STEP_STOP, PRODUCT_STOP = range(2)
BATCH_FITS = 32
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
    # (row sets, union, lead), for the first columns if all fits share them: their root, above
    # minus the other columns' coordinates on them. The steps then leave them out.
    lead: Array
    steps: Array
    step_rows: Array  # end to end, each step's row of its fit's root, up to the diagonal
    products: Array
    powers: Array  # per product: the factor of its logarithm in its model's cvLME
    batches: Array
    totals: Array

    def __repr__(self) -> str:
        return f"Plan(n={self.n}, models={len(self.terms)}, folds={len(self.folds)})"


PLAN = Special("a plan from fastbms.glm.plan", (types.BaseNamedTuple,), Plan)
