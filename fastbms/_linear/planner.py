"""Work out, once for all voxels, all that cross-validation needs besides the data."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._arrays.checks import Array
from .._arrays.folds import FoldsLike, split
from .._arrays.linalg import quiet_blas
from ..kernels.glm.plan import FULL_FIT, Plan
from .constants import term_constants
from .designs import Design, design
from .fit_table import tabulate_fits
from .fits import Fitter, Unseen
from .model_space import ModelSpace, model_space
from .prefixes import PADDING, shared_with_previous
from .projection import SPAN_TOLERANCE, Projection, Shift
from .visits import plan_walk
from .whitening import Covariance

# Sums of squares err by eps y'y times the size of a fit's root, and the cvLME by n / 2 times
# the relative error of the RSS. Below this share of y'y for each row, that would pass 1e-8.
_TRUST_PER_ROW = 1e-8
_LEAST_TRUST, _MOST_TRUST = 1e-6, 1e-4


def trust_per_size(rows: int) -> float:
    return min(max(_TRUST_PER_ROW * rows, _LEAST_TRUST), _MOST_TRUST)


class Planner:
    """Builds the plan of some models. Making one refuses those that cannot be cross-validated.

    ``unseen_columns[m]`` names the columns of model ``m`` that took the
    unit-information prior in some fold. ``unseen=None`` raises without offering that.
    """

    def __init__(
        self,
        models: list[Design] | ModelSpace,
        *,
        folds: FoldsLike,
        cov: Covariance,
        nuisance: ArrayLike | None,
        unseen: Unseen | None,
    ) -> None:
        self.models = models = models if isinstance(models, ModelSpace) else model_space(models)
        n = len(models.union)
        parts = split(folds, n)
        shared = None if nuisance is None else design(nuisance, "nuisance", n).matrix
        with quiet_blas(n, models.union.shape[1] + (0 if shared is None else shared.shape[1])):
            self.space = space = Projection(models.union, parts, cov, shared)
            self.table = tabulate_fits(models, space, Fitter(models, space, parts.names, unseen))
        self.unseen_columns = self.table.unseen_columns
        self._remake = partial(Planner, models, folds=folds, nuisance=shared, unseen=unseen)

    def under(self, cov: Covariance) -> "Planner":
        """The planner of the same models under another covariance."""
        return self._remake(cov=cov)

    def _spans(self, fit: int, width: int, target: Array, allowed: float) -> bool:
        """Whether the first ``width`` columns of a full fit span ``target``."""
        chosen = self.space.design[:, self.table.columns[fit, :width]]
        root, left = self.table.roots[fit, :width, :width], target
        for _ in range(2):
            left = left - chosen @ (root.T @ (root @ (chosen.T @ left)))
        return bool(np.linalg.norm(left) <= allowed)

    def _shift(self) -> Shift:
        """How each voxel may be shifted without changing any model's evidence."""
        folds = self.space.folds
        if all(fold.spans_constant(fold.ones[fold.nuisance_rank :]) for fold in folds):
            return "each fold"
        ones = np.concatenate([fold.ones for fold in folds])
        allowed = SPAN_TOLERANCE * float(np.linalg.norm(ones))
        if np.linalg.norm([fold.ones_outside for fold in folds]) > allowed:
            return "none"
        for start, fold in zip(self.space.bounds, folds, strict=False):
            ones[start : start + fold.nuisance_rank] = 0.0
        fits = np.unique(self.table.terms[..., FULL_FIT])
        flat = self.table.flat_columns[fits]
        widths = np.count_nonzero(flat != PADDING, axis=1)
        common = shared_with_previous(flat)[1:].min(initial=widths[0])
        spanned = self._spans(fits[0], common, ones, allowed) or all(
            self._spans(fit, width, ones, allowed) for fit, width in zip(fits, widths, strict=True)
        )
        return "once" if spanned else "none"

    def _trust(self, rows: int) -> Array:
        table = self.table
        norms = self.space.norms[table.columns] if table.columns.size else table.columns
        sizes = np.sqrt((np.einsum("fij,fij->fj", table.roots, table.roots) * norms**2).sum(axis=1))
        return (1 + sizes) * trust_per_size(rows)

    def plan(self, *, split_too: bool = False) -> Plan:
        """The kernels' tables; ``split_too`` adds those of accuracy and complexity."""
        base, table = self.space.plan(self._shift()), self.table
        constants = term_constants(table, self.space, split_too=split_too)
        return base._replace(
            design=table.design,
            fits=table.fits,
            columns=table.columns,
            roots=table.roots,
            trust=self._trust(len(base.rows)),
            terms=table.terms,
            constants=constants,
            **plan_walk(table, self.space, constants)._asdict(),
        )
