"""How far regressors overlap: within each model, and between whole models."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import listed
from ..._linear.designs import Design
from .._outputs.records import Record
from .designs import Designs
from .scans import Fold

# A column of which the nuisance leaves less than this share counts as absent.
_ABSENT = 1e-7
# Designs are saved with a few digits, so their spans agree only this far.
_SAME_SPAN = 1e-5
_PROBES = 8


def _closest_pair(matrix: Array, names: Sequence[object], basis: Array) -> Record | None:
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
        "r": round(float(products[pair]), 3) + 0.0,
        "multiple_r": round(float(np.sqrt(max(1 - 1 / inflations.max(), 0.0))), 3),
    }


def correlations(designs: Designs, folds: list[Fold]) -> list[dict[str, Record]]:
    """For each model and fold, its most correlated regressors, once the nuisance is removed."""
    found = []
    for design in designs.given:
        shared = [at for at, name in enumerate(design.columns) if name not in designs.per_run]
        matrix, names = design.matrix[:, shared], [design.columns[at] for at in shared]
        pairs = {
            fold.name: _closest_pair(matrix[fold.rows], names, basis)
            for fold, basis in zip(folds, designs.bases, strict=True)
        }
        found.append({name: pair for name, pair in pairs.items() if pair})
    return found


def _fingerprint(matrix: Array, folds: list[Fold], bases: list[Array], probes: Array) -> Array:
    """The probes' projections on what the nuisance leaves of these columns."""
    parts = [matrix[fold.rows] for fold in folds]
    rests = [part - basis @ (basis.T @ part) for part, basis in zip(parts, bases, strict=True)]
    span = np.linalg.qr(np.vstack(rests))[0]
    return span @ (span.T @ probes)


def same_designs(
    models: Mapping[str, Design], designs: Designs, folds: list[Fold]
) -> list[list[str]]:
    """The sets of models whose columns span the same, and that so have the same evidence."""
    rows = sum(len(fold.rows) for fold in folds)
    probes = np.random.default_rng(0).normal(size=(rows, _PROBES))
    sets: dict[tuple[int, int], list[tuple[Array, list[str]]]] = {}
    for name, design in models.items():
        split = sum(column in designs.per_run for column in design.columns)
        candidates = sets.setdefault((len(design.columns), split), [])
        fingerprint = _fingerprint(design.matrix, folds, designs.bases, probes)
        for other, members in candidates:
            if np.linalg.norm(fingerprint - other) <= _SAME_SPAN * np.linalg.norm(other):
                members.append(name)
                break
        else:
            candidates.append((fingerprint, [name]))
    return [members for alike in sets.values() for _, members in alike if len(members) > 1]


def same_design_note(sets: Collection[Sequence[str]]) -> str:
    first, *others = sets
    note = f"the models {listed(first)} have the same design, and so tie in every voxel"
    if others:
        note += "; so do " + ", and ".join(listed(members) for members in others[:3])
    return note + (f", and {len(others) - 3} more sets" if len(others) > 3 else "")
