"""Regressors' weights, averaged over the models by their posterior probabilities."""

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.folds import Folds
from ..._arrays.messages import nearest, quoted
from ..._linear.arma import ARMA11
from ..._linear.designs import Design
from ..._linear.model_space import ModelSpace, model_space
from ..._linear.voxelwise import NO_KIND, kinds_of
from ..._linear.whitening import whitenings
from .._readers.runs import Loaded
from .evidence import Models

_BATCH = 4096
# A regressor with less than this share of its own is a mix of others, but for rounding.
_UNIQUE_SHARE = 1e-3


def _without(matrix: Array, nuisance: Array) -> Array:
    """The columns' residuals, after the nuisance's columns that are not zero."""
    basis = np.linalg.qr(nuisance[:, nuisance.any(axis=0)])[0]
    return matrix - basis @ (basis.T @ matrix)


def _is_estimable(design: Design, name: str, nuisance: Array, folds: Folds) -> bool:
    rest = np.vstack([_without(design.matrix[rows], nuisance[rows]) for rows in folds.rows])
    lengths = np.linalg.norm(design.matrix[np.concatenate(folds.rows)], axis=0)
    rest, at = rest / np.where(lengths > 0, lengths, 1), list(design.columns).index(name)
    others = np.delete(rest, at, axis=1)
    fitted = others @ np.linalg.lstsq(others, rest[:, at], rcond=1e-8)[0]
    return bool(np.linalg.norm(rest[:, at] - fitted) > _UNIQUE_SHARE)


class Averager:
    """Making one refuses names that no model has, unless the subject ``may_lack`` them."""

    def __init__(
        self, models: Models, names: list[str], notes: list[str], *, may_lack: bool
    ) -> None:
        designs, folds = models.designs, models.folds
        self._designs, self._folds, self._names = designs, folds, names
        known = [str(name) for design in designs.given for name in design.columns]
        self._unknown = np.zeros(len(names), bool)
        for at, name in enumerate(names):
            if name not in known and may_lack:
                self._unknown[at] = True
                notes.append(f"no model has {quoted(name)} in this subject, so its average is NaN")
            elif name not in known:
                raise ValueError(
                    f"no model has a regressor {quoted(name)} with one weight for all runs, so it "
                    f"cannot be averaged{nearest(name, known)}"
                )
            for given, kept in zip(designs.given, designs.models, strict=True):
                if name in given.columns and not (
                    name in kept.columns and _is_estimable(given, name, designs.nuisance, folds)
                ):
                    self._unknown[at] = True
                    notes.append(
                        f"{given.name} cannot tell {quoted(name)} from its other columns and the "
                        "nuisance, so its average is NaN"
                    )

    def _filters(self, noise: ARMA11, space: ModelSpace) -> tuple[Array, Array]:
        """What turns a series into generalised least squares, in two steps.

        The first is ``(coordinates, scans)`` for all models, and the second is
        ``(models, names, coordinates)``.
        """
        nuisance, white = self._designs.nuisance, np.zeros_like(space.union)
        pairs = list(zip(self._folds.rows, whitenings(noise, len(white), self._folds), strict=True))
        for rows, whitening in pairs:
            white[rows] = _without(*map(whitening.apply, (space.union[rows], nuisance[rows])))
        basis, triangle = np.linalg.qr(white)
        weights = np.zeros((len(space.models), len(self._names), len(triangle)))
        for model_weights, design, members in zip(
            weights, space.models, space.members, strict=True
        ):
            if wanted := [name for name in self._names if name in design.columns]:
                lengths = np.linalg.norm(triangle[:, members], axis=0)
                inverse = np.linalg.pinv(triangle[:, members] / lengths) / lengths[:, None]
                places = [list(design.columns).index(name) for name in wanted]
                model_weights[np.isin(self._names, wanted)] = inverse[places]
        for rows, whitening in pairs:  # from whitened series to the series themselves
            basis[rows] = whitening.apply_transpose(basis[rows])
        return basis.T, weights

    def average(self, runs: Loaded, noise: ARMA11, probabilities: Array) -> Array:
        """``(names, columns)``. A model that lacks a regressor counts with the weight 0."""
        kinds, rows = kinds_of(noise), np.concatenate(self._folds.rows)
        each = np.where(runs.usable, kinds.of_voxel, NO_KIND)
        averages = np.full((len(self._names), len(each)), np.nan)
        space = model_space(self._designs.models)
        for kind in np.unique(each[each != NO_KIND]):
            projection, to_weights = self._filters(kinds.covariance(kind), space)
            projection, alike = projection[:, rows], np.flatnonzero(each == kind)
            for columns in np.array_split(alike, 1 + len(alike) // _BATCH):
                weights = to_weights @ (projection @ runs.values(rows, columns))
                averages[:, columns] = (weights * probabilities[:, None, columns]).sum(axis=0)
        averages[self._unknown] = np.nan
        return averages
