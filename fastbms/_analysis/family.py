"""What stands in for a family among plain models, and when its estimates lie at the grid's edge."""

import hashlib
import math
from collections.abc import Hashable

import numpy as np

from .._arrays.checks import Array
from .._arrays.folds import Folds
from .._arrays.linalg import column_norms, column_space
from .._arrays.messages import quoted
from .._linear.family import FamilyFit as FamilyFit
from .._linear.family import Members

# A mean this far below its terms is what rounding leaves of members that cancel.
_CANCELLED = 1e-12
# A lead over the fixed columns is clear from this, plus the logarithm of the number of voxels.
_CLEAR_LEAD = 3.0
# An edge is noted if it has this share of the estimates, and so many times its own in the grid.
_NOTABLE_SHARE = 1 / 3
_NOTABLE_EXCESS = 1.5
# A parameter is pinned down if its SD is below this share of the prior's. That is put down to
# chance if it happens in no more than the second share of the voxels with a clear effect.
_PINNED_SD = 1 / 3
_FEWEST_PINNED = 0.05
# A spread may miss this share of a member's length. It has so many columns for each of a member's.
_MOST_MISSED = 0.02
_MOST_SPREAD = 32
_ROWS_PER_SPREAD = 5
_ABSORBED = 1e-10


def mean_member(members: Members) -> Array:
    """Return the members' mean under their prior. It has no columns if their widths differ."""
    widths = np.diff(members.bounds)
    rows = members.columns.shape[1]
    if np.ptp(widths):
        return np.zeros((rows, 0))
    stacked = members.columns.reshape(len(widths), widths[0], rows)
    mean = np.einsum("j,jqn->nq", members.prior, stacked)
    peaks = members.prior @ np.maximum(stacked.max(axis=2), -stacked.min(axis=2))
    return mean * (column_norms(mean) > _CANCELLED * math.sqrt(rows) * peaks)


def digests_of(members: Members) -> frozenset[str]:
    """Return texts that families share if they have the same members and prior, in any order.

    A family may state its own, one for each column, so that it can contain a part of itself.
    """
    if members.column_digests:
        return members.column_digests
    ranges = zip(members.bounds, members.bounds[1:], members.prior.tolist(), strict=False)
    digests = [
        hashlib.sha256((members.columns[start:stop] + 0.0).data).digest() + f"{prior:.10g}".encode()
        for start, stop, prior in ranges
    ]
    return frozenset([hashlib.sha256(b"".join(sorted(digests))).hexdigest()])


def _beyond(columns: Array, bases: list[Array], folds: Folds) -> Array:
    """Remove each fold's nuisance. Rows that are in no fold become 0."""
    residuals = np.zeros(columns.shape)
    for rows, basis in zip(folds.rows, bases, strict=True):
        residuals[rows] = columns[rows] - basis @ (basis.T @ columns[rows])
    return residuals


def spread_of(members: Members, folds: Folds, nuisance: Array) -> tuple[Array, bool]:
    """Return a few columns that, with their mean, span the members; and whether so few are enough.

    Beside the mean alone, another regressor would take up what the true member has beyond it.
    """
    bases = [column_space(nuisance[rows]) for rows in folds.rows]
    most = min(_MOST_SPREAD, sum(map(len, folds.rows)) // _ROWS_PER_SPREAD)
    means = mean_member(members)
    sets = max(means.shape[1], 1)  # if their widths differ, all their columns are taken together
    blocks = [means[:, :0]]
    for at in range(sets):
        given = np.column_stack([means[:, at : at + 1], members.columns[at::sets].T])
        left = _beyond(given / column_norms(given), bases, folds)
        lengths = np.linalg.norm(left, axis=0)
        unit = left / np.where(lengths > _ABSORBED, lengths, np.inf)
        mean, unit = np.hsplit(unit, [min(means.shape[1], 1)])
        left = unit - mean @ (mean.T @ unit)
        if left.shape[1] > len(left):  # the SVD would take several times as long
            directions = np.linalg.eigh(left @ left.T)[1][:, ::-1][:, :most]
        else:
            directions = np.linalg.svd(left, full_matrices=False)[0][:, :most]
        # What the worst member has beyond none of the directions, beyond the first, and so on.
        spanned = np.cumsum(np.vstack([np.zeros(left.shape[1]), directions.T @ left]) ** 2, axis=0)
        missed = ((left**2).sum(axis=0) - spanned).max(axis=1, initial=0.0)
        count = np.count_nonzero(missed > _MOST_MISSED**2)
        if count <= most:
            blocks.append(directions[:, :count])
    return np.hstack(blocks), len(blocks) > sets


def is_clear(fit: FamilyFit) -> Array:
    """Flag the voxels in which a family clearly beats its fixed columns."""
    return fit.lead > _CLEAR_LEAD + math.log(max(len(fit.lead), 1))


def crowded_edges(grid: Array, best: Array) -> list[str]:
    """List the edges of a grid, "lowest" or "highest", at which the ``best`` values crowd."""
    levels = np.unique(grid)
    least = max(_NOTABLE_SHARE, _NOTABLE_EXCESS / len(levels)) * len(best)
    edges = {"lowest": levels[0], "highest": levels[-1]}
    return [word for word in edges if np.count_nonzero(best == edges[word]) > least]


def edge_note(name: Hashable, grid: Array, edge: str, where: str) -> str:
    value = grid.min() if edge == "lowest" else grid.max()
    return (
        f"the best {quoted(name)} often lies at the grid's edge, at its {edge} value {value:g}, "
        f"{where}; the true value may lie beyond, so widen the grid if you can"
    )


def subject_edge_notes(fit: FamilyFit, members: Members) -> list[str]:
    """Note the `crowded_edges` in the voxels that have a clear effect, and pin a parameter down.

    Elsewhere the best member is often at an edge, just as that differs most from the others.
    """
    clear = is_clear(fit)
    texts = []
    for (name, grid), sd in zip(members.values.items(), fit.sd, strict=True):
        prior_sd = np.sqrt(members.prior @ (grid - members.prior @ grid) ** 2)
        best = grid[fit.best[clear & (sd < _PINNED_SD * prior_sd)]]
        possible = grid[members.prior > 0]
        if len(best) > _FEWEST_PINNED * np.count_nonzero(clear):
            where = "where the data pin it down"
            texts += [
                edge_note(name, possible, edge, where) for edge in crowded_edges(possible, best)
            ]
    return texts
