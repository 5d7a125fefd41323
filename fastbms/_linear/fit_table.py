"""All models' fits as arrays, in the order in which the kernels visit them."""

from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.linalg import log_det_of_root
from ..kernels.glm.plan import LEFT_OUT, NO_FOLD, PRIOR_START, PRIOR_STOP, WIDTH
from .fits import Fitter
from .model_space import ModelSpace
from .prefixes import PADDING, regular_roots, sort_models
from .projection import Projection


class FitTable(NamedTuple):
    """A model's fits are adjacent. The first five fields are as in `Plan`."""

    design: Array
    fits: Array
    columns: Array
    roots: Array
    terms: Array
    owners: Array  # each fit's model
    prior_log_dets: Array
    unseen_columns: list[list[object]]  # each model's columns that vary in one fold only

    @property
    def flat_columns(self) -> Array:
        """``columns``, without those that have a prior."""
        widths = self.fits[:, WIDTH] - (self.fits[:, PRIOR_STOP] - self.fits[:, PRIOR_START])
        return np.where(np.arange(self.columns.shape[1]) < widths[:, None], self.columns, PADDING)


def tabulate_fits(models: ModelSpace, space: Projection, fitter: Fitter) -> FitTable:
    ordered = sort_models(models.membership() & space.present.any(axis=0))
    roots, regular = regular_roots(space, ordered)
    (count, widest), folds = ordered.columns.shape, len(space.folds)
    # In the users' order, so that an error is about the first model that has one.
    others = {model: fitter.fits(model) for model in sorted(ordered.order[~regular].tolist())}
    sizes = np.array(
        [len(others[m].fits) if m in others else 1 + folds for m in ordered.order.tolist()]
    )
    starts, total = np.cumsum(sizes) - sizes, sizes.sum()
    table = FitTable(
        design=space.design,
        fits=np.zeros((total, 4), np.int64),
        columns=np.full((total, widest), PADDING),
        roots=np.zeros((total, widest, widest)) if others else roots.reshape(total, widest, widest),
        terms=np.empty((count, folds, 2), np.int64),
        owners=np.repeat(ordered.order, sizes),
        prior_log_dets=np.zeros(total),
        unseen_columns=[others[m].unseen if m in others else [] for m in range(count)],
    )

    # A regular model has its full fit, then the training fit of each fold.
    places = starts[regular, None] + np.arange(1 + folds)
    table.fits[places, WIDTH] = ordered.widths[regular, None]
    table.fits[places, LEFT_OUT] = [NO_FOLD, *range(folds)]
    table.columns[places] = ordered.columns[regular, None]
    table.terms[ordered.order[regular]] = np.stack(
        np.broadcast_arrays(places[:, 1:], places[:, :1]), -1
    )
    if others:
        table.roots[places] = roots[regular]

    rows, end = [space.design], len(space.design)
    for model, start in zip(ordered.order[~regular], starts[~regular], strict=True):
        table.terms[model] = start + np.array(others[model].terms)
        for at, fit in enumerate(others[model].fits, start):
            width = len(fit.columns)
            table.fits[at, WIDTH], table.fits[at, LEFT_OUT] = width, fit.left_out
            table.columns[at, :width], table.roots[at, :width, :width] = fit.columns, fit.root
            if fit.prior is not None:
                rows.append(fit.prior)
                table.fits[at, PRIOR_START], end = end, end + len(fit.prior)
                table.fits[at, PRIOR_STOP] = end
                table.prior_log_dets[at] = log_det_of_root(
                    fit.prior[:, fit.columns[-len(fit.prior) :]]
                )
    return table._replace(design=np.vstack(rows))
