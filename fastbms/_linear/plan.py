"""Work out, once for all voxels, all that cross-validation needs besides the data.

`Planner` projects the designs and factorises the fits. Its `Plan`, whose fields are described in
``kernels/glm/plan.py``, then adds two things:

- The *constants*: those terms of eq. 2.24 in Soch's cvLME manual that do not depend on the data.
- The kernel's *walk* through the fits. Each *step* adds one column to a fit, and a fit reuses
  the steps of the leading columns that it shares with the last fit to the same rows.
"""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._arrays.checks import Array
from .._arrays.folds import FoldsLike, split
from .._arrays.linalg import qr, quiet_blas
from ..kernels.glm.plan import (
    BATCH_FITS,
    EVIDENCE_OFFSET,
    FIT,
    FIT_STOP,
    FULL_FIT,
    FULL_SHAPE,
    LEFT_OUT,
    NO_FOLD,
    NO_MODEL,
    PRIOR_START,
    PRIOR_STOP,
    TRAINING_FIT,
    TRAINING_SHAPE,
    WIDTH,
    Plan,
)
from .covariance import Covariance
from .designs import Design, ModelSpace, model_space, read_design
from .fits import PADDING, FitTable, Unseen, shared_with_previous, tabulate_fits
from .projection import SPAN_TOLERANCE, Projection, Shift

# Sums of squares err by eps y'y times the size of a fit's root, and the cvLME by n / 2 times
# the relative error of the RSS. Below this share of y'y for each row, that would pass 1e-8.
_TRUST_PER_ROW = 1e-8
_LEAST_TRUST = 1e-6
_MOST_TRUST = 1e-4

# Trusted rates are above 1e-7 of the data's y'y, so a product of this many cannot underflow.
# It divides a batch, so that no product spans two.
_MOST_FACTORS = 32
# With fewer models, fitting their shared columns apart saves nothing.
_FEWEST_FOR_LEAD = 16


def trust_per_size(rows: int) -> float:
    """Return the least RSS / y'y that sums of squares give accurately, for a root of size 1."""
    return min(max(_TRUST_PER_ROW * rows, _LEAST_TRUST), _MOST_TRUST)


def chance_fit(sizes: Array, full_ranks: Array | int, training_ranks: Array | int) -> Array:
    """Return what idle columns' fit to noise takes from each fold's cvLME, on average.

    ``sizes`` are the folds', and ranks may differ along a last axis of folds.
    """

    def expected_log_share(rows: Array, columns: Array | int) -> Array:
        """Return ``rows / 2`` times the mean of ``log(RSS / y'y)``."""
        return rows / 2 * (special.digamma((rows - columns) / 2) - special.digamma(rows / 2))

    full = expected_log_share(sizes.sum(), full_ranks)
    return full - expected_log_share(sizes.sum() - sizes, training_ranks)


class Planner:
    """Builds the plan of some models, or raises if one of them cannot be cross-validated.

    ``unseen`` and ``with_flat`` are as for `tabulate_fits`.

    Attributes
    ----------
    models : ModelSpace
    space : Projection
        Of the union of the models' columns.
    table : FitTable
    unseen_columns : list of list
        For each model, the names of its columns that vary in one fold only.
    """

    def __init__(
        self,
        models: list[Design] | ModelSpace,
        *,
        folds: FoldsLike,
        cov: Covariance,
        nuisance: ArrayLike | None,
        unseen: Unseen | None,
        with_flat: bool = False,
    ) -> None:
        if not isinstance(models, ModelSpace):
            models = model_space(models)
        self.models = models
        n = len(models.union)
        parts = split(folds, n)
        shared = None if nuisance is None else read_design(nuisance, "nuisance", n).matrix
        with quiet_blas(n, models.union.shape[1] + (0 if shared is None else shared.shape[1])):
            self.space = Projection(models.union, parts, cov, shared)
            self.table = tabulate_fits(models, self.space, parts.names, unseen, with_flat=with_flat)
        self.unseen_columns = self.table.unseen_columns
        self._replan = partial(
            Planner, folds=folds, cov=cov, nuisance=shared, unseen=unseen, with_flat=with_flat
        )

    def under(self, cov: Covariance) -> "Planner":
        """Return the planner of the same models under another covariance."""
        return self._replan(self.models, cov=cov)

    def of_models(self, models: list[Design]) -> "Planner":
        """Return the planner of other models, with all else the same."""
        return self._replan(models)

    def ranks(self, kind: int) -> Array:
        """Count the independent columns ``(models, folds)`` of the training or the full fits."""
        return self.table.fits[self.table.terms[..., kind], WIDTH]

    def chance_fits(self) -> Array:
        """Return the `chance_fit` of each model and fold."""
        return chance_fit(self.space.sizes, self.ranks(FULL_FIT), self.ranks(TRAINING_FIT))

    def _spans(self, fit: int, width: int, target: Array, allowed: float) -> bool:
        """Whether the first ``width`` columns of a full fit span ``target``."""
        chosen = self.space.design[:, self.table.columns[fit, :width]]
        root = self.table.roots[fit, :width, :width]
        residual = target
        for _ in range(2):  # the second round removes the rounding error of the first
            residual = residual - chosen @ (root.T @ (root @ (chosen.T @ residual)))
        return bool(np.linalg.norm(residual) <= allowed)

    def _shift(self) -> Shift:
        """Decide how each voxel may be shifted without changing any model's evidence."""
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
        # The leading columns that all models share usually settle it.
        spanned = self._spans(fits[0], common, ones, allowed) or all(
            self._spans(fit, width, ones, allowed) for fit, width in zip(fits, widths, strict=True)
        )
        return "once" if spanned else "none"

    def _trust(self, rows: int) -> Array:
        """Return ``Plan.trust``. Below it, a voxel is done again from its residuals."""
        table = self.table
        norms = self.space.norms[table.columns] if table.columns.size else table.columns
        sizes = np.sqrt((np.einsum("fij,fij->fj", table.roots, table.roots) * norms**2).sum(axis=1))
        return (1 + sizes) * trust_per_size(rows)

    def plan(self, *, with_accuracy: bool = False) -> Plan:
        """Return the kernels' tables, also for accuracy and complexity if ``with_accuracy``."""
        table = self.table
        plan = self.space.plan(self._shift())
        plan = plan._replace(
            design=table.design,
            fits=table.fits,
            columns=table.columns,
            roots=table.roots,
            trust=self._trust(len(plan.rows)),
            terms=table.terms,
            constants=_term_constants(table, self.space, with_accuracy=with_accuracy),
        )
        return _with_walk(plan, table, self.space)


def _traces(table: FitTable, space: Projection) -> tuple[Array, Array]:
    """Return two traces for each model and fold, which accuracy and complexity need.

    They are those of the fold's precision and of the prior's, each over the posterior's.
    """
    of_fold, of_prior = np.empty((2, *table.terms.shape[:2]))
    last_fit = None
    leverage = np.zeros(0)
    for model, fold in np.ndindex(of_fold.shape):
        fit = table.terms[model, fold, FULL_FIT]
        if fit != last_fit:
            last_fit = fit
            fields = table.fits[fit]
            rows = np.vstack([space.design, table.design[fields[PRIOR_START] : fields[PRIOR_STOP]]])
            leverage = (qr(rows[:, table.columns[fit, : fields[WIDTH]]])[0] ** 2).sum(axis=1)
        in_fold = np.s_[space.bounds[fold] : space.bounds[fold + 1]]
        of_fold[model, fold] = leverage[in_fold].sum()
        of_prior[model, fold] = np.delete(leverage, in_fold).sum()
    return of_fold, of_prior


def volume_terms(table: FitTable, space: Projection) -> tuple[Array, Array]:
    """Return what determinants add to the evidence.

    The first result is the weights' part, by model and fold. The second is the noise's, by fold.
    """
    diagonals = np.abs(table.roots.diagonal(0, 1, 2))
    log_dets = -2 * np.log(np.where(diagonals > 0, diagonals, 1.0)).sum(axis=1)
    training, full = table.terms[..., TRAINING_FIT], table.terms[..., FULL_FIT]
    shrinkage = (log_dets[training] + table.prior_log_dets[full] - log_dets[full]) / 2
    return shrinkage, np.array([fold.log_det_precision for fold in space.folds]) / 2


def _term_constants(table: FitTable, space: Projection, *, with_accuracy: bool) -> Array:
    """Return ``Plan.constants``. Those of accuracy and complexity are 0 unless asked for."""
    half_rows = space.sizes / 2
    full_shape = half_rows.sum()
    training_shape = full_shape - half_rows
    full = table.terms[..., FULL_FIT]
    shrinkage, noise = volume_terms(table, space)
    noise -= half_rows * np.log(2 * np.pi)
    gammas = special.gammaln(full_shape) - special.gammaln(training_shape)
    accuracy = complexity = np.zeros(full.shape)
    if with_accuracy:
        fold_trace, prior_trace = _traces(table, space)
        accuracy = noise + half_rows * special.digamma(full_shape) - fold_trace / 2
        complexity = (prior_trace - table.fits[full, WIDTH]) / 2 - shrinkage - gammas
        complexity += half_rows * special.digamma(full_shape)
    evidence = noise + shrinkage + gammas
    parts = training_shape, full_shape, evidence, accuracy, complexity, noise + gammas
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def _reused_columns(table: FitTable) -> Array:
    """Count the leading columns that each fit shares with the last fit to the same rows."""
    left_out = table.fits[:, LEFT_OUT]
    order = np.argsort(left_out, kind="stable")
    shared = shared_with_previous(table.flat_columns[order])
    has_same_rows = np.diff(left_out[order], prepend=left_out.min() - 1) == 0
    reused = np.empty(len(order), np.int64)
    reused[order] = np.where(has_same_rows, shared, 0)
    return reused


def _lead_table(table: FitTable, space: Projection) -> Array:
    """Return ``Plan.lead``, for the leading columns that all fits share.

    It is empty if there are none, or too few models to gain from it.
    """
    flat = table.flat_columns
    width = np.logical_and.accumulate((flat == np.arange(flat.shape[1])).all(axis=0)).sum()
    if not width or len(table.terms) < _FEWEST_FOR_LEAD:
        return np.zeros((0, 0, 0))
    lead = np.empty((1 + len(space.folds), space.design.shape[1], width))
    for block, fold in zip(lead, [NO_FOLD, *range(len(space.folds))], strict=True):
        design = space.design if fold == NO_FOLD else space.design_without(fold)
        root = table.roots[np.argmax(table.fits[:, LEFT_OUT] == fold), :width, :width]
        block[:width] = root
        block[width:] = -design[:, width:].T @ (design[:, :width] @ root.T)
    return lead


def walk_steps(table: FitTable, lead: int) -> tuple[Array, Array]:
    """Return ``Plan.steps`` and ``Plan.step_rows``, for all but the first ``lead`` columns.

    Each fit takes at least one step. For a fit without columns, that has the weight 0.
    """
    union = table.design.shape[1]
    stack_height = max(table.columns.shape[1], 1) + 1
    columns = table.columns[:, lead:]
    count, widest = columns.shape
    widths = np.maximum(table.fits[:, WIDTH] - lead, 1)
    reused = np.minimum(np.maximum(_reused_columns(table) - lead, 0), widths - 1)

    depths = np.arange(max(widest, 1))
    fit, depth = np.nonzero((depths >= reused[:, None]) & (depths < widths[:, None]))
    row_set = table.fits[fit, LEFT_OUT] - NO_FOLD  # 0 for all rows, and 1 + f without fold f
    column = np.maximum(columns[fit, depth], 0) if widest else 0
    steps = np.column_stack([row_set * union + column, row_set * stack_height, depth, fit])
    if not widest:
        return steps, np.zeros(count)
    root_rows = table.roots[:, lead:, lead:][fit, depth]
    return steps, root_rows[depth[:, None] >= depths]


def walk_batches(steps: Array, products: Array) -> Array:
    """Return ``Plan.batches``, which cut the walk after every ``BATCH_FITS`` fits."""
    count = products[-1, FIT_STOP]
    limits = np.arange(BATCH_FITS, count + BATCH_FITS, BATCH_FITS)
    step_stops = steps[:, FIT].searchsorted(limits)
    product_stops = products[:, FIT_STOP].searchsorted(limits, "right")
    return np.column_stack([step_stops, product_stops])


def _with_walk(plan: Plan, table: FitTable, space: Projection) -> Plan:
    """Add the walk to a plan that has its fits and constants.

    A model's cvLME is a constant plus a multiple, or *power*, of the logarithm of each fit's
    posterior rate. Adjacent fits of one power form a *product*, which needs only one logarithm.
    """
    count = len(table.fits)
    shapes = plan.constants[..., TRAINING_SHAPE], -plan.constants[..., FULL_SHAPE]
    powers = np.bincount(table.terms.ravel(), np.stack(shapes, axis=-1).ravel(), count)
    owners = table.owners
    stops = np.arange(1, count + 1)
    ends_model = np.append(owners[1:] != owners[:-1], True)
    ends_product = ends_model | (stops % _MOST_FACTORS == 0)
    ends_product[:-1] |= powers[1:] != powers[:-1]
    products = np.column_stack([stops, np.where(ends_model, owners, NO_MODEL)])[ends_product]
    lead = _lead_table(table, space)
    steps, step_rows = walk_steps(table, lead.shape[2])
    offsets = plan.constants[..., EVIDENCE_OFFSET].sum(axis=1)
    return plan._replace(
        lead=lead,
        steps=steps,
        step_rows=step_rows,
        products=products,
        powers=powers[ends_product],
        batches=walk_batches(steps, products),
        totals=np.column_stack([offsets, np.bincount(owners, powers)]),
    )
