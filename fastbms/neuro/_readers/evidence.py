"""Evidence maps, as one array over the voxels that have evidence."""

from collections.abc import Sequence

import numpy as np
from tqdm import tqdm

from ..._arrays.checks import Array
from ..._options import advice
from .images import Image
from .streams import file_threads


def _read_subject(maps: Sequence[Image], inside: Array | slice) -> tuple[Array, Array, Array]:
    """Its evidence where it has any; whether it has; and whether all its maps are 0."""
    first = maps[0].volume()[inside]
    possible = np.flatnonzero(first < np.inf)  # most of a grid is NaN, and need not be held
    values = np.empty((len(maps), len(possible)))

    def read(at: int) -> None:
        values[at] = (maps[at].volume()[inside] if at else first)[possible]

    with file_threads() as pool:
        list(pool.map(read, range(len(maps))))
    present, blank = np.zeros((2, len(first)), bool)
    blank[possible] = ~values.any(axis=0)  # some tools write 0 outside the brain
    present[possible] = is_kept = np.isfinite(values.max(axis=0)) & ~blank[possible]
    return values if is_kept.all() else values.compress(is_kept, axis=1), present, blank


def load_evidence(
    maps: dict[str, list[Image]],
    inside: Array | slice,
    notes: list[str],
    *,
    omit: bool,
    progress: bool,
) -> tuple[Array, Array]:
    """Evidence ``(subjects, models, voxels)``, and those voxels' numbers."""
    rows, parts, zeros = list(zip(*maps.values(), strict=True)), [], 0
    coverage = np.zeros((), int)  # it takes its size from a map that could be read
    for row in tqdm(rows, desc="reading", unit="subject", disable=not progress):
        values, present, blank = _read_subject(row, inside)
        if not present.any():
            raise ValueError(
                f"no voxel has evidence in all of {', '.join(image.name for image in row)}"
            )
        zeros, coverage = zeros + blank.sum(), coverage + present
        parts.append((present, values))
    kept = coverage >= (1 if omit else len(rows))
    if not kept.any():
        raise ValueError(
            "no voxel has evidence from every subject" + advice("; see {nan_policy=omit}")
        )
    if zeros:
        notes.append("voxels where all of a subject's maps are exactly 0 were read as missing")
    if partly := np.count_nonzero((coverage > 0) & (coverage < len(rows))):
        kept_out = "are NaN" + advice("; {nan_policy=omit} keeps them")
        fate = "use the other subjects" if omit else kept_out
        least = min(range(len(rows)), key=lambda at: np.count_nonzero(parts[at][0]))
        fewest = rows[least][0].name
        notes.append(f"{partly} voxels lack some subjects ({fewest} has fewest), and " + fate)
    lme = np.empty((len(rows), len(maps), kept.sum()))
    for subject in lme[::-1]:
        present, values = parts.pop()
        subject[:] = np.nan
        for model, evidence in zip(subject, values, strict=True):
            model[present[kept]] = evidence[kept[present]]
    return lme, np.flatnonzero(kept) if isinstance(inside, slice) else inside[kept]
