"""Read back what subjects' folders hold, and refuse maps that do not belong together."""

import os
import re
from collections.abc import Mapping
from functools import cache
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._analysis.subject import SubjectFits
from ..._arrays.checks import Array
from ..._arrays.messages import listed
from ..._notes import note
from ..._options import advice
from .._names import (
    AVERAGE_ENDING,
    BASELINE,
    BY_REGION,
    DESIGN_ENDING,
    DESIGNS,
    FITS,
    MAP_ENDING,
    entities_of,
    is_baseline,
    space_of,
    spread,
)
from .._sources.formats import open_image
from .._sources.images import Image, file_threads
from .._sources.inputs import GroupInputs
from .._sources.regions import open_results
from .._steps.scores import FittedColumns, GroupFits
from .fits import read_fits
from .folder import unfinished_files
from .record import FORMAT_VERSION, InputDigest, Json, Record, digests, read_record

_MOST_DESIGNS = 12
_SAME_SPAN = 1e-4
_OR_COMPARE = advice(", or pass {ignore_records=True}")


class _StoredMap(NamedTuple):
    """A map of evidence, where it was written, and the record that lists it if there is one."""

    image: Image
    path: Path
    record: Record | None

    @property
    def model(self) -> str:
        return (self.image.column or self.path.name).rpartition(MAP_ENDING)[0]

    @property
    def results(self) -> Json:
        return self.record.results if self.record else {}

    @property
    def outputs(self) -> list[str]:
        return self.record.outputs if self.record else []

    @property
    def regressors(self) -> list[str] | None:
        return self.results.get("regressors", {}).get(self.model)

    def columns(self) -> FittedColumns:
        """Its model's columns, which a record of edition 2 lists."""
        if self.regressors is None:
            raise ValueError(f"{self.image.name} is no map of a model's evidence")
        unknown = self.results["unknown_weights"].get(self.model, [])
        confounds = self.results["columns"][self.model] - len(self.regressors)
        values = self.results.get("grids", {}).get(self.model, {}).get("values", {})
        return FittedColumns(self.regressors, unknown, confounds, values)


class _Provenance(NamedTuple):
    """What must be equal for two evidences to be comparable. The order of the runs need not be."""

    exact: dict[str, object]  # by the word that an error uses
    noise_maps: set[str]  # digests of the values and of their file, of which one must agree
    nuisance_spans: object  # each fold's fingerprint, which need agree only to rounding


def _provenance(record: Record) -> _Provenance:
    inputs = record.inputs
    settings = record.subject_settings()
    results = record.results
    runs = [str(digests(run)) for run in inputs.get("bold", ())]

    def by_run(values: object) -> object:
        if isinstance(values, list) and len(values) > 1 and len(runs) == 1:
            return dict(enumerate(values))  # the parts of a single run
        if not isinstance(values, list) or len(values) != len(runs):
            return values or None
        return dict(zip(runs, map(digests, values), strict=True))

    outputs = record.output_sha256
    noise_files = [outputs[name] for name in outputs if name.partition(".")[0] == "ar1"]
    arma = results.get("arma"), results.get("arma_sha256")
    picked = sorted(settings["nuisance_columns"] or ())
    dropped = settings["drop_first"], settings["drop_flagged"], by_run(inputs.get("sample_masks"))
    exact: dict[str, object] = {
        "runs": sorted(runs),
        "folds": (by_run(results.get("fold_scans")), dropped),
        "nuisance": (by_run(inputs.get("nuisance")), picked, sorted(results.get("drifts", ()))),
        "filter": (
            settings["high_pass_hz"],
            by_run(results.get("tr")),
            by_run(results.get("volume_timing")),
        ),
        "scaling": by_run(results.get("run_scales")),
        "noise": (results.get("ar1"), arma, settings["like_macs"], bool(noise_files)),
        "smoothing": settings["smoothing"],
        "regions": (digests(inputs.get("atlas")), settings["searchlight"], settings["regions"]),
    }
    noise_maps = set(filter(None, [*noise_files, results.get("ar1_sha256")]))
    return _Provenance(exact, noise_maps, by_run(results.get("nuisance_spans")))


def _differences(first: _Provenance, second: _Provenance) -> list[str]:
    different = [key for key in first.exact if first.exact[key] != second.exact[key]]
    if first.noise_maps and second.noise_maps and not first.noise_maps & second.noise_maps:
        different.append("noise")
    ours, theirs = first.nuisance_spans, second.nuisance_spans
    if not different and isinstance(ours, dict) and isinstance(theirs, dict):
        # Drifts within designs may have the same names, and differ.
        gaps = [abs(ours[run] - theirs[run]) for run in ours]
        return ["nuisance"] if any(gap > _SAME_SPAN for gap in gaps) else []
    return different


def _spaces(record: Record) -> list[str]:
    """The spaces that the names of a subject's runs state."""
    paths = (run.get("path") or "" for run in record.inputs.get("bold", ()))
    return list(filter(None, (space_of(entities_of(os.path.basename(path))) for path in paths)))


def _require_evidence(image: Image, path: Path, record: Record) -> None:
    """Refuse a map that is not evidence as its record describes it."""
    if record.format_version > FORMAT_VERSION:
        raise ValueError(f"{image.name} was made by a newer fastbms; upgrade" + _OR_COMPARE)
    if not record.describes(path):
        raise ValueError(
            f"{image.name} is not the map that the cvlme.json beside it describes; "
            "compute it again" + _OR_COMPARE
        )
    stem = image.column or path.name.removesuffix(image.suffix)
    if not is_baseline(stem) and not stem.endswith(MAP_ENDING):
        raise ValueError(f"{image.name} is no map of evidence; give NAME{MAP_ENDING}{image.suffix}")


def stored_maps(folder: Path, record: Record) -> Mapping[str, Image]:
    """Open a subject's maps of evidence and its baselines, by their names without a suffix."""
    if BY_REGION in record.outputs:
        return open_results(str(folder / BY_REGION))
    pattern = re.compile(rf"(.+{MAP_ENDING}|{BASELINE}(_[0-9]+)?)[.a-z]+")
    found = filter(None, map(pattern.fullmatch, record.outputs))
    return {name[1]: open_image(folder / name[0], name[1]) for name in found}


def read_weights(paths: list[Path | None], like: Image, voxels: Array) -> Array:
    """Averaged weights as ``(subjects, voxels)``; NaN for a subject without a map."""
    weights = np.full((len(paths), len(voxels)), np.nan)
    images = {at: open_image(path, path.name) for at, path in enumerate(paths) if path}

    def read(at: int) -> None:
        images[at].require_grid_of(like)
        weights[at] = images[at].volume()[voxels]

    with file_threads() as pool:
        list(pool.map(read, images))
    return weights


def _read_design(path: Path) -> pd.DataFrame:
    try:
        return pd.read_csv(path, sep="\t")
    except (ValueError, OSError):  # a design without regressors is an empty file
        return pd.DataFrame()


class SubjectRecords:
    """What the ``cvlme.json`` beside the group's maps say. A map need not have one."""

    def __init__(self, inputs: GroupInputs) -> None:
        self._records: dict[Path, Record | None] = {}  # by folder, as a subject's models share one
        self._models = {
            model: list(map(self._stored, inputs.maps[model])) for model in inputs.models
        }
        self._baseline = list(map(self._stored, inputs.baseline))
        self._subjects = self._models[inputs.models[0]]

    def _stored(self, image: Image) -> _StoredMap:
        if not image.path:
            return _StoredMap(image, Path(), None)
        # In git-annex, a map beside its record is a link. Other links lead to the record.
        for path in Path(image.path), Path(image.path).resolve():
            if path.parent not in self._records:
                self._records[path.parent] = read_record(path.parent, "cvlme")
            record = self._records[path.parent]
            if record and path.name in record.outputs:
                return _StoredMap(image, path, record)
        return _StoredMap(image, path, None)

    def require_comparable(self, *, by_records: bool) -> None:
        """Refuse maps that were cut short, and ``by_records`` those of different analyses."""
        unfinished_in = cache(unfinished_files)
        subject_of_runs: dict[str, Image] = {}
        spaces: dict[str, Image] = {}
        lists = [*self._models.values(), *filter(None, [self._baseline])]
        for row in zip(*lists, strict=True):
            recorded: dict[Image, _Provenance] = {}
            for image, path, record in row:
                if image.path and path.name in unfinished_in(path.parent):
                    raise ValueError(
                        f"{image.name} is part of results whose writing was cut short; compute "
                        "that subject's maps again"
                    )
                if by_records and record:
                    _require_evidence(image, path, record)
                    recorded[image] = _provenance(record)
                    spaces |= dict.fromkeys(_spaces(record), image)
            if not recorded:
                continue
            first, expected = next(iter(recorded.items()))
            if others := [stored.image for stored in row if stored.image not in recorded]:
                note(
                    f"{first.name} has a record of fastbms, but {others[0].name} has none; "
                    "evidences of different tools or settings cannot be compared"
                )
            for image, provenance in recorded.items():
                if different := _differences(provenance, expected):
                    raise ValueError(
                        f"{first.name} and {image.name} cannot be compared: their records differ "
                        f"in {'runs' if 'runs' in different else ', '.join(different)}. Compute "
                        "all of a subject's models in one call" + _OR_COMPARE
                    )
            other = subject_of_runs.setdefault(str(expected.exact["runs"]), first)
            if other is not first:
                note(f"{other.name} and {first.name} count as two subjects, but share all runs")
        if len(spaces) > 1:
            (space, image), (other_space, other), *_ = spaces.items()
            note(
                f"the runs of {image.name} are named as of the space {space}, but those of "
                f"{other.name} as of {other_space}; voxels of different spaces cannot be compared"
            )

    def require_empty_baseline(self, *, by_records: bool) -> None:
        """Refuse a baseline with regressors, which a smaller model beats where nothing happens."""
        for stored in self._baseline:
            if stored.regressors:
                regressors = listed(stored.regressors)
                cause = f"the baseline {stored.image.name} has the regressors {regressors}"
                if by_records:
                    remedy = advice("; give the maps that {baseline=True} writes")
                    raise ValueError(cause + remedy + _OR_COMPARE)
                note(f"{cause}, and so is not the nuisance alone")
                return

    def require_unchanged(self) -> None:
        """Refuse what was read, if another command has replaced a subject's results since."""
        for folder, record in self._records.items():
            now = read_record(folder, "cvlme")
            if record and (now is None or now.output_sha256 != record.output_sha256):
                raise ValueError(
                    f"another command replaced the results in {folder} while they were read; "
                    "run this one again"
                )

    @property
    def are_regional(self) -> bool:
        """Whether the voxels of an atlas's region share one evidence."""
        return all(record and record.has_region_patterns for _, _, record in self._subjects)

    def require_edition_2(self) -> None:
        """Refuse maps without the fits that edition 2 needs. Patterns have none, and need none."""
        for row in zip(*self._models.values(), strict=True):
            for image, path, record in row:
                if not record or record.settings.get("edition") != 2:
                    raise ValueError(
                        f"{image.name} was not made by edition 2, which needs each subject's fits"
                        + advice("; compute its maps with {edition} too", edition=2)
                    )
                if path.parent != row[0].path.parent and FITS in record.outputs:
                    raise ValueError(
                        f"{row[0].image.name} and {image.name} lie in different folders, but "
                        "edition 2 needs all of a subject's models from one call"
                    )

    def fits(self, places: Array) -> GroupFits | None:
        """The subjects' fits at these places, or None if their patterns were scored."""
        if not all(FITS in stored.outputs for stored in self._subjects):
            return None
        rows = list(zip(*self._models.values(), strict=True))

        def read(row: tuple[_StoredMap, ...]) -> SubjectFits:
            _, evidence, record = row[0]
            path = evidence.with_name(FITS)
            if not (record and record.describes(path)):
                raise ValueError(
                    f"{path} is gone, or is not the file that the cvlme.json beside it describes; "
                    "compute that subject again"
                )
            scored = list(record.results["columns"])
            return read_fits(path, places).of_models([scored.index(stored.model) for stored in row])

        columns = [[stored.columns() for stored in row] for row in rows]
        return GroupFits(list(self._models), map(read, rows), columns)

    def described_fits(self) -> list[InputDigest]:
        """The subjects' fits as inputs of the group, with the digests that their records have."""
        return [
            {"path": str(path.with_name(FITS)), "sha256": record.output_sha256.get(FITS, "")}
            for _, path, record in self._subjects
            if record
        ]

    def unit(self) -> str:
        """That of the subjects' weights, in words."""
        are_in_percent = [stored.results.get("unit") == "percent" for stored in self._subjects]
        if any(are_in_percent) and not all(are_in_percent):
            note(
                f"the weights of {listed(compress(self.names(), are_in_percent))} are in percent "
                "of the mean signal, but the others' are in the data's units, so their mean has "
                "no unit; were all prepared alike?"
            )
            return "mixed units"
        return "% of the mean signal" if all(are_in_percent) else "data units"

    def records(self) -> list[Record | None]:
        return [stored.record for stored in self._subjects]

    def spare_scans(self) -> list[int | None]:
        return [stored.results.get("spare_scans") for stored in self._subjects]

    def names(self) -> list[str]:
        """Each subject's folder, or its map if it has no record."""
        names = [
            path.parent.name if record else image.name for image, path, record in self._subjects
        ]
        if len(set(names)) == len(names) or not all(self.records()):
            return names
        # As in sub-01/cvlme, the folders above tell them apart.
        return ["/".join(stored.path.absolute().parts[-3:-1]) for stored in self._subjects]

    def averages(self) -> dict[str, list[Path | None]]:
        """Each averaged regressor's maps; None where it or the evidence has changed, or is gone."""
        found: dict[str, list[Path | None]] = {}
        for at, (image, evidence, record) in enumerate(self._subjects):
            if record is None:
                continue
            ending = AVERAGE_ENDING + image.suffix
            names = [name for name in map(str, record.outputs) if name.endswith(ending)]
            is_intact = bool(names) and record.describes(evidence)
            for name in names:
                if Path(name).name == name:
                    regressor = name.removesuffix(ending)
                    paths = found.setdefault(regressor, [None] * len(self._subjects))
                    path = evidence.with_name(name)
                    paths[at] = path if is_intact and record.describes(path) else None
        return found

    def regressors(self) -> dict[str, set[str]]:
        """Each model's regressors in any subject, if a record or a saved design names them."""
        unrecorded = [model for model, maps in self._models.items() if maps[0].regressors is None]
        found = {model: set(design.columns) for model, design in self._designs(unrecorded).items()}
        for model, maps in self._models.items():
            for stored in maps:
                if stored.regressors is not None:
                    found.setdefault(model, set()).update(stored.regressors)
        return found

    def other_models(self) -> dict[str, set[str]]:
        """The regressors of the first subject's models that were scored but are not compared."""
        compared = {maps[0].model for maps in self._models.values()}
        scored = self._subjects[0].results.get("regressors", {})
        return {model: set(scored[model]) for model in scored if model not in compared}

    def designs(self) -> dict[str, pd.DataFrame]:
        """As many of the first subject's saved designs as a report shows."""
        first = self._subjects[0]
        if DESIGNS in first.outputs:
            return {"all models": _read_design(first.path.with_name(DESIGNS))}
        return self._designs(spread(list(self._models), _MOST_DESIGNS))

    def _designs(self, models: list[str]) -> dict[str, pd.DataFrame]:
        found = {}
        for model in models:
            stored = self._models[model][0]
            table = stored.model + DESIGN_ENDING
            if table in stored.outputs:
                found[model] = _read_design(stored.path.with_name(table))
        return found
