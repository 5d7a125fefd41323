"""Refuse evidence maps that their paths or their records show not to belong together."""

import os
import re
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

from ..._options import advice
from .._outputs.names import MAP_ENDING, is_baseline
from .._outputs.records import FORMAT_VERSION, Record, digests, is_as_written, read_record
from .._outputs.staging import unfinished_files
from .._readers.bids import entities_of, space_of
from .._readers.images import Image
from .._readers.labels import OR_IGNORE, Named, disagreement, labels_of, same_label
from .._subject.settings import recorded_settings
from .subjects import Source

# Where the baseline is listed beside the models, none of which can have this name.
AS_BASELINE = "<baseline>"
_SAME_SPAN = 1e-4
_LOOSE = "spans", "noise_maps"
_OR_COMPARE = advice(", or pass {ignore_records=True}")


def require_distinct(maps: Mapping[str, list[Image]]) -> None:
    seen: dict[object, Image] = {}
    for image in (image for images in maps.values() for image in images if image.path):
        if seen.setdefault(os.path.realpath(str(image.path)), image) is not image:
            raise ValueError(f"{image.name} is given twice")


def _named(image: Image, model: str) -> Named:
    """A model's name labels nothing, even if it is ``sub-additive``."""
    stem = Path(image.path or "").name.removesuffix(image.suffix)
    if image.path and (stem == model + MAP_ENDING or is_baseline(stem)):
        return Named(image.name, str(Path(image.path).with_name(MAP_ENDING + image.suffix)))
    return Named(image.name, image.path)


def require_labels(maps: Mapping[str, list[Image]]) -> None:
    lists = [[_named(image, model) for image in images] for model, images in maps.items()]
    for model, images in maps.items():
        for image in images:
            named = Path(str(image.path)).name.removesuffix(MAP_ENDING + image.suffix)
            if model not in (named, AS_BASELINE) and named in maps:
                raise ValueError(
                    f"{image.name} is a map of model {named!r}, but is listed for {model!r}; swap "
                    "them" + OR_IGNORE
                )
    everything = [file for paths in lists for file in paths]
    labels = [labels_of(paths, everything) for paths in lists]
    best = max(range(len(lists)), key=lambda at: sum(map(len, labels[at])))
    for other in lists:
        if problem := disagreement(lists[best], other, list(maps)):
            raise ValueError(
                f"subjects are paired wrongly: {problem}; list them in one order for all models"
                + OR_IGNORE
            )
    subjects: dict[str, Named] = {}
    for file, found in zip(lists[best], labels[best], strict=True):
        if "sub" in found and (earlier := subjects.setdefault(found["sub"], file)) is not file:
            raise ValueError(
                f"sub-{found['sub']} counts as two subjects: {earlier.name} and {file.name}; give "
                "each subject one map for each model"
                + advice(", or name their {conditions}")
                + OR_IGNORE
            )


def _basis(record: Record) -> dict[str, object]:
    """What must be equal for evidences to be comparable. The order of the runs need not be."""
    inputs, settings, results = record["inputs"], recorded_settings(record), record["results"]
    runs = [str(digests(run)) for run in inputs.get("bold", ())]

    def by_run(values: object) -> object:
        if isinstance(values, list) and len(values) > 1 and len(runs) == 1:
            return dict(enumerate(values))  # the parts of a single run
        if not isinstance(values, list) or len(values) != len(runs):
            return values or None
        return dict(zip(runs, map(digests, values), strict=True))

    outputs = record.get("output_sha256", {})
    noise_maps = [outputs[name] for name in outputs if name.partition(".")[0] == "ar1"]
    arma = results.get("arma"), results.get("arma_sha256")
    picked = sorted(settings.get("nuisance_columns") or ())
    dropped = settings["drop_first"], settings["drop_flagged"], by_run(inputs.get("sample_masks"))
    return {
        "runs": sorted(runs),
        "folds": (by_run(results.get("fold_scans")), dropped),
        "nuisance": (by_run(inputs.get("nuisance")), picked, sorted(results.get("drifts", ()))),
        "spans": by_run(results.get("nuisance_spans")),
        "filter": (
            settings.get("high_pass_hz"),
            by_run(results.get("tr")),
            by_run(results.get("volume_timing")),
        ),
        "scaling": by_run(results.get("run_scales")),
        "noise": (results.get("ar1"), arma, settings["like_macs"], bool(noise_maps)),
        # Equal values need not compress to equal files, and older records have only the files'.
        "noise_maps": {*noise_maps, results.get("ar1_sha256")} - {None},
        "smoothing": settings["smoothing"],
        "regions": (digests(inputs.get("atlas")), settings["searchlight"]),
    }


def _differences(first: dict[str, object], second: dict[str, object]) -> list[str]:
    different = [key for key in first if key not in _LOOSE and first[key] != second[key]]
    ours, theirs = first["noise_maps"], second["noise_maps"]
    if isinstance(ours, set) and isinstance(theirs, set) and ours and theirs and not ours & theirs:
        different.append("noise")
    ours, theirs = first["spans"], second["spans"]
    if not different and isinstance(ours, dict) and isinstance(theirs, dict):
        # Drifts within designs may have the same names, and differ.
        gaps = [abs(ours[run] - theirs[run]) for run in ours]
        return ["nuisance"] if any(gap > _SAME_SPAN for gap in gaps) else []
    return different


def _spaces(record: Record) -> list[str]:
    """Those that the names of its runs state."""
    paths = (run.get("path") or "" for run in record["inputs"].get("bold", ()))
    return list(filter(None, (space_of(entities_of(os.path.basename(path))) for path in paths)))


def require_records(maps: Mapping[str, list[Image]], notes: list[str], *, compare: bool) -> None:
    """Check each map against the ``cvlme.json`` beside it, if one lists it."""
    record_in, unfinished_in = cache(read_record), cache(unfinished_files)
    subjects, spaces = dict[str, Image](), dict[str, Image]()
    for row in zip(*maps.values(), strict=True):
        bases = []
        for image in (image for image in row if image.path):
            path, record = Source.of(image, record_in)
            if path.name in unfinished_in(path.parent):
                raise ValueError(
                    f"{image.name} is part of results whose writing was cut short; compute that "
                    "subject's maps again"
                )
            if compare and record:
                if record["format_version"] > FORMAT_VERSION:
                    raise ValueError(
                        f"{image.name} was made by a newer fastbms; upgrade" + _OR_COMPARE
                    )
                if not is_as_written(path, record):
                    raise ValueError(
                        f"{image.name} is not the map that the cvlme.json beside it describes; "
                        "compute it again" + _OR_COMPARE
                    )
                stem = path.name.removesuffix(image.suffix)
                if not is_baseline(stem) and not stem.endswith(MAP_ENDING):
                    raise ValueError(
                        f"{image.name} is no map of evidence; give NAME{MAP_ENDING}{image.suffix}"
                    )
                bases.append((image, _basis(record)))
                spaces |= dict.fromkeys(_spaces(record), image)
        if 0 < len(bases) < len(row):
            other = next(other for other in row if other not in [image for image, _ in bases])
            notes.append(
                f"{bases[0][0].name} has a record of fastbms, but {other.name} has none; evidences "
                "of different tools or settings cannot be compared"
            )
        for image, basis in bases:
            first, expected = bases[0]
            if different := _differences(basis, expected):
                raise ValueError(
                    f"{first.name} and {image.name} cannot be compared: their records differ in "
                    f"{'runs' if 'runs' in different else ', '.join(different)}. Compute all of a "
                    "subject's models in one call" + _OR_COMPARE
                )
        for image, basis in bases[:1]:
            if (other := subjects.setdefault(str(basis["runs"]), image)) is not image:
                notes.append(
                    f"{other.name} and {image.name} count as two subjects, but share all runs"
                )
    if len(spaces) > 1:
        (space, image), (other_space, other), *_ = spaces.items()
        notes.append(
            f"the runs of {image.name} are named as of the space {space}, but those of "
            f"{other.name} as of {other_space}; voxels of different spaces cannot be compared"
        )


def require_same_subjects(conditions: list[list[Image]]) -> None:
    """Each condition must list the same subjects, in one order."""
    lists = [[Named(image.name, image.path) for image in images] for images in conditions]
    labels = [labels_of(paths, [file for files in lists for file in files]) for paths in lists]
    for files, found in zip(lists, labels, strict=True):
        for first, ours, file, theirs in zip(lists[0], labels[0], files, found, strict=True):
            if "sub" in ours and "sub" in theirs and not same_label(ours["sub"], theirs["sub"]):
                raise ValueError(
                    f"conditions are paired wrongly: {first.name} stands against {file.name}; list "
                    "the subjects in one order for all conditions" + OR_IGNORE
                )


def _words(path: str) -> set[str]:
    """Those of a path that could name a group or condition; of numbers, only a session's."""
    found = r"[^\W\d_]+", r"[^\W\d_][^\W_]*", r"(?<![^\W_])ses-?0*(\d+)"
    return {word for pattern in found for word in re.findall(pattern, path.casefold())}


def require_fitting_labels(images: list[Image], given: Sequence[str]) -> None:
    """If each path names one of the groups or conditions, it must be the one given for it."""
    keys = [label.casefold().removeprefix("ses-").lstrip("0") or "0" for label in given]
    words = [_words(str(image.path or "")) for image in images]
    telling = set(keys) - set.intersection(*words)
    if all(len(found & telling) == 1 for found in words):
        for image, label, key, found in zip(images, given, keys, words, strict=True):
            if key not in found:
                raise ValueError(
                    f"{image.name} is labelled {label!r}, but its path says "
                    f"{min(found & telling)!r}; give the labels in the maps' order" + OR_IGNORE
                )
