"""Note designs whose folds predict each other badly."""

import numpy as np

from ..._analysis.evidence import PlannedModels
from ..._options import advice
from .designs import Designs
from .scans import Fold

# A handicap is notable from this many nats, if it is also this share of the fair cost.
_NOTABLE_NATS, _NOTABLE_SHARE = 3.0, 0.5
_MOST_SPLITS_ADVISED = 8


def _advice_on_splits(folds: list[Fold], spare_scans: list[int]) -> str:
    more = min(2 * len(folds), _MOST_SPLITS_ADVISED)
    # Each further part costs a gap, and its own nuisance.
    each = folds[1].span.start - folds[0].span.stop + len(folds[0].scans) - spare_scans[0]
    if 2 * each * (more - len(folds)) > sum(spare_scans):
        return advice(
            "; more {splits} would cost too many scans, unless {gap} or the nuisance shrinks"
        )
    return advice("; more folds may help, so pass {splits}", splits=more)


def note_imbalance(
    planned: PlannedModels, designs: Designs, folds: list[Fold], notes: list[str]
) -> None:
    per_run = np.array(
        [len(designs.per_run.intersection(names)) for names in planned.unseen_columns]
    )
    paid, fair = (costs[: len(designs.models)] for costs in planned.costs_of_weights(per_run))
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
