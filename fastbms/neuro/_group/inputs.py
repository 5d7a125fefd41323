"""The group's inputs, checked against each other as far as their names and headers allow."""

import os
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ..._arrays.checks import as_list
from ..._arrays.labels import family_positions
from ..._arrays.messages import listed
from ..._clusters.limits import too_many_models
from ..._options import advice, option_at_fault
from ..._tables.covariates import covariate_notes
from .._outputs.names import require_file_names
from .._outputs.records import Record, describe_input, describe_optional
from .._readers.formats import MapLike, open_image
from .._readers.images import Image
from .._readers.masks import require_mask
from .._readers.meshes import MeshLike, read_mesh, surfaces_of
from .._readers.series import unstacked
from .comparable import (
    AS_BASELINE,
    require_distinct,
    require_fitting_labels,
    require_labels,
    require_same_subjects,
)
from .covariates import covariates_of
from .settings import GroupSettings
from .subjects import Source, Subjects

_Maps: TypeAlias = Sequence[MapLike | Image] | MapLike


def _open_maps(models: Mapping[str, _Maps]) -> dict[str, list[Image]]:
    called = {name: "the baseline" if name == AS_BASELINE else repr(name) for name in models}
    maps = {}
    for name, given in models.items():
        items = enumerate(as_list(given), 1)
        maps[name] = [open_image(item, f"map {at} of {called[name]}") for at, item in items]
    counts = {name: sum(image.volumes for image in images) for name, images in maps.items()}
    if len({*counts.values()}) > 1 or not all(counts.values()):
        found = ", ".join(f"{called[name]} has {count}" for name, count in counts.items())
        raise ValueError(f"every model needs one map for each subject, but {found}")
    like, *others = (image for images in maps.values() for image in images)
    for image in others:
        image.require_grid_of(like)
    # The baseline may be one of the models.
    require_distinct({name: maps[name] for name in maps if name != AS_BASELINE})
    require_distinct({AS_BASELINE: maps.get(AS_BASELINE, [])})
    return maps


def _identities(images: list[Image]) -> list[object]:
    return [os.path.realpath(image.path) if image.path else id(image.source) for image in images]


def _members(labels: Sequence[str] | None, kind: str, count: int) -> dict[str, list[int]]:
    """The positions of each label's maps."""
    if labels is None:
        return {}
    if isinstance(labels, str) or len(labels) != count:
        raise ValueError(
            option_at_fault(f"{kind}s") + f" needs a label for each of a model's {count} maps; "
            f"got {listed(as_list(labels))}"
        )
    members: dict[str, list[int]] = {}
    for at, label in enumerate(labels):
        members.setdefault(label, []).append(at)
    require_file_names(members, kind, "_")
    if len(members) < 2 or (kind == "condition" and len({*map(len, members.values())}) > 1):
        counts = ", ".join(f"{label!r} has {len(places)}" for label, places in members.items())
        equal = " with one map for each subject" if kind == "condition" else ""
        raise ValueError(f"there must be at least 2 {kind}s{equal}, but {counts}")
    return members


class GroupInputs:
    """Making it reads headers, records and meshes only.

    ``spare_scans`` replaces each subject's count in its record. What ``is_of_confounds`` alone
    needs no baseline. ``with_effects`` tests the averaged weights that lie beside the maps.
    """

    def __init__(
        self,
        models: Mapping[str, _Maps],
        settings: GroupSettings,
        *,
        mask: MapLike | None = None,
        atlas: MapLike | None = None,
        anatomy: MapLike | None = None,
        baseline: _Maps | None = None,
        mesh: Sequence[MeshLike] | MeshLike | None = None,
        spare_scans: Sequence[int] = (),
        is_of_confounds: bool = False,
        with_effects: bool = True,
        covariate_name: str = "",
    ) -> None:
        if not isinstance(models, Mapping) or len(models) < 2:
            hint = "" if baseline is None else "; the baseline's maps may be one of them too"
            raise ValueError(
                f"group selection needs at least 2 models, each with a name and its maps{hint}"
            )
        require_mask(mask, settings)
        families = settings.families
        self.compared, self.unit = list(families or models), "family" if families else "model"
        require_file_names(self.compared, self.unit, "_alpha")
        self.families = family_positions(list(models), families) if families else None
        self._given = _open_maps(models if baseline is None else {**models, AS_BASELINE: baseline})
        self.like = next(iter(self._given.values()))[0]
        self.all_maps = {
            name: [volume for image in images for volume in unstacked(image)]
            for name, images in self._given.items()
        }
        self.maps = {name: self.all_maps[name] for name in models}
        self.baseline = self.all_maps.get(AS_BASELINE, [])
        self.first_maps = next(iter(self.maps.values()))  # the first model's
        self.labels = settings.groups or settings.conditions
        self.groups = _members(settings.groups, "group", len(self.first_maps))
        self.conditions = _members(settings.conditions, "condition", len(self.first_maps))
        self.covariates = covariates_of(settings, len(self.first_maps), covariate_name)
        self._is_corrected = bool(settings.permutations)
        # The rows of `Selection.overall`. Those of its other results are the compared.
        self.overall_names = ["same", "different"] if self.conditions else self.compared
        self.mask = None if mask is None else open_image(mask, "the mask", wanted="mask")
        self.atlas = None if atlas is None else open_image(atlas, "the atlas", wanted="atlas")
        self.anatomy = None if anatomy is None else open_image(anatomy, "the anatomy")
        if not self.like.is_volume and (settings.min_cluster > 1 or self.anatomy):
            raise ValueError(
                advice("{min_cluster} and {anatomy} need volumes, unlike ") + self.like.name
            )
        if self.anatomy and (self.anatomy.volumes > 1 or not self.anatomy.is_volume):
            raise ValueError(f"{self.anatomy.called('the anatomy')} must be one 3-D volume")
        meshes = [] if mesh is None else as_list(mesh)
        opened = [read_mesh(given, f"mesh {at}") for at, given in enumerate(meshes, 1)]
        self.surfaces = surfaces_of(opened, self.like)
        self.subjects, self.is_of_confounds = Subjects(self.maps), is_of_confounds
        counts = spare_scans or self.subjects.spare_scans()
        self.spare_scans = np.array(counts) if self.baseline and all(counts) else None
        self._averaged = self.subjects.averages() if settings.permutations and with_effects else {}
        self.averages = {name: paths for name, paths in self._averaged.items() if any(paths)}

    @cached_property
    def contestants(self) -> list[int]:
        """The positions of the compared, but for one that is just the baseline."""
        baseline = _identities(self._given.get(AS_BASELINE, []))
        pairs = zip(self.families or range(len(self.maps)), self.maps, strict=True)
        return sorted({at for at, name in pairs if _identities(self._given[name]) != baseline})

    @property
    def too_many(self) -> str | None:
        return too_many_models(len(self.contestants), are_families=bool(self.families))

    def require_labels(self) -> None:
        first, conditions = self.first_maps, self.conditions.values()
        for members in conditions or [range(len(first))]:
            listed_maps = self.all_maps.items()
            require_labels({name: [maps[at] for at in members] for name, maps in listed_maps})
        require_same_subjects([[first[at] for at in members] for members in conditions])
        if self.labels:
            require_fitting_labels(first, self.labels)

    def require_empty_baseline(self, notes: list[str], *, compare: bool) -> None:
        """Against a model with regressors, a smaller one would win where nothing happens."""
        for image in self.baseline:
            if regressors := Source.of(image).regressors:
                cause = f"the baseline {image.name} has the regressors {listed(regressors)}"
                if compare:
                    remedy = advice("; give the maps that {baseline=True} writes")
                    raise ValueError(cause + remedy + advice(", or pass {ignore_records=True}"))
                notes.append(f"{cause}, and so is not the nuisance alone")
                return

    def note_averages(self, notes: list[str]) -> None:
        if lost := [name for name in self._averaged if name not in self.averages]:
            notes.append(
                f"the effects of {listed(lost)} were not tested, as their maps or the evidence "
                "changed after they were written"
            )
        if self.averages and (others := self.subjects.other_models()):
            notes.append(
                f"weights were also averaged over {listed(others)}, which are not compared"
            )

    def covariate_notes(self) -> list[str]:
        notes: list[str] = []
        for name, covariate in self.covariates.values():
            notes += covariate_notes(covariate, name, self.subjects.names())
        if len(self.groups) > 2 and self._is_corrected:
            notes.append(
                f"the groups {listed(self.groups)} have no corrected map of their difference, "
                "which is for two"
            )
        return notes

    def note_runs(self, notes: list[str]) -> None:
        for image in (image for images in self._given.values() for image in images):
            if image.volumes > 1 and re.search(r"bold|run-?\d", Path(image.name).name):
                notes.append(
                    f"{image.name} is named like a run, but was read as a stack of subjects"
                )

    def described(self) -> Record:
        """The record's ``inputs``."""
        models = {name: list(map(describe_input, maps)) for name, maps in self._given.items()}
        described: Record = {"models": models, "mask": describe_optional(self.mask)}
        if self.baseline:
            described["baseline"] = models.pop(AS_BASELINE)
        if paths := [surface.mesh.path for surface in self.surfaces]:
            described["mesh"] = list(map(describe_optional, paths))
        if self.averages:
            described["averages"] = {
                name: list(map(describe_optional, maps)) for name, maps in self.averages.items()
            }
        if self.atlas:
            described["atlas"] = describe_input(self.atlas)
        return described
