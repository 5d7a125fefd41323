"""Random-effects selection from one evidence map per subject and model."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ... import group
from ... import models as comparison
from ..._arrays.checks import Array, as_list
from ..._arrays.families import family_positions
from ..._arrays.messages import listed
from ..._paths import PathLike
from .._outputs.folder import Folder, Maps
from .._outputs.names import require_file_names
from .._outputs.overview import draw_overview
from .._outputs.records import Record, describe_input, new_record, read_record
from .._outputs.selection import PART_FIELDS, Findings, Grid, Writers, field_maps, field_names
from .._outputs.tables import table_writer
from .._readers.atlas import read_atlas
from .._readers.evidence import load_evidence
from .._readers.formats import MapLike, open_image
from .._readers.images import Image
from .._readers.masks import mask_voxels, resampled
from .._readers.series import unstacked
from .._subject.inputs import DESIGN_ENDING
from .anatomy import default_anatomy
from .comparable import (
    require_distinct,
    require_fitting_labels,
    require_labels,
    require_records,
    require_same_subjects,
)
from .findings import Display, own_regions, summarise
from .settings import GroupSettings

_CLASSES = ["same", "different"]
_FIXED_FIELDS = "ffx_log_evidence", "ffx_probability"


def _open_maps(models: Mapping[str, Sequence[MapLike] | MapLike]) -> dict[str, list[Image]]:
    maps = {
        name: [open_image(own, f"map {at} of {name!r}") for at, own in enumerate(as_list(given), 1)]
        for name, given in models.items()
    }
    counts = {name: sum(image.volumes for image in own) for name, own in maps.items()}
    if len({*counts.values()}) > 1 or not all(counts.values()):
        found = ", ".join(f"{name!r} has {count}" for name, count in counts.items())
        raise ValueError(f"every model needs one map for each subject, but {found}")
    like, *others = (image for own in maps.values() for image in own)
    for image in others:
        image.require_grid_of(like)
    require_distinct(maps)
    return maps


def _members(labels: Sequence[str] | None, kind: str, count: int) -> dict[str, list[int]]:
    """The positions of each label's maps."""
    if labels is None:
        return {}
    if isinstance(labels, str) or len(labels) != count:
        raise ValueError(
            f"{kind}s needs a label for each of a model's {count} maps; "
            f"got {listed(as_list(labels))}"
        )
    members: dict[str, list[int]] = {}
    for at, label in enumerate(labels):
        members.setdefault(str(label), []).append(at)
    require_file_names(members, kind, "_")
    if len(members) < 2 or (kind == "condition" and len({*map(len, members.values())}) > 1):
        counts = ", ".join(f"{label!r} has {len(own)}" for label, own in members.items())
        equal = " with one map for each subject" * (kind == "condition")
        raise ValueError(f"there must be at least 2 {kind}s{equal}, but {counts}")
    return members


class GroupLevel:
    """One analysis across subjects. Making it reads headers only."""

    def __init__(
        self,
        models: Mapping[str, Sequence[MapLike] | MapLike],
        out: PathLike,
        settings: GroupSettings,
        mask: MapLike | None = None,
        atlas: MapLike | None = None,
        anatomy: MapLike | None = None,
    ) -> None:
        if not isinstance(models, Mapping) or len(models) < 2:
            raise ValueError(
                "group selection needs at least 2 models, each with a name and its maps"
            )
        if mask is None and (settings.mask_threshold is not None or settings.resample_mask):
            raise ValueError("--mask-threshold and --resample-mask need a mask")
        self.settings, self.notes, families = settings.checked(), list[str](), settings.families
        self._names, self._unit = list(families or models), "family" if families else "model"
        require_file_names(self._names, self._unit, "_alpha")
        self._families = family_positions(list(models), families) if families else None
        self._given = _open_maps(models)
        self._maps = {
            name: [own for image in images for own in unstacked(image)]
            for name, images in self._given.items()
        }
        self._like, self._first = (
            next(iter(self._given.values()))[0],
            next(iter(self._maps.values())),
        )
        self._cohorts = _members(settings.groups, "group", len(self._first))
        self._sessions = _members(settings.conditions, "condition", len(self._first))
        self._shown = _CLASSES if self._sessions else self._names
        self._mask, self._atlas, self._anatomy = (
            None if own is None else open_image(own, f"the {role}")
            for role, own in (("mask", mask), ("atlas", atlas), ("anatomy", anatomy))
        )
        if not self._like.is_volume and (settings.min_cluster > 1 or self._anatomy):
            raise ValueError(f"--min-cluster and --anatomy need volumes, unlike {self._like.name}")
        if self._anatomy and (self._anatomy.volumes > 1 or not self._anatomy.is_volume):
            raise ValueError(f"the anatomy {self._anatomy.name} must be one 3-D volume")
        self.folder = Folder(out, "group", self._files())

    def _files(self) -> list[str]:
        first = [*field_names(self._shown), "omnibus_risk", "selected_model"]
        more = [
            "thresholded_model",
            *["groups_log_bf", "groups_probability_same"] * bool(self._cohorts),
        ]
        for part in self._cohorts | self._sessions:
            more += field_names(self._names, PART_FIELDS, f"{part}_")
        more += field_names(self._names, _FIXED_FIELDS) * self.settings["ffx"]
        return [
            *(name + self._like.suffix for name in first),
            # A map of regions is itself a table of that name.
            "selected_model_labels.tsv" if self._like.suffix == ".tsv" else "selected_model.tsv",
            "overview.png",
            *(name + self._like.suffix for name in more),
            *["clusters.tsv"] * self._like.is_volume,
            *["regions.tsv"] * bool(self._atlas or own_regions(self._like)),
            *["report.html"] * self.settings["report"],
        ]

    def _require_labels(self) -> None:
        for members in self._sessions.values() or [range(len(self._first))]:
            require_labels({name: [own[at] for at in members] for name, own in self._maps.items()})
        require_same_subjects([[self._first[at] for at in own] for own in self._sessions.values()])
        if labels := self.settings["groups"] or self.settings["conditions"]:
            require_fitting_labels(self._first, labels)

    def _options(self, *more: str) -> Record:
        options = {name: self.settings[name] for name in ("method", "nan_policy", *more)}
        return options | {"families": self._families, "rng": self.settings["seed"]}

    def _between_conditions(self, lme: Array) -> group.RandomEffects:
        by_subject = lme[np.transpose([*self._sessions.values()])]
        return group.between_conditions(by_subject, **self._options())

    def _evidence_at(self, lme: Array, voxels: Array | slice) -> Array:
        """Each subject's log evidence of what is shown, up to a constant."""
        if self._sessions:
            return np.log(
                np.maximum(self._between_conditions(lme[..., voxels]).attribution, 1e-300)
            )
        if self._families is None:
            return lme[..., voxels]
        by_model = lme[..., voxels].swapaxes(0, 1)
        return comparison.log_family_evidence(by_model, self._families).swapaxes(0, 1)

    def _select(self, lme: Array, results: Record) -> tuple[group.RandomEffects, dict[str, Array]]:
        """The selection that is shown, and the maps of groups or conditions."""
        options, maps = self._options("alpha0", "within"), {}
        parts: Mapping[Hashable, group.RandomEffects] = {}
        if self._sessions:
            parts = {name: group.rfx(lme[own], **options) for name, own in self._sessions.items()}
            result = self._between_conditions(lme)
        elif self._cohorts:
            compared = group.between_groups(lme, self.settings["groups"], **options)
            result, parts = compared.pooled, compared.groups
            maps = {
                "groups_log_bf": compared.log_bf,
                "groups_probability_same": compared.probability_same,
            }
            if alone := [label for label, members in self._cohorts.items() if len(members) == 1]:
                self.notes.append(f"only one subject is in {listed(alone)}")
            if lacking := np.count_nonzero(np.isnan(compared.log_bf)):
                self.notes.append(
                    f"{lacking} voxels lack a whole group, and are NaN in the comparison"
                )
            results["voxels_that_differ"] = int(np.count_nonzero(compared.probability_same < 0.05))
        else:
            result = group.rfx(lme, **options)
        for label, found in parts.items():
            maps |= field_maps(found, self._names, PART_FIELDS, f"{label}_")
        return result, maps

    def _fixed_effects(self, lme: Array) -> dict[str, Array]:
        """All subjects have one model; a family's evidence is the mean of its models'."""
        summed = np.zeros(lme.shape[1:])
        for subject in lme:
            summed += np.nan_to_num(subject, neginf=-np.inf)  # one that is omitted is all NaN
        if self._families is not None:
            summed = comparison.log_family_evidence(summed, self._families)
        rows = [*summed, *comparison.posterior_probabilities(summed)]
        return dict(zip(field_names(self._names, _FIXED_FIELDS), rows, strict=True))

    def designs(self) -> dict[str, pd.DataFrame]:
        """The first subject's, where its record lists them."""
        found = {}
        for name, (image, *_) in self._maps.items():
            path = Path(image.path or "")
            table = path.name.rpartition("_cvlme")[0] + DESIGN_ENDING
            if table in read_record(path.parent, "cvlme").get("outputs", ()):
                try:
                    found[name] = pd.read_csv(path.with_name(table), sep="\t")
                except (ValueError, OSError):  # a design without regressors is an empty file
                    found[name] = pd.DataFrame()
        return found

    def _report_writer(self, found: Findings, contents: Record) -> Callable[[Path], None]:
        from .._outputs.report import SubjectState, write_report

        subjects = []
        labels = self.settings["groups"] or self.settings["conditions"]
        for at, image in enumerate(self._first):
            path = Path(image.path or "")
            record = read_record(path.parent, "cvlme")
            ours = path.name in record.get("outputs", ())
            name = path.parent.name if ours else image.name
            name += f" ({labels[at]})" if labels else ""
            subjects.append(SubjectState(name, "included", record if ours else {}))
        record = new_record("group", contents, self.notes, [])
        return partial(write_report, found, record, subjects, self.designs(), {})

    def run(
        self, ignore_labels: bool, ignore_records: bool, overwrite: bool, progress: bool
    ) -> tuple[Maps, Findings]:
        settings, notes, like = self.settings, self.notes, self._like
        self.folder.prepare(overwrite)
        if not ignore_labels:
            self._require_labels()
        for image in (own for images in self._given.values() for own in images):
            if image.volumes > 1 and re.search(r"bold|run-?\d", Path(image.name).name):
                notes.append(
                    f"{image.name} is named like a run, but was read as a stack of subjects"
                )
        require_records(self._maps, not ignore_records, notes)
        inside: Array | slice = slice(None)
        if self._mask:
            options = settings["mask_threshold"], settings["resample_mask"]
            inside = mask_voxels(self._mask, like, *options, notes)
        atlas = read_atlas(self._atlas, like, notes) if self._atlas else own_regions(like)
        lme, voxels = load_evidence(
            self._maps, inside, settings["nan_policy"] == "omit", progress, notes
        )
        grid, extra = Grid(like, voxels), Record()
        result, maps = self._select(lme, extra)
        title = (
            f"Same {self._unit} in all conditions" if self._sessions else f"Selected {self._unit}"
        )
        title += ", groups pooled" * bool(self._cohorts) + f": {len(result.subjects)} subjects"
        anatomy = self._anatomy or default_anatomy(like)
        if (
            self._anatomy
            and not resampled(self._anatomy.volume(), self._anatomy, like)[voxels].any()
        ):
            notes.append(f"the anatomy {self._anatomy.name} is empty where the maps lie")
        display = Display(settings["threshold"], settings["min_cluster"], atlas, anatomy)
        evidence_at = partial(self._evidence_at, lme)
        found = summarise(result, evidence_at, grid, self._shown, title, display, notes)
        found = found._replace(overview=draw_overview(found))
        maps |= field_maps(result, self._shown) | (
            self._fixed_effects(lme) if settings["ffx"] else {}
        )
        maps |= {
            "omnibus_risk": result.omnibus_risk,
            "selected_model": found.selected,
            "thresholded_model": found.thresholded,
        }
        won, sure = (found.counts(own).tolist() for own in (found.selected, found.thresholded))
        results = {
            "subjects": len(result.subjects),
            "voxels": len(voxels),
            "voxels_won": dict(zip(self._shown, won, strict=True)),
            "voxels_above_threshold": dict(zip(self._shown, sure, strict=True)),
            "method": result.method,
            "within": result.within,
        }
        inputs = {
            "models": {name: list(map(describe_input, own)) for name, own in self._given.items()},
            "mask": None if self._mask is None else describe_input(self._mask),
        }
        inputs |= {"atlas": describe_input(self._atlas)} if self._atlas else {}
        contents = {"inputs": inputs, "settings": settings, "results": results | extra}
        labels = pd.DataFrame({"index": range(1, len(won) + 1), "name": self._shown, "voxels": won})
        tables = {
            "selected_model.tsv": labels,
            "selected_model_labels.tsv": labels,
            "clusters.tsv": found.clusters,
            "regions.tsv": found.regions,
        }
        writers: Writers = {
            name: table_writer(own) for name, own in tables.items() if own is not None
        }
        writers |= grid.writers(maps) | {
            "overview.png": lambda path: path.write_bytes(found.overview)
        }
        if settings["report"]:
            writers["report.html"] = self._report_writer(found, contents)
        ordered = [writers[name] for name in self.folder.files]
        return self.folder.write(ordered, contents, notes, overwrite), found
