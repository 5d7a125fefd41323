"""What stands in for a family among plain models, and when its estimates lie at the grid's edge."""

import hashlib
import math
from collections.abc import Hashable, Mapping

import numpy as np

from .._arrays.checks import Array
from .._arrays.linalg import column_norms
from .._arrays.messages import quoted
from .._linear.family import FamilyFit as FamilyFit
from .._linear.family import Members

# A mean this far below its terms is what rounding leaves of members that cancel.
_CANCELLED = 1e-12
# A lead over the fixed columns is clear from this, plus the logarithm of the number of voxels.
_CLEAR_LEAD = 3.0
# An edge is noted if it has this share of the estimates, and twice its share of the grid's values.
_NOTABLE_SHARE = 1 / 3
CLEAR = "the voxels or regions with a clear effect"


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


def digest_of(members: Members) -> str:
    """Return a text that families share if they have the same members and prior, in any order."""
    ranges = zip(members.bounds, members.bounds[1:], members.prior.tolist(), strict=False)
    digests = [
        hashlib.sha256((members.columns[start:stop] + 0.0).data).digest() + f"{prior:.10g}".encode()
        for start, stop, prior in ranges
    ]
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()


def clear_estimates(fit: FamilyFit) -> Array:
    """Return the best members of the voxels in which the family clearly beats its fixed columns.

    Elsewhere the best member is often at an edge, just as that differs most from the others.
    """
    return fit.best[fit.lead > _CLEAR_LEAD + math.log(max(len(fit.lead), 1))]


def edge_notes(values: Mapping[Hashable, Array], best: Array, which: str) -> list[str]:
    """Say for which parameters the ``best`` members, of the places ``which``, crowd at an edge."""
    texts = []
    for name, grid in values.items():
        levels = np.unique(grid)
        for word, edge in ("lowest", levels[0]), ("highest", levels[-1]):
            count = np.count_nonzero(grid[best] == edge)
            if count > max(_NOTABLE_SHARE, 2 / len(levels)) * len(best):
                texts.append(
                    f"the best {quoted(name)} lies at the grid's edge, at its {word} value "
                    f"{edge:g}, in {count / len(best):.0%} of {which}; the true value may lie "
                    "beyond, so widen the grid if it can be"
                )
    return texts
