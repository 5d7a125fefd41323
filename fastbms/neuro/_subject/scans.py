"""Which scans take part, and in which fold."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays.checks import Array
from ..._arrays.folds import Folds
from ..._arrays.messages import listed, quoted
from ..._options import advice
from .._readers.images import Image
from .._readers.regressors import Regressors, Scans, matches

if TYPE_CHECKING:
    from .settings import Settings

# fMRIPrep's columns that flag dummy scans.
DUMMIES = "non_steady_state_outlier*"
_FEWEST_SCANS = 2
_MOST_FLAGGED = 0.9
_MOST_IN_GAPS = 1 / 3


class Fold(NamedTuple):
    """A run, or a part of a single one."""

    name: str
    run: int
    span: range  # its scans within the run, dropped ones too
    scans: Array  # those that are kept
    rows: Array  # the same, counted over all runs


def sampled_scans(sample_mask: ArrayLike | None, run: Image) -> Array:
    """The scans that a mask of nilearn's kind keeps: flags, or indices."""
    if sample_mask is None:
        return np.arange(run.volumes)
    given = np.asarray(sample_mask)
    if given.dtype == bool and given.shape == (run.volumes,):
        return np.flatnonzero(given)
    indices = given.ndim == 1 and given.dtype.kind in "iu" and given.size
    if not (
        indices and given[0] >= 0 and given[-1] < run.volumes and (given[1:] > given[:-1]).all()
    ):
        raise ValueError(
            f"the sample mask of {run.name} must be {run.volumes} booleans, or rising indices "
            f"of the scans to keep; got {given.dtype} with shape {given.shape}"
        )
    return given.astype(np.int64)


def scans_of(run: Image, label: str, sampled: Array, drop_first: int) -> Scans:
    """A table may cover the whole run, the run without its first scans, or the kept scans."""
    every = np.arange(run.volumes)
    return Scans(
        run.name, label, run.volumes, [every, every[drop_first:], sampled[sampled >= drop_first]]
    )


def flagged_scans(table: Regressors, patterns: Sequence[str]) -> Array:
    names = [name for name in table.columns if matches(name, patterns)]
    for name in names:
        if not np.isin(table.columns[name], (0, 1)).all():
            raise ValueError(
                f"{table.name}: column {quoted(name)} cannot flag scans, as it holds values "
                "other than 0 and 1" + advice("; narrow {drop_flagged}")
            )
    flagged = np.flatnonzero(table.matrix(names).any(axis=1))
    if len(flagged) > _MOST_FLAGGED * table.scans:
        raise ValueError(
            f"{table.name}: {listed(names)} flag {len(flagged)} of {table.scans} scans"
            + advice("; for {drop_flagged}, 1 must mark a scan to leave out")
        )
    return flagged


def _parts(run: Image, settings: "Settings", notes: list[str]) -> dict[str, range]:
    """Equal parts of a single run, by name."""
    first, count, gap = settings.drop_first, settings.splits, settings.gap
    size = (run.volumes - first - (count - 1) * gap) // count
    if size < _FEWEST_SCANS and count == 2:
        raise ValueError(f"{run.name} has too few scans for two halves and a gap of {gap}")
    if size < _FEWEST_SCANS:
        raise ValueError(
            f"{run.name} has too few scans for {count} parts with gaps of {gap}"
            + advice("; lower {splits} or {gap}")
        )
    starts = [first + (run.volumes - first - size) * at // (count - 1) for at in range(count)]
    word, parts = ("half", "halves") if count == 2 else ("part", f"{count} parts")
    gaps = " or ".join(map(str, np.unique(np.diff(starts)) - size))
    note = f"the single run was split in {parts} of {size} scans, {gaps} apart"
    scans = run.volumes - first
    if count * size < (1 - _MOST_IN_GAPS) * scans:
        note += f"; that uses only {count * size} of {scans} scans" + advice(
            ", so lower {splits} or {gap}"
        )
    notes.append(note)
    return {f"{word} {at}": range(start, start + size) for at, start in enumerate(starts, 1)}


def make_folds(
    runs: list[Image], names: list[str], kept: list[Array], settings: "Settings", notes: list[str]
) -> list[Fold]:
    if len(runs) == 1:
        spans = [(name, 0, span) for name, span in _parts(runs[0], settings, notes).items()]
    else:
        if settings.splits != 2:
            unused = advice("{splits} is for a single run", splits=settings.splits)
            notes.append(unused + f"; here the {len(runs)} runs are the folds")
        whole = [range(settings.drop_first, run.volumes) for run in runs]
        spans = [(names[at], at, span) for at, span in enumerate(whole)]
    starts, folds = np.cumsum([0, *(run.volumes for run in runs)]), []
    for name, run, span in spans:
        scans = np.intersect1d(np.array(span, np.int64), kept[run])
        if len(scans) < _FEWEST_SCANS:
            remedy = (
                advice("lower {splits}, or ")
                if len(runs) == 1 and len(spans) > 2
                else "leave that run out, or "
            )
            cause = f"{runs[run].name} has {len(scans)} scans left in {name}; "
            raise ValueError(cause + remedy + "drop fewer scans")
        folds.append(Fold(name, run, span, scans, starts[run] + scans))
    return folds


def named_rows(folds: list[Fold]) -> Folds:
    return Folds([fold.rows for fold in folds], [fold.name for fold in folds])


def fold_labels(folds: list[Fold], scans: int) -> Array:
    """Each scan's fold from 1, or -1 if it is left out."""
    labels = np.full(scans, -1)
    for number, fold in enumerate(folds, 1):
        labels[fold.rows] = number
    return labels
