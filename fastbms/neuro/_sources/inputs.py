"""Open all inputs of one subject, or of the group, and check them against each other.

This goes as far as names and headers allow. No run's or map's voxels are read.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays.checks import Array, as_list, refuse_foreign
from ..._arrays.messages import nearest, quoted
from ..._notes import note
from ..._options import advice
from ..._paths import PathLike, expanded
from .._names import BASELINE, BY_REGION, MAP_ENDING, require_file_names
from .._settings import SubjectSettings
from . import pairing
from .formats import MapLike, RunLike, open_image, open_run
from .images import Image, Series, unstacked
from .pairing import AS_BASELINE, labels_of, named_file, same_label
from .regions import all_regions, joined_by_name, open_results, scans_with_values, with_regions
from .surfaces import MappedSurface, MeshLike, read_mesh, surfaces_of
from .tables import FamilyTable, RunScans, RunTable, TableLike, TextTable, peek_at_table

_Item = TypeVar("_Item")
# One item for each run; that of a single run may stand alone.
PerRun: TypeAlias = Sequence[_Item] | _Item
_MapsLike: TypeAlias = Sequence[MapLike | Image] | MapLike


@dataclass(frozen=True)
class Subject:
    """One subject's inputs, as for `cv_lme_maps`.

    See Also
    --------
    run_cohort
    """

    bold: PerRun[RunLike]
    models: Mapping[str, PerRun[TableLike]]
    nuisance: PerRun[TableLike | None] = None
    mask: MapLike | None = None
    sample_masks: PerRun[ArrayLike | None] = None
    atlas: MapLike | None = None


class SubjectInputs(NamedTuple):
    """One subject's opened images, and its tables with one entry for each run."""

    runs: list[Image]
    run_names: list[str]  # what notes call them
    sampled: list[Array]  # each run's scans that its sample mask keeps
    models: Mapping[str, Sequence[TableLike | RunTable]]
    nuisance: Sequence[TableLike | TextTable | None]  # empty if there is none
    mask: Image | None
    atlas: Image | None
    spm: Mapping[str, PathLike] = {}  # the files that the models were read from
    families: Mapping[str, FamilyTable] = {}  # the members of those models that have any

    def scans(self, drop_first: int) -> list[RunScans]:
        return [
            RunScans(run.name, label, run.volumes, drop_first, sampled)
            for run, label, sampled in zip(self.runs, self.run_names, self.sampled, strict=True)
        ]


def is_regional(settings: SubjectSettings, inputs: SubjectInputs) -> bool:
    """Whether the patterns of sets of voxels are scored, which then share one noise model."""
    return bool((inputs.atlas and not settings.regions) or settings.searchlight)


def is_by_region(settings: SubjectSettings, inputs: SubjectInputs) -> bool:
    """Whether the results are one table of regions, and not a file for each map."""
    return settings.edition == 2 and bool(settings.regions or inputs.runs[0].locations)


def _design_rows(designs: list[TableLike]) -> int:
    """The length of a run's design. One that cannot be read is reported when its turn comes."""
    for design in designs:
        if not isinstance(design, str | os.PathLike):
            return len(np.atleast_1d(design))
        with suppress(ValueError, OSError):
            return len(peek_at_table(design).places)
    return 1


def _overlap(first: Image, second: Image) -> bool:
    """Whether two runs that start in one file would share scans."""
    if isinstance(first, Series) and isinstance(second, Series) and len(first.files) == 1:
        return bool({*first.picks()[:, 0]} & {*second.picks()[:, 0]})
    return True


def require_distinct_runs(runs: list[Image]) -> None:
    """Refuse runs that are on different grids, have a single scan, or are given twice."""
    if not runs:
        raise ValueError("bold is empty; expected at least one run")
    for number, run in enumerate(runs):
        run.require_grid_of(runs[0])
        if run.volumes < 2:
            raise ValueError(
                f"{run.name} is a single volume; expected a 4-D run, or a run's 3-D files"
                + advice(" after {series}")
                + " (in Python, as a list in the list)"
            )
        earlier = [other.path for other in runs[:number] if other.path and _overlap(other, run)]
        if run.path and any(os.path.samefile(run.path, path) for path in earlier):
            raise ValueError(f"{run.name} is given twice, so it would be tested on itself")


def _one_per_run(given: PerRun[_Item], runs: int, label: str, unit: str = "tables") -> list[_Item]:
    items = as_list(given)
    if len(items) != runs:
        raise ValueError(
            f"{label} has {len(items)} {unit} for {runs} runs; expected one for each run"
        )
    return items


def _sampled_scans(sample_mask: ArrayLike | None, run: Image) -> Array:
    """The scans that a sample mask keeps. As in nilearn, it holds flags or indices."""
    if sample_mask is None:
        return np.arange(run.volumes)
    given = np.asarray(sample_mask)
    if given.dtype == bool and given.shape == (run.volumes,):
        return np.flatnonzero(given)
    are_indices = given.ndim == 1 and given.dtype.kind in "iu" and given.size
    are_rising = are_indices and (given[1:] > given[:-1]).all()
    if not (are_rising and given[0] >= 0 and given[-1] < run.volumes):
        raise ValueError(
            f"the sample mask of {run.name} must be {run.volumes} booleans, or rising indices "
            f"of the scans to keep; got {given.dtype} with shape {given.shape}"
        )
    return given.astype(np.int64)


def open_optional(given: MapLike | None, role: Literal["mask", "atlas"]) -> Image | None:
    return None if given is None else open_image(given, f"the {role}", wanted=role)


def _require_subject_labels(inputs: SubjectInputs) -> None:
    """Refuse runs and tables whose paths contradict their pairing."""
    runs = list(map(named_file, inputs.runs))
    lists = [*inputs.models.values(), inputs.nuisance]
    named = [list(map(named_file, tables)) for tables in lists if tables]
    pairing.require_paired_tables(runs, named, list(inputs.models))
    if inputs.mask:  # one subject's mask may well serve all in a common space
        mask = [named_file(inputs.mask)]
        of_runs = labels_of(runs, mask)[0].get("sub")
        of_mask = labels_of(mask, runs)[0].get("sub")
        if of_runs and of_mask and not same_label(of_runs, of_mask):
            note(f"the mask is that of sub-{of_mask}, but the runs are of sub-{of_runs}")


def open_subject(subject: Subject, edition: int, *, ignore_labels: bool) -> SubjectInputs:
    """Open a subject's images, and check that each run has its tables, which are not yet read."""
    if not isinstance(subject.models, Mapping) or not subject.models:
        refuse_foreign(subject.models, "models, a dict by name", "table")
        raise TypeError("models must map each model's name to its design tables")
    for name, tables in subject.models.items():
        refuse_foreign(tables, f"model {name!r}", "table")
    refuse_foreign(subject.nuisance, "nuisance", "nuisance")
    require_file_names(subject.models, "model", MAP_ENDING)
    first_designs = as_list(next(iter(subject.models.values())))
    runs = [
        open_run(run, f"run {at + 1}", partial(_design_rows, first_designs[at : at + 1]))
        for at, run in enumerate(as_list(subject.bold))
    ]
    if edition == 2:
        runs = joined_by_name(runs)
    require_distinct_runs(runs)
    models: dict[str, list[TableLike]] = {
        name: _one_per_run(tables, len(runs), f"model {name!r}")
        for name, tables in subject.models.items()
    }
    nuisance: list[TableLike | None] = []
    if subject.nuisance is not None:
        nuisance = _one_per_run(subject.nuisance, len(runs), "nuisance")
    mask = open_optional(subject.mask, "mask")
    atlas = open_optional(subject.atlas, "atlas")
    sample_masks: list[ArrayLike | None] = [None] * len(runs)
    if subject.sample_masks is not None:
        sample_masks = _one_per_run(subject.sample_masks, len(runs), "sample_masks", "masks")
    sampled = [_sampled_scans(*pair) for pair in zip(sample_masks, runs, strict=True)]
    if edition == 2:
        sampled = list(map(np.intersect1d, sampled, map(scans_with_values, runs)))
    names = [f"run {at + 1}" for at in range(len(runs))]
    inputs = SubjectInputs(runs, names, sampled, models, nuisance, mask, atlas)
    if not ignore_labels:
        _require_subject_labels(inputs)
    return inputs


class GroupInputs(NamedTuple):
    """The group's opened images."""

    # Each model's images as they were given, and any baseline's under `AS_BASELINE`.
    images: dict[str, list[Image]]
    maps: dict[str, list[Image]]  # the same, with stacks taken apart into a map for each subject
    mask: Image | None
    atlas: Image | None
    anatomy: Image | None
    surfaces: list[MappedSurface]

    @property
    def models(self) -> list[str]:
        return [name for name in self.maps if name != AS_BASELINE]

    @property
    def like(self) -> Image:
        """An image with the grid and the format of all."""
        return self.images[self.models[0]][0]

    @property
    def first_maps(self) -> list[Image]:
        """The first model's maps, which stand for the subjects."""
        return self.maps[self.models[0]]

    @property
    def baseline(self) -> list[Image]:
        return self.maps.get(AS_BASELINE, [])

    def is_the_baseline(self, model: str) -> bool:
        """Whether the maps of this model were also given as the baseline's."""
        return _identities(self.images[model]) == _identities(self.images.get(AS_BASELINE, []))


def _identities(images: list[Image]) -> list[object]:
    return [
        (os.path.realpath(image.path), image.column) if image.path else id(image.source)
        for image in images
    ]


def _open_map(
    given: MapLike | Image, stem: str, label: str, tables: Callable[[str], Mapping[str, Image]]
) -> Image:
    """Open a map. Of a subject's results by region, that is the column ``stem``."""
    if not (isinstance(given, str | os.PathLike) and Path(given).name == BY_REGION):
        return open_image(given, label)
    columns = tables(expanded(given))
    if stem not in columns:
        raise ValueError(f"{given} has no column {quoted(stem)}{nearest(stem, columns)}")
    return columns[stem]


def _open_maps(models: Mapping[str, _MapsLike]) -> dict[str, list[Image]]:
    """Open each model's images, and check that they hold as many maps, on one grid."""
    called = {name: "the baseline" if name == AS_BASELINE else repr(name) for name in models}
    tables = cache(open_results)
    maps = {}
    for name, given in models.items():
        stem = BASELINE if name == AS_BASELINE else f"{name}{MAP_ENDING}"
        maps[name] = [
            _open_map(item, stem, f"map {at} of {called[name]}", tables)
            for at, item in enumerate(as_list(given), 1)
        ]
    if any(image.column for image in chain(*maps.values())):
        regions = all_regions(chain(*maps.values()))
        maps = {name: [with_regions(image, regions) for image in maps[name]] for name in maps}
    counts = {name: sum(image.volumes for image in images) for name, images in maps.items()}
    if len({*counts.values()}) > 1 or not all(counts.values()):
        found = ", ".join(f"{called[name]} has {count}" for name, count in counts.items())
        raise ValueError(f"every model needs one map for each subject, but {found}")
    like, *others = (image for images in maps.values() for image in images)
    for image in others:
        image.require_grid_of(like)
    # The baseline may be one of the models.
    pairing.require_distinct_maps(
        image for name in maps if name != AS_BASELINE for image in maps[name]
    )
    pairing.require_distinct_maps(maps.get(AS_BASELINE, []))
    return maps


def open_group(
    models: Mapping[str, _MapsLike],
    baseline: _MapsLike | None,
    mask: MapLike | None,
    atlas: MapLike | None,
    anatomy: MapLike | None,
    mesh: Sequence[MeshLike] | MeshLike | None,
) -> GroupInputs:
    """Open the group's maps and images, and check that they agree in number and grid."""
    if AS_BASELINE in models:  # it would pass for the baseline, and no file could have its name
        require_file_names([AS_BASELINE], "model")
    images = _open_maps(models if baseline is None else {**models, AS_BASELINE: baseline})
    meshes = [] if mesh is None else as_list(mesh)
    inputs = GroupInputs(
        images=images,
        maps={name: list(chain(*map(unstacked, stacks))) for name, stacks in images.items()},
        mask=open_optional(mask, "mask"),
        atlas=open_optional(atlas, "atlas"),
        anatomy=None if anatomy is None else open_image(anatomy, "the anatomy"),
        surfaces=[],
    )
    opened = [read_mesh(given, f"mesh {at}") for at, given in enumerate(meshes, 1)]
    return inputs._replace(surfaces=surfaces_of(opened, inputs.like))


def require_group_labels(
    inputs: GroupInputs, conditions: Collection[Sequence[int]], labels: Sequence[str] | None
) -> None:
    """Refuse maps whose paths contradict their order, or the groups or conditions in ``labels``.

    ``conditions`` has the positions of each condition's maps.
    """
    first = inputs.first_maps
    for members in conditions or [range(len(first))]:
        in_condition = {name: [maps[at] for at in members] for name, maps in inputs.maps.items()}
        pairing.require_paired_maps(in_condition)
    pairing.require_same_subjects([[first[at] for at in members] for members in conditions])
    if labels:
        pairing.require_fitting_labels(first, labels)


def note_runs_among_stacks(inputs: GroupInputs) -> None:
    for image in chain(*inputs.images.values()):
        if image.volumes > 1 and re.search(r"bold|run-?\d", Path(image.name).name):
            note(f"{image.name} is named like a run, but was read as a stack of subjects")


class SubjectGrids:
    """Finds the subjects that lie on another grid than most. It holds one image of each grid."""

    def __init__(self) -> None:
        self._subjects: dict[Image, list[str]] = {}

    def add(self, subject: str, image: Image) -> None:
        like = next((like for like in self._subjects if not image.grid_difference(like)), image)
        self._subjects.setdefault(like, []).append(subject)

    @property
    def usual(self) -> Image | None:
        return max(self._subjects, key=lambda like: len(self._subjects[like]), default=None)

    def strays(self) -> dict[str, str]:
        """For each subject off the usual grid, a sentence on how its grid differs."""
        usual = self.usual
        found: dict[str, str] = {}
        for like, subjects in self._subjects.items():
            if usual and (difference := like.grid_difference(usual)):
                cause = f"its grid is not that of most subjects: {difference}"
                found |= dict.fromkeys(subjects, cause)
        return found
