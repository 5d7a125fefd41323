"""Judge the rank of designs at the precision with which their tables were saved.

A column that differs from a mix of others by its rounding alone would otherwise count as
a regressor, and cost its model several nats.
"""

from typing import NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._arrays.folds import Folds
from .._arrays.linalg import qr, qr_triangle, triangular_inverse
from .._arrays.messages import listed
from .._linear.designs import Design
from .._notes import note
from .._options import advice

_MOST_DIGITS = 11
_FULL_PRECISION = 10.0**-_MOST_DIGITS
# Columns of so few digits and levels, such as boxcars, are taken as exact.
_CODING_DIGITS, _CODING_LEVELS = 3, 10
# However coarse the rounding, a column is kept if this share of it is its own.
_OWN_SHARE = 0.05
# Beside its size in another fold, a column this small would teach only a uselessly vague prior.
_NEGLIGIBLE = 0.02
# Rounding can hide behind later arithmetic, so spans that agree this far always count as the same.
SAME_SPAN = 1e-5


def _fewest_decimals(values: Array) -> Array:
    """Count the decimals that each column needs; infinite for one that is not rounded."""
    found = np.full(values.shape[1], np.inf)
    for count in range(_MOST_DIGITS, -1, -1):
        rounded = (np.abs(np.round(values, count) - values) <= 1e-15 * np.abs(values)).all(axis=0)
        if not rounded.any():
            break
        found[rounded] = count
    return found


def rounding_errors(matrix: Array) -> Array:
    """Bound the length of each column's error, from the digits that its values have."""
    sizes = np.abs(matrix)
    powers = 10.0 ** np.floor(np.log10(np.where(sizes > 1e-290, sizes, 1.0)))
    significant = _fewest_decimals(np.where(sizes > 1e-290, matrix / powers, 0.0))
    with np.errstate(over="ignore", invalid="ignore"):
        decimals = _fewest_decimals(matrix)
        is_float32 = (matrix.astype(np.float32) == matrix).all(axis=0)
    # The table may have been saved with fixed decimals, with significant digits, or as float32.
    errors = 0.5 * np.maximum(10.0**-decimals, powers * (sizes > 0) * 10.0**-significant)
    errors = np.maximum(errors, sizes * is_float32 * np.finfo(np.float32).eps / 2)
    levels = 1 + np.count_nonzero(np.diff(np.sort(matrix, axis=0), axis=0), axis=0)
    exact = (decimals == 0) | ((significant < _CODING_DIGITS) & (levels <= _CODING_LEVELS))
    return np.linalg.norm(np.maximum(errors * ~exact, sizes * _FULL_PRECISION), axis=0)


class RoundedColumns(NamedTuple):
    """Columns that are known only to within their rounding."""

    matrix: Array  # the columns, or any matrix with the same cross products
    errors: Array  # for each, a bound on the length of its rounding error
    limits: Array  # for each, the longest residual that may be put down to rounding

    @classmethod
    def of(cls, matrix: Array, errors: Array) -> "RoundedColumns":
        varying = np.linalg.norm(matrix - matrix.mean(axis=0), axis=0)
        least = _FULL_PRECISION * np.linalg.norm(matrix, axis=0)
        return cls(matrix, errors, _OWN_SHARE * varying + least)

    @classmethod
    def stacked(cls, parts: list["RoundedColumns"], picked: Array) -> "RoundedColumns":
        """Join the rows of several folds, for the ``picked`` columns."""
        return cls(
            qr_triangle(np.vstack([part.matrix[:, picked] for part in parts])),
            np.linalg.norm([part.errors[picked] for part in parts], axis=0),
            np.linalg.norm([part.limits[picked] for part in parts], axis=0),
        )

    def picked(self, columns: Array) -> "RoundedColumns":
        return RoundedColumns(self.matrix[:, columns], self.errors[columns], self.limits[columns])

    def spanned_by(self, independent: Array) -> Array:
        """Say for each column whether the ``independent`` ones explain it to within rounding."""
        basis, triangle = qr(self.matrix[:, independent])
        coordinates = basis.T @ self.matrix
        residuals = np.linalg.norm(self.matrix - basis @ coordinates, axis=0)
        weights = triangular_inverse(triangle) @ coordinates
        allowed = np.minimum(self.errors + self.errors[independent] @ np.abs(weights), self.limits)
        return residuals <= np.maximum(allowed, SAME_SPAN * np.linalg.norm(self.matrix, axis=0))

    def redundant(self) -> dict[int, list[int]]:
        """Map each column that earlier ones explain, to within rounding, to those earlier ones."""
        # This is Gram-Schmidt, which also builds the inverse of the kept columns' triangle.
        size = min(self.matrix.shape)
        basis = np.zeros((len(self.matrix), size))
        inverse = np.zeros((size, size))
        kept: list[int] = []
        found = {}
        for j, column in enumerate(self.matrix.T):
            rank = len(kept)
            known = basis[:, :rank]
            coordinates = known.T @ column
            coordinates += known.T @ (column - known @ coordinates)
            residual = column - known @ coordinates
            weights = inverse[:rank, :rank] @ coordinates
            length = np.linalg.norm(residual)
            allowed = self.errors[j] + np.abs(weights) @ self.errors[kept]
            if rank == size or length <= min(allowed, self.limits[j]):
                contributes = np.abs(weights) * self.limits[kept] > 1e-3 * self.limits[j]
                found[j] = [kept[at] for at in np.flatnonzero(contributes)]
                continue
            basis[:, rank] = residual / length
            inverse[:rank, rank] = -weights / length
            inverse[rank, rank] = 1 / length
            kept.append(j)
        return found


class FoldNuisance:
    """One fold's nuisance, less the columns that repeat earlier ones. Put the most exact first."""

    def __init__(self, matrix: Array) -> None:
        columns = RoundedColumns.of(matrix, rounding_errors(matrix))
        self._known_errors: dict[bytes, float] = {}
        kept = np.setdiff1d(np.arange(matrix.shape[1]), list(columns.redundant()))
        self.matrix = matrix[:, kept]
        self._errors = columns.errors[kept]
        self.basis, triangle = np.linalg.qr(self.matrix)
        self._inverse = triangular_inverse(triangle)

    def fingerprint(self) -> float:
        """Return the share of a fixed series that lies in the span, however that is coded."""
        chirp = np.sin(np.arange(len(self.matrix)) ** 2.0)
        series = chirp + np.cumsum(chirp) / 4
        return round(float(np.linalg.norm(self.basis.T @ series) / np.linalg.norm(series)), 8)

    def _rounding_errors(self, design: Array) -> Array:
        """Return `rounding_errors`. They are remembered, as models share most of their columns."""
        keys = [column.tobytes() for column in design.T]
        if new := [at for at, key in enumerate(keys) if key not in self._known_errors]:
            for at, error in zip(new, rounding_errors(design[:, new]), strict=True):
                self._known_errors[keys[at]] = error
        return np.array([self._known_errors[key] for key in keys])

    def removed_from(self, design: Array) -> RoundedColumns:
        """Return what the nuisance leaves of a design, with the rounding errors of both."""
        columns = RoundedColumns.of(design, self._rounding_errors(design))
        coordinates = self.basis.T @ design
        errors = columns.errors + self._errors @ np.abs(self._inverse @ coordinates)
        return RoundedColumns(
            qr_triangle(design - self.basis @ coordinates), errors, columns.limits
        )


def _beyond_nuisance(
    matrix: Array, folds: Folds, nuisance: list[FoldNuisance]
) -> list[RoundedColumns]:
    pairs = zip(folds.rows, nuisance, strict=True)
    return [block.removed_from(matrix[rows]) for rows, block in pairs]


def _collinear_error(design: Design, fold: str, columns: list[int]) -> ValueError:
    names = [str(design.columns[j]) for j in columns]
    return ValueError(
        f"{design.name} cannot predict {fold}: its columns {listed(names)} are collinear in "
        "all other scans, as when a modulator is constant there. Leave one of them out of the model"
        + advice(", or give them their own weights with {per_run_columns}", per_run_columns=names)
    )


def _absent(design: Design, parts: list[RoundedColumns], folds: Folds) -> Array:
    """Flag the columns ``(folds, columns)`` that have nothing to learn from in a fold."""
    lengths = np.array([np.linalg.norm(part.matrix, axis=0) for part in parts])
    absent = lengths <= np.array([np.minimum(part.errors, part.limits) for part in parts])
    small = lengths < _NEGLIGIBLE * lengths.max(axis=0)
    negligible = small & ~absent & (np.count_nonzero(~small, axis=0) == 1)
    for fold, flags in zip(folds.names, negligible, strict=True):
        if names := [name for name, flag in zip(design.columns, flags, strict=True) if flag]:
            note(
                f"{design.name}: {listed(names)} hardly vary in {fold}, as when an event "
                "comes too late to show, and were read as absent there"
            )
    return absent | negligible


def at_saved_precision(design: Design, folds: Folds, nuisance: list[FoldNuisance]) -> Design:
    """Zero a design's columns in the folds where they are absent, and drop the redundant ones.

    Columns that are collinear only in some fold's training rows raise a ValueError.
    """
    matrix = design.matrix.copy()
    parts = _beyond_nuisance(matrix, folds, nuisance)
    absent = _absent(design, parts, folds)
    for rows, part, flags in zip(folds.rows, parts, absent, strict=True):
        matrix[np.ix_(rows, flags)] = 0.0
        part.matrix[:, flags] = 0.0
        part.errors[flags] = 0.0
    kept = np.flatnonzero(~absent.all(axis=0))
    whole = RoundedColumns.stacked(parts, kept)
    redundant = list(whole.redundant())
    exact_repeats = whole._replace(errors=whole.limits * _FULL_PRECISION / _OWN_SHARE).redundant()
    if rounded := [design.columns[kept[j]] for j in redundant if j not in exact_repeats]:
        note(
            f"{design.name}: {listed(rounded)} repeat other columns but for the table's rounding, "
            "and were left out"
        )
    kept = np.delete(kept, redundant)
    df = [len(block.matrix) - block.matrix.shape[1] for block in nuisance]
    for at, fold in enumerate(folds.names):
        trained = kept[~np.delete(absent[:, kept], at, axis=0).all(axis=0)]
        if len(trained) < sum(df) - df[at]:  # else the planner says that rows are too few
            training = RoundedColumns.stacked(parts[:at] + parts[at + 1 :], trained)
            if collinear := training.redundant():
                first = min(collinear)
                raise _collinear_error(design, fold, trained[[*collinear[first], first]].tolist())
    return Design(matrix[:, kept], design.name, [design.columns[j] for j in kept])


class JointDesign(NamedTuple):
    """All designs' columns, without those that add nothing to the others."""

    by_fold: Array  # for weights in each fold: a column is zero in those where it adds nothing
    across_folds: Array  # for weights that the folds share


def joint_design(designs: list[Design], folds: Folds, nuisance: list[FoldNuisance]) -> JointDesign:
    matrix = np.unique(np.hstack([design.matrix for design in designs]), axis=1)
    parts = _beyond_nuisance(matrix, folds, nuisance)
    whole = RoundedColumns.stacked(parts, np.arange(matrix.shape[1]))
    across_folds = np.delete(matrix, list(whole.redundant()), axis=1)
    for rows, part in zip(folds.rows, parts, strict=True):
        matrix[np.ix_(rows, np.array([*part.redundant()], np.int64))] = 0.0
    return JointDesign(matrix, across_folds)
