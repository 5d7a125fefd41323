"""The kernel's walk through the fits, on which each adds only what the one before lacks."""

from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from ..kernels.glm import plan
from .fit_table import FitTable
from .prefixes import shared_with_previous
from .projection import Projection

# Trusted rates are above 1e-7 of the data's energy, so a product of this many cannot underflow.
# It divides a batch, so that no product spans two.
_MOST_FACTORS = 32
# With fewer models, fitting their shared columns apart saves nothing.
_FEWEST_FOR_LEAD = 16


class Walk(NamedTuple):
    """As in `Plan`."""

    lead: Array
    steps: Array
    step_rows: Array
    products: Array
    powers: Array
    batches: Array
    totals: Array


def _known_columns(table: FitTable) -> Array:
    """The leading columns that each fit shares with the last fit to the same rows."""
    left_out = table.fits[:, plan.LEFT_OUT]
    order = np.argsort(left_out, kind="stable")
    shared = shared_with_previous(table.flat_columns[order])
    known = np.empty(len(order), np.int64)
    known[order] = np.where(np.diff(left_out[order], prepend=left_out.min() - 1) == 0, shared, 0)
    return known


def _lead(table: FitTable, space: Projection) -> Array:
    """``Plan.lead``; empty if there is none to speak of."""
    flat = table.flat_columns
    width = np.logical_and.accumulate((flat == np.arange(flat.shape[1])).all(axis=0)).sum()
    if not width or len(table.terms) < _FEWEST_FOR_LEAD:
        return np.zeros((0, 0, 0))
    lead = np.empty((1 + len(space.folds), space.design.shape[1], width))
    for block, fold in zip(lead, [plan.NO_FOLD, *range(len(space.folds))], strict=True):
        design = space.design if fold == plan.NO_FOLD else space.design_without(fold)
        root = table.roots[np.argmax(table.fits[:, plan.LEFT_OUT] == fold), :width, :width]
        block[:width], block[width:] = root, -design[:, width:].T @ (design[:, :width] @ root.T)
    return lead


def steps_of(table: FitTable, lead: int) -> tuple[Array, Array]:
    """Each fit takes at least one; for a fit without columns, that has the weight 0."""
    pitch, known = max(table.columns.shape[1], 1) + 1, np.maximum(_known_columns(table) - lead, 0)
    table = table._replace(columns=table.columns[:, lead:], roots=table.roots[:, lead:, lead:])
    (count, widest), union = table.columns.shape, table.design.shape[1]
    widths, depths = np.maximum(table.fits[:, plan.WIDTH] - lead, 1), np.arange(max(widest, 1))
    known = np.minimum(known, widths - 1)
    fits, depth = np.nonzero((depths >= known[:, None]) & (depths < widths[:, None]))
    row_sets = table.fits[fits, plan.LEFT_OUT] - plan.NO_FOLD
    columns = np.maximum(table.columns[fits, depth], 0) if widest else 0
    steps = np.column_stack([row_sets * union + columns, row_sets * pitch, depth, fits])
    return steps, table.roots[fits, depth][depth[:, None] >= depths] if widest else np.zeros(count)


def batches_of(steps: Array, products: Array) -> Array:
    count = products[-1, plan.FIT_STOP]
    limits = np.arange(plan.BATCH_FITS, count + plan.BATCH_FITS, plan.BATCH_FITS)
    step_stops = steps[:, plan.FIT].searchsorted(limits)
    product_stops = products[:, plan.FIT_STOP].searchsorted(limits, "right")
    return np.column_stack([step_stops, product_stops])


def plan_walk(table: FitTable, space: Projection, constants: Array) -> Walk:
    count = len(table.fits)
    shapes = constants[..., plan.TRAINING_SHAPE], -constants[..., plan.FULL_SHAPE]
    powers = np.bincount(table.terms.ravel(), np.stack(shapes, axis=-1).ravel(), count)
    owners, stops = table.owners, np.arange(1, count + 1)
    ends_model = np.append(owners[1:] != owners[:-1], True)
    ends_product = ends_model | (stops % _MOST_FACTORS == 0)
    ends_product[:-1] |= powers[1:] != powers[:-1]
    products = np.column_stack([stops, np.where(ends_model, owners, plan.NO_MODEL)])[ends_product]
    lead = _lead(table, space)
    steps, rows = steps_of(table, lead.shape[2])
    batches = batches_of(steps, products)
    offsets = constants[..., plan.EVIDENCE_OFFSET].sum(axis=1)
    totals = np.column_stack([offsets, np.bincount(owners, powers)])
    return Walk(lead, steps, rows, products, powers[ends_product], batches, totals)
