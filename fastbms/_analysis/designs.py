"""One subject's designs over its folds, each fold with a nuisance of its own.

This is what images need beyond ``fb.evidence``: designs whose rank is judged at the precision of
their tables, and confounds that belong to one model and get a weight in each fold.
"""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from .._arrays.checks import Array
from .._arrays.folds import Folds
from .._linear.designs import Design
from .._linear.family import Members
from .._notes import muted
from . import overlap
from .rank import FoldNuisance, JointDesign, at_saved_precision, joint_design


def fold_labels(folds: Folds, scans: int) -> Array:
    """Each scan's fold from 1, or -1 if it is left out."""
    labels = np.full(scans, -1)
    for number, rows in enumerate(folds.rows, 1):
        labels[rows] = number
    return labels


class SubjectDesigns:
    """Starts from each fold's nuisance, and takes the models one by one through `add`.

    Attributes
    ----------
    given, models : dict of str to Design
        Each model's design with its redundant columns, and without them.
    families : dict of str to Members
        Those of the models that have free parameters, whose designs only stand in for them.
    per_fold : set of str
        The names of the columns that are one fold's copy of a confound.
    nuisance : ndarray, shape (scans, columns)
        Weights are each fold's own, so the folds' columns need not line up.
    spare_scans : list of int
        Each fold's scans, less the rank of its nuisance.
    """

    def __init__(self, folds: Folds, scans: int, nuisance: Sequence[Array]) -> None:
        self.folds = folds
        self.labels = fold_labels(folds, scans)
        self._blocks = [FoldNuisance(matrix) for matrix in nuisance]
        self._bases = [block.basis for block in self._blocks]
        self.spare_scans = [len(block.matrix) - block.matrix.shape[1] for block in self._blocks]
        self.nuisance = np.zeros((scans, max(block.matrix.shape[1] for block in self._blocks)))
        for rows, block in zip(folds.rows, self._blocks, strict=True):
            self.nuisance[rows, : block.matrix.shape[1]] = block.matrix
        self.given: dict[str, Design] = {}
        self.models: dict[str, Design] = {}
        self.families: dict[str, Members] = {}
        self.per_fold: set[str] = set()

    def add(self, model: str, matrix: Array, columns: list[str], confounds: list[str]) -> None:
        """Add a model. Each of its ``confounds`` gets a copy for each fold, zero in the others."""
        is_confound = np.array([name in confounds for name in columns], bool)
        blocks = [matrix[:, ~is_confound]]
        names = [name for name in columns if name not in confounds]
        for rows, fold in zip(*self.folds, strict=True):
            block = np.zeros((len(matrix), np.count_nonzero(is_confound)))
            block[rows] = matrix[np.ix_(rows, is_confound)]
            blocks.append(block)
            copies = [f"{name} in {fold}" for name in columns if name in confounds]
            names += copies
            self.per_fold.update(copies)
        self.given[model] = Design(np.hstack(blocks), f"model {model!r}", names)
        self.models[model] = at_saved_precision(self.given[model], self.folds, self._blocks)

    def add_members(
        self,
        model: str,
        columns: list[str],
        members: Array,
        labels: list[str],
        values: dict[str, list[float]],
        digests: frozenset[str],
    ) -> None:
        """Make a model a family, whose ``members`` take the place of these of its columns.

        They are ``(members, scans, columns)``.
        """
        given = self.given[model]
        kept = [at for at, name in enumerate(given.columns) if name not in columns]
        fixed = Design(given.matrix[:, kept], given.name, [given.columns[at] for at in kept])
        with muted():  # the whole design has had the same notes
            fixed = at_saved_precision(fixed, self.folds, self._blocks)
        count, scans, width = members.shape
        self.families[model] = Members(
            name=given.name,
            labels=labels,
            columns=np.ascontiguousarray(members.swapaxes(1, 2)).reshape(count * width, scans),
            bounds=width * np.arange(count + 1),
            fixed=fixed,
            prior=np.full(count, 1 / count),
            values={name: np.array(grid) for name, grid in values.items()},
            column_digests=digests,
        )

    @cached_property
    def joint(self) -> JointDesign:
        """All models' columns together, from whose residuals the noise is estimated."""
        return joint_design(list(self.models.values()), self.folds, self._blocks)

    def baselines(self) -> tuple[list[Design], list[int]]:
        """The designs of the nuisance alone, and which of them is each model's.

        A model's own confounds count as nuisance. Without them, every model would beat the
        baseline wherever they matter. So there is one design for each distinct set.
        """
        distinct = {}
        keys = []
        for design in self.models.values():
            picked = [at for at, name in enumerate(design.columns) if name in self.per_fold]
            matrix = design.matrix[:, picked]
            key = frozenset(column.tobytes() for column in matrix.T)
            distinct[key] = Design(matrix, "the baseline", [design.columns[at] for at in picked])
            keys.append(key)
        return list(distinct.values()), [list(distinct).index(key) for key in keys]

    def regressors(self) -> dict[str, list[str]]:
        """Each model's columns that have one weight for all folds."""
        return {
            model: [name for name in design.columns if name not in self.per_fold]
            for model, design in self.models.items()
        }

    def unknown_weights(self) -> dict[str, list[str]]:
        """The regressors that stayed in each model, but stand in for a column that was dropped."""
        found = {}
        for model, regressors in self.regressors().items():
            given = self.given[model]
            is_dropped = [name not in self.models[model].columns for name in given.columns]
            if given.matrix[:, np.flatnonzero(is_dropped)].any():
                found[model] = [name for name in regressors if not self.is_estimable(model, name)]
        return found

    def nuisance_fingerprints(self) -> list[float]:
        """A number for each fold that is equal if its nuisance spans the same."""
        return [block.fingerprint() for block in self._blocks]

    @cached_property
    def correlations(self) -> dict[str, dict[str, overlap.ClosestPair]]:
        """For each model and fold, the two regressors that are most correlated."""
        return {
            model: overlap.correlations(design, self.per_fold, self.folds, self._bases)
            for model, design in self.given.items()
        }

    def same_designs(self, besides: Collection[str]) -> list[list[str]]:
        """The sets of models that span the same, but for families and those in ``besides``."""
        skipped = {*besides, *self.families}
        others = {model: design for model, design in self.models.items() if model not in skipped}
        return overlap.same_designs(others, self.per_fold, self.folds, self._bases)

    def is_estimable(self, model: str, regressor: str) -> bool:
        """Whether the model can tell this regressor from its others, and from the nuisance."""
        return regressor in self.models[model].columns and overlap.is_estimable(
            self.given[model], regressor, self.folds, self._bases
        )
