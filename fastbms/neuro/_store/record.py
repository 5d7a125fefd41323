"""The JSON record of how a folder's results were made. docs/outputs.md lists its keys."""

import hashlib
import json
import os
import platform
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict

import numpy as np

from ... import ARMA11, __version__
from ..._arrays.checks import Array, floats
from ..._limits import LEVEL
from ..._notes import notes_so_far
from ..._options import as_flag, spelled
from ..._paths import absolute
from .._names import RESIDUAL_SD
from .._settings import RecordedNoise, SubjectSettings
from .._sources.images import Image, Series, file_threads
from .._sources.inputs import GroupInputs, SubjectInputs
from .._sources.pairing import AS_BASELINE
from .._sources.tables import FamilyTable, RunTable, TableLike, TextTable
from .._sources.timing import Clock

if TYPE_CHECKING:
    from .._designs.assemble import Designs
    from .._steps.compare import ComparedEvidence
    from .._steps.findings import Findings
    from .._steps.fit import Fit, FittedNoise, PreparedRuns

FORMAT_VERSION = 2
Command: TypeAlias = Literal["cvlme", "group", "recovery"]
COMMANDS: tuple[Command, ...] = "cvlme", "group", "recovery"
Json: TypeAlias = dict[str, Any]
_LIBRARIES = "numpy", "scipy", "numba", "nibabel", "pandas"
_REQUIRED_KEYS = {
    "format_version": int,
    "inputs": dict,
    "settings": dict,
    "results": dict,
    "outputs": list,
}


@dataclass(frozen=True, kw_only=True)
class Record:
    """A folder's record. Those parts whose keys depend on the command stay as JSON has them."""

    format_version: int = FORMAT_VERSION
    command: Command
    inputs: Json
    settings: Json
    results: Json
    study: Json | None = None  # how a study built this subject's designs
    notes: list[str] = field(default_factory=list)
    outputs: list[str]
    versions: dict[str, str] = field(default_factory=dict)
    output_sha256: dict[str, str] = field(default_factory=dict)

    def text(self) -> str:
        keys = {key: value for key, value in vars(self).items() if value is not None}
        return json.dumps(keys, indent=2, allow_nan=False) + "\n"

    @property
    def has_region_patterns(self) -> bool:
        """Whether the pattern of each region of an atlas was scored, and not its mean."""
        return "atlas" in self.inputs and not self.settings.get("regions")

    def subject_settings(self) -> Json:
        """A subject's settings, with the defaults of any that the record does not state."""
        return asdict(SubjectSettings()) | self.settings

    def describes(self, path: Path) -> bool:
        """Whether an output is there, and has the digest that is recorded for it, if one is."""
        if not path.is_file():
            return False
        recorded = self.output_sha256.get(path.name)
        return recorded is None or recorded == describe_input(path)["sha256"]

    def lacks_notes(self) -> list[str]:
        """Those of the notes gathered so far that it does not hold."""
        return [text for text in notes_so_far() if spelled(text, as_flag) not in self.notes]


def new_record(
    command: Command,
    inputs: Json,
    settings: Json,
    results: Json,
    outputs: list[str],
    study: Json | None = None,
) -> Record:
    """A record with the notes gathered so far. It is the same whichever front end writes it."""
    versions = {"fastbms": __version__, "python": platform.python_version()}
    return Record(
        command=command,
        inputs=inputs,
        settings=settings,
        results=results,
        study=study,
        notes=[str(spelled(text, as_flag)) for text in notes_so_far()],
        outputs=outputs,
        versions=versions | {name: metadata.version(name) for name in _LIBRARIES},
    )


def read_record(folder: Path, command: Command) -> Record | None:
    """A folder's record, of any format version; None if there is none that can be read."""
    try:
        keys = json.loads((folder / f"{command}.json").read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
    if not isinstance(keys, dict) or keys.get("command") != command:
        return None
    if not all(isinstance(keys.get(key), kind) for key, kind in _REQUIRED_KEYS.items()):
        return None
    return Record(**{part.name: keys[part.name] for part in fields(Record) if part.name in keys})


class InputDigest(TypedDict):
    path: str | None
    sha256: str


def describe_input(given: Image | TextTable | RunTable | TableLike) -> InputDigest:
    """An input's path, if it has one, and a digest of its contents."""
    digest = hashlib.sha256()
    files = []
    if isinstance(given, Image):
        files = given.files
        if not files:
            shape = (*given.source.shape, 1, 1)[:3]
            digest.update(given.source.affine.tobytes() + repr((shape, given.dtype)).encode())
            for chunk in given.chunks():
                digest.update(chunk.tobytes())
        if isinstance(given, Series):  # one file may hold several runs
            digest.update(given.picks().tobytes())
    elif isinstance(given, TextTable):
        files = [absolute(given.path)]
    elif isinstance(given, str | os.PathLike):
        files = [absolute(given)]
    else:
        # Stored digests rest on these bytes, which are the same for a DataFrame of equal contents.
        values = given.matrix() if isinstance(given, RunTable) else given
        digest.update(repr((list(getattr(given, "columns", ())), np.shape(values))).encode())
        digest.update(floats(values, "a table").tobytes())
    for name in files:
        with open(name, "rb") as file:
            while block := file.read(1 << 20):
                digest.update(block)
    return {"path": files[0] if files else None, "sha256": digest.hexdigest()}


def describe_optional(given: Image | TextTable | TableLike | None) -> InputDigest | None:
    return None if given is None else describe_input(given)


def digests(value: object) -> object:
    """Inputs without their paths: they are the same if their contents are."""
    if isinstance(value, dict):
        if isinstance(value.get("sha256"), str):
            return value["sha256"]
        return {key: digests(item) for key, item in value.items()}
    return [digests(item) for item in value] if isinstance(value, list) else value


def describe_runs(runs: list[Image]) -> list[InputDigest]:
    """Digest every byte of the runs, and refuse a run that is a copy of another."""
    described = [describe_input(run) for run in runs]
    seen: dict[str, Image] = {}
    for run, entry in zip(runs, described, strict=True):
        other = seen.setdefault(entry["sha256"], run)
        if other is not run:
            raise ValueError(
                f"{run.name} is a copy of {other.name}, so it is given twice and would be "
                "tested on itself"
            )
    return described


def _describe_family(family: FamilyTable) -> InputDigest:
    digest = hashlib.sha256(repr((family.columns, family.labels, family.values)).encode())
    digest.update(family.members.tobytes())
    return {"path": None, "sha256": digest.hexdigest()}


def describe_beside_runs(inputs: SubjectInputs) -> Json:
    """The digests of all of a subject's inputs but its runs."""
    described: Json = {
        "models": {
            name: list(map(describe_input, tables)) for name, tables in inputs.models.items()
        },
        "nuisance": list(map(describe_optional, inputs.nuisance)),
        "mask": describe_optional(inputs.mask),
    }
    if inputs.atlas:
        described["atlas"] = describe_input(inputs.atlas)
    if any(len(kept) < run.volumes for kept, run in zip(inputs.sampled, inputs.runs, strict=True)):
        described["sample_masks"] = list(map(describe_input, inputs.sampled))
    if inputs.families:
        described["grids"] = {name: _describe_family(of) for name, of in inputs.families.items()}
    if inputs.spm:
        described["spm"] = {name: describe_input(path) for name, path in inputs.spm.items()}
    return described


def describe_reading(like: Image, clocks: list[Clock]) -> Json:
    """The results that say how a subject's runs were understood, beyond their digests."""
    uneven = [digests(describe_optional(clock.uneven)) for clock in clocks]
    return {
        "tr": [clock.tr for clock in clocks] or None,
        "volume_timing": uneven if any(uneven) else None,
        "listed_vertices": None if like.vertices is None else len(like.vertices),
    }


def describe_noise(noise: "FittedNoise", kind: RecordedNoise) -> Json:
    rho = noise.covariance.rho
    phi = noise.covariance.phi
    is_arma = kind == "arma" or isinstance(kind, dict)
    results: Json = {"ar1": None}
    if noise.quartiles and is_arma:
        results["arma_quartiles"] = noise.quartiles
        results["arma_sha256"] = describe_input(np.array([rho, phi]))["sha256"]
    elif noise.quartiles:
        results["ar1_quartiles"] = noise.quartiles["rho"]
        results["ar1_sha256"] = describe_input(rho)["sha256"]
    elif is_arma:
        results["arma"] = {"rho": rho, "phi": phi}
    else:
        results["ar1"] = rho
    left = noise.autocorrelations
    # Adding 0.0 turns -0.0 into 0.0.
    results["residual_autocorrelations"] = left and [round(value, 3) + 0.0 for value in left]
    return results


def recorded_noise(record: Record) -> ARMA11:
    """The noise that a subject's record states: the pooled one, or that of its median voxel."""
    results = record.results
    if quartiles := results.get("arma_quartiles"):
        return ARMA11(quartiles["rho"][1], quartiles["phi"][1])
    if arma := results.get("arma"):
        return ARMA11(arma["rho"], arma["phi"])
    rho = results["ar1_quartiles"][1] if results.get("ar1_quartiles") else results["ar1"]
    return ARMA11(rho, rho)


def describe_designs(designs: "Designs", scales: list[float] | None) -> Json:
    """The results on a subject's designs. ``scales`` are the factors of runs that were scaled."""
    built = designs.models.designs
    return {
        "fold_scans": [len(fold.rows) for fold in designs.folds],
        "drifts": designs.drifts,
        "nuisance_spans": built.nuisance_fingerprints(),
        "run_scales": scales,
        "spare_scans": sum(built.spare_scans),
        "regressors": built.regressors(),
        "correlations": built.correlations,
    }


def describe_group(inputs: GroupInputs, averages: Mapping[str, list[Path | None]]) -> Json:
    with file_threads() as pool:
        models = {
            name: list(pool.map(describe_input, maps)) for name, maps in inputs.images.items()
        }
        weights = {name: list(pool.map(describe_optional, maps)) for name, maps in averages.items()}
    described: Json = {"models": models, "mask": describe_optional(inputs.mask)}
    if inputs.baseline:
        described["baseline"] = models.pop(AS_BASELINE)
    if inputs.surfaces:
        described["mesh"] = [describe_optional(surface.mesh.path) for surface in inputs.surfaces]
    if averages:
        described["averages"] = weights
    if inputs.atlas:
        described["atlas"] = describe_input(inputs.atlas)
    return described


def describe_fits(fit: "Fit", prepared: "PreparedRuns", designs: "Designs") -> Json:
    """The results that edition 2 adds: what the group must know to use the stored fits."""
    if fit.fits is None:
        return {}
    models = designs.models.designs.models
    widths = [len(design.columns) for design in models.values()]
    residual_sd = fit.fits.fits.residual_sd(widths.index(max(widths)))[prepared.head]
    known = residual_sd[np.isfinite(residual_sd)]
    results = {
        "columns": dict(zip(models, widths, strict=True)),
        "unknown_weights": designs.models.designs.unknown_weights(),
        "unit": "percent" if prepared.is_in_percent else "data",
        RESIDUAL_SD: float(np.median(known)) if len(known) else None,
    }
    grids = {
        model: {
            "members": list(members.labels),
            "values": {name: grid.tolist() for name, grid in members.values.items()},
        }
        for model, members in designs.models.designs.families.items()
    }
    return results | {"grids": grids} if grids else results


def describe_findings(evidence: "ComparedEvidence", found: "Findings") -> Json:
    from .._steps.compare import Selection
    from .._steps.uncorrected import label_counts

    def by_name(labels: Array, names: list[str]) -> dict[str, int]:
        return dict(zip(names, label_counts(labels, names).tolist(), strict=True))

    results: Json = {"subjects": found.subjects, "voxels": len(found.grid.voxels)}
    if (plain := found.uncorrected) and isinstance(evidence, Selection):
        results["voxels_won"] = by_name(plain.selected, plain.names)
        results["voxels_above_threshold"] = by_name(plain.thresholded, plain.names)
        results["method"] = evidence.overall.method
        results["within"] = evidence.overall.within
    for condition, winners in found.winners.items():
        key = f"voxels_corrected_in_{condition}" if condition else "voxels_corrected"
        results[key] = by_name(winners.labels, found.names)
    if found.corrected:
        results["voxels_no_model_beats_baseline"] = found.corrected.unbeaten
    if found.averages:
        passed = np.count_nonzero(found.averages.p <= LEVEL, axis=1).tolist()
        results["voxels_with_effect"] = dict(zip(found.averages.subjects, passed, strict=True))
    if found.effects:
        results["voxels_with_effect"] = {
            effect.stem: int(np.count_nonzero(effect.p <= LEVEL))
            for effect in found.effects.effects
        }
    for word, relation in found.relations.items():
        results[f"voxels_related_to_{word}"] = int(np.count_nonzero(relation.labels))
    if isinstance(evidence, Selection) and evidence.difference:
        differ = evidence.difference.probability_same < 0.05
        results["voxels_that_differ"] = int(np.count_nonzero(differ))
    return results
