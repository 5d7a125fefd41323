"""How far regressors overlap: within each model, and between whole models.

Throughout, ``bases`` has an orthonormal basis of each fold's nuisance, and ``per_run`` names the
columns that get weights of their own in each run.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import TypedDict

import numpy as np

from .._arrays.checks import Array
from .._arrays.folds import Folds
from .._arrays.messages import listed
from .._linear.designs import Design
from .rank import SAME_SPAN

# A column of which the nuisance leaves less than this share counts as absent.
_ABSENT = 1e-7
# A regressor with less than this share of its own is a mix of others, but for rounding.
_UNIQUE_SHARE = 1e-3
# Two spans are compared by their projections of this many random series.
_PROBES = 8


class ClosestPair(TypedDict):
    """The two most correlated regressors of a fold, as records hold them."""

    pair: list[str]
    r: float
    multiple_r: float  # the greatest of any regressor with all the others


def _closest_pair(matrix: Array, names: Sequence[object], basis: Array) -> ClosestPair | None:
    rest = matrix - basis @ (basis.T @ matrix)
    lengths = np.linalg.norm(rest, axis=0)
    present = np.flatnonzero(lengths > _ABSENT * np.linalg.norm(matrix, axis=0))
    if len(present) < 2:
        return None
    directions = rest[:, present] / lengths[present]
    products = directions.T @ directions
    sizes = np.triu(np.abs(products) + 1, 1)  # so that a correlation of 0 still beats the diagonal
    pair = divmod(int(sizes.argmax()), len(sizes))
    # The inverse's diagonal gives what all the others together leave of each column.
    inflations = np.diag(np.linalg.inv(products + 1e-10 * np.eye(len(present))))
    return {
        "pair": [str(names[present[at]]) for at in pair],
        "r": round(float(products[pair]), 3) + 0.0,  # never -0.0
        "multiple_r": round(float(np.sqrt(max(1 - 1 / inflations.max(), 0.0))), 3),
    }


def correlations(
    design: Design, per_run: Collection[str], folds: Folds, bases: list[Array]
) -> dict[str, ClosestPair]:
    """Find each fold's most correlated shared regressors, once the nuisance is removed."""
    shared = [at for at, name in enumerate(design.columns) if name not in per_run]
    matrix = design.matrix[:, shared]
    names = [design.columns[at] for at in shared]
    pairs = {
        fold: _closest_pair(matrix[rows], names, basis)
        for rows, fold, basis in zip(folds.rows, folds.names, bases, strict=True)
    }
    return {fold: pair for fold, pair in pairs.items() if pair}


def _beyond_nuisance(matrix: Array, folds: Folds, bases: list[Array]) -> Array:
    pairs = zip(folds.rows, bases, strict=True)
    return np.vstack([matrix[rows] - basis @ (basis.T @ matrix[rows]) for rows, basis in pairs])


def is_estimable(design: Design, name: str, folds: Folds, bases: list[Array]) -> bool:
    """Say whether a column can be told from the design's others and from the nuisance."""
    lengths = np.linalg.norm(design.matrix[np.concatenate(folds.rows)], axis=0)
    rest = _beyond_nuisance(design.matrix, folds, bases) / np.where(lengths > 0, lengths, 1)
    at = design.columns.index(name)
    others = np.delete(rest, at, axis=1)
    fitted = others @ np.linalg.lstsq(others, rest[:, at], rcond=1e-8)[0]
    return bool(np.linalg.norm(rest[:, at] - fitted) > _UNIQUE_SHARE)


def same_designs(
    models: Mapping[str, Design], per_run: Collection[str], folds: Folds, bases: list[Array]
) -> list[list[str]]:
    """Find the sets of models whose columns span the same, and so have the same evidence."""
    probes = np.random.default_rng(0).normal(size=(sum(map(len, folds.rows)), _PROBES))
    # For each count of all columns and of those per run: each span so far, and its models.
    sets: dict[tuple[int, int], list[tuple[Array, list[str]]]] = {}
    for name, design in models.items():
        per_run_count = sum(column in per_run for column in design.columns)
        candidates = sets.setdefault((len(design.columns), per_run_count), [])
        span = np.linalg.qr(_beyond_nuisance(design.matrix, folds, bases))[0]
        fingerprint = span @ (span.T @ probes)
        for other, members in candidates:
            if np.linalg.norm(fingerprint - other) <= SAME_SPAN * np.linalg.norm(other):
                members.append(name)
                break
        else:
            candidates.append((fingerprint, [name]))
    return [members for alike in sets.values() for _, members in alike if len(members) > 1]


def same_design_note(sets: Collection[Sequence[str]]) -> str:
    first, *others = sets
    text = f"the models {listed(first)} have the same design, and so tie in every voxel"
    if others:
        text += "; so do " + ", and ".join(listed(members) for members in others[:3])
    if len(others) > 3:
        text += f", and {len(others) - 3} more sets"
    return text
