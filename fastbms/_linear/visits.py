"""The kernel's walk through the fits, on which each adds only what the one before lacks."""

from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from ..kernels.glm import plan
from .fit_table import FitTable
from .prefixes import shared_with_previous

# Trusted rates are above 1e-7 of the data's energy, so a product of this many cannot underflow.
_MOST_FACTORS = 32


class Walk(NamedTuple):
    """As in `Plan`."""

    visits: Array
    powers: Array
    new_columns: Array
    new_rows: Array
    totals: Array


def _known_columns(table: FitTable) -> Array:
    """The leading columns that each fit shares with the last fit to the same rows."""
    left_out = table.fits[:, plan.LEFT_OUT]
    order = np.argsort(left_out, kind="stable")
    shared = shared_with_previous(table.flat_columns[order])
    known = np.empty(len(order), np.int64)
    known[order] = np.where(np.diff(left_out[order], prepend=left_out.min() - 1) == 0, shared, 0)
    return known


def plan_walk(table: FitTable, constants: Array) -> Walk:
    count, widest = table.columns.shape
    powers = np.zeros(count)
    np.add.at(powers, table.terms[..., plan.TRAINING_FIT], constants[..., plan.TRAINING_SHAPE])
    np.add.at(powers, table.terms[..., plan.FULL_FIT], -constants[..., plan.FULL_SHAPE])
    ends_model = np.append(np.diff(table.owners) != 0, True)
    ends_product = ends_model | np.append(np.diff(powers) != 0, True)
    places = np.arange(count) - np.maximum.accumulate(np.roll(ends_model, 1) * np.arange(count))
    ends_product |= places % _MOST_FACTORS == _MOST_FACTORS - 1

    visits = np.empty((count, plan.VISIT_FIELDS), np.int64)
    visits[:, plan.ROW_SET] = table.fits[:, plan.LEFT_OUT] - plan.NO_FOLD
    visits[:, plan.KNOWN], visits[:, plan.WANTED] = _known_columns(table), table.fits[:, plan.WIDTH]
    visits[:, plan.THEN] = np.where(
        ends_model, table.owners, np.where(ends_product, plan.TAKE_LOG, plan.GO_ON)
    )
    depths = np.arange(widest)
    new = (depths >= visits[:, plan.KNOWN, None]) & (depths < visits[:, plan.WANTED, None])
    rows = table.roots[new][np.nonzero(new)[1][:, None] >= depths]
    totals = np.column_stack(
        [constants[..., plan.EVIDENCE_OFFSET].sum(axis=1), np.bincount(table.owners, powers)]
    )
    return Walk(visits, powers, table.columns[new], rows, totals)
