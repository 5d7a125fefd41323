"""Note designs whose folds predict each other badly."""

import numpy as np

from ..._arrays.checks import Array
from ..._linear.constants import volume_terms
from ..._linear.planner import Planner
from ..._options import advice
from ...kernels.glm.plan import FULL_FIT, WIDTH
from .designs import Designs
from .scans import Fold

# A handicap is notable from this many nats, if it is also this share of the fair cost.
_NOTABLE_NATS, _NOTABLE_SHARE = 3.0, 0.5
_MOST_SPLITS_ADVISED = 8


def costs_of_weights(planner: Planner, designs: Designs) -> tuple[Array, Array]:
    """What each model's evidence pays for its weights: as it is, and if all folds were alike.

    Columns with weights for each run are left out of both, as they are meant to differ.
    """
    count, sizes = len(designs.models), planner.space.sizes
    paid = -volume_terms(planner.table, planner.space)[0][:count].sum(axis=1)
    unseen = planner.unseen_columns[:count]
    per_run = np.array([len(designs.per_run.intersection(names)) for names in unseen])
    widths = planner.table.fits[planner.table.terms[:count, 0, FULL_FIT], WIDTH]
    each_fair = -np.log1p(-sizes / sizes.sum()).sum() / 2
    return paid - per_run * np.log1p(sizes.mean()) / 2, (widths - per_run) * each_fair


def _advice_on_splits(folds: list[Fold], spare_scans: list[int]) -> str:
    more = min(2 * len(folds), _MOST_SPLITS_ADVISED)
    # Each further part costs a gap, and its own nuisance.
    each = folds[1].span.start - folds[0].span.stop + len(folds[0].scans) - spare_scans[0]
    if 2 * each * (more - len(folds)) > sum(spare_scans):
        return advice(
            "; more {splits} would cost too many scans, unless {gap} or the nuisance shrinks"
        )
    return advice("; more folds may help, so pass {splits}", splits=more)


def note_imbalance(planner: Planner, designs: Designs, folds: list[Fold], notes: list[str]) -> None:
    paid, fair = costs_of_weights(planner, designs)
    handicaps = paid - fair
    notable = np.flatnonzero(handicaps > np.maximum(_NOTABLE_NATS, _NOTABLE_SHARE * fair))
    if not len(notable):
        return
    worst = notable[handicaps[notable].argmax()]
    note = (
        f"the folds predict each other badly: the regressors of {designs.models[worst].name} are "
        f"spread so unevenly that it loses up to {handicaps[worst]:.0f} in log evidence, and a "
        "wrong model can win"
    )
    if len(notable) > 1:
        note += f" ({len(notable)} models are affected)"
    if folds[-1].run == 0 and len(folds) < _MOST_SPLITS_ADVISED:
        note += _advice_on_splits(folds, designs.spare_scans)
    notes.append(note)
