"""What paths say about their files, and whether files that are paired agree in that."""

import os
import re
from collections.abc import Mapping, Sequence
from itertools import takewhile
from pathlib import Path, PurePath
from typing import NamedTuple

from ..._options import advice
from .._names import MAP_ENDING, is_baseline
from .images import Image

# Where the baseline is listed beside the models, none of which can have this name.
AS_BASELINE = "<baseline>"
# SPM marks each step of processing with a letter before the name, as in swsub-01.
_SPM_PREFIX = re.compile(r"^[a-z][a-z0-9]{0,5}(?=sub-\w+_)")
_LABEL = re.compile(r"(?<![A-Za-z0-9])(sub|ses|task|run(?=-\d))-([A-Za-z0-9]+)")
_NUMBER = re.compile(r"([A-Za-z]*)[-_ ]?(\d{1,9})")
# Entities that tell apart versions of one recording.
_VERSION = re.compile(r"_(space|desc|res|den|cohort|echo|part|rec)-[A-Za-z0-9]+")
_OR_IGNORE = advice(", or pass {ignore_labels=True} if that is meant")


class NamedFile(NamedTuple):
    """An input, as messages call it, and its absolute path if it has one."""

    name: str
    path: str | None


def _shared_depth(files: Sequence[NamedFile]) -> int:
    """How many leading folders all the files have in common."""
    folders = [PurePath(file.path).parts[:-1] for file in files if file.path]
    return len(list(takewhile(lambda parts: len(set(parts)) == 1, zip(*folders, strict=False))))


def labels_of(files: Sequence[NamedFile], others: Sequence[NamedFile] = ()) -> list[dict[str, str]]:
    """Each file's BIDS labels. Folders count where they tell files apart, or are a subject's."""
    list_depth, common_depth = _shared_depth(files), _shared_depth([*files, *others])
    result: list[dict[str, str]] = [{} for _ in files]
    for file, labels in zip(files, result, strict=True):
        for depth, part in enumerate(PurePath(file.path or "").parts):
            for key, label in (
                _LABEL.findall(_SPM_PREFIX.sub("", part)) if depth >= common_depth else ()
            ):
                if depth >= list_depth or (key in ("sub", "ses") and part == f"{key}-{label}"):
                    labels[key] = label
    return result


def same_label(first: str, second: str) -> bool:
    return first.lstrip("0").casefold() == second.lstrip("0").casefold()


def _numbering(files: Sequence[NamedFile]) -> tuple[str, list[int]]:
    """The last number in the paths that tells all files apart, and the word before it."""
    found = [_NUMBER.findall(file.path or "")[::-1] for file in files]
    for place in zip(*found, strict=False):
        numbers = [int(number) for _, number in place]
        if len(set(numbers)) == len(files):
            return place[0][0].casefold(), numbers
    return "", []


def _is_sorted_as_text(numbers: list[int]) -> bool:
    return numbers == sorted(numbers, key=str) != sorted(numbers)


def _words_out_of_step(first: Sequence[NamedFile], second: Sequence[NamedFile]) -> str | None:
    """Both lists tell their files apart by the same words, such as AP and PA, in other orders."""
    words = [
        [{*re.findall("[A-Za-z]+", file.path or "")} for file in files] for files in (first, second)
    ]
    telling = [set().union(*side) - set.intersection(*side) for side in words]
    ours, theirs = ([sorted(found & telling[0] & telling[1]) for found in side] for side in words)
    for one, other, said, answered in zip(first, second, ours, theirs, strict=True):
        if said and answered and said != answered and sorted(ours) == sorted(theirs):
            return (
                f"{one.name} ({' '.join(said)}) stands against {other.name} ({' '.join(answered)})"
            )
    return None


def _disagreement(
    first: Sequence[NamedFile], second: Sequence[NamedFile], models: Sequence[str]
) -> str | None:
    """Why two lists of files cannot be in step. A label may also be part of a model's name."""
    pairs = zip(first, second, labels_of(first, second), labels_of(second, first), strict=True)
    for one, other, ours, theirs in pairs:
        for key in (key for key in ours if key in theirs):
            named = {f"{key}-{ours[key]}", f"{key}-{theirs[key]}"}
            exempt = any(text in model for text in named for model in models)
            exempt |= key == "task" and theirs[key] in models
            if not (same_label(ours[key], theirs[key]) or exempt):
                return (
                    f"{one.name} ({key}-{ours[key]}) stands against {other.name} "
                    f"({key}-{theirs[key]})"
                )
    # Without labels, the same numbers in two orders are what globs make of 1 to 10 and 01 to 10.
    (word, numbers), (other_word, other_numbers) = _numbering(first), _numbering(second)
    globbed = _is_sorted_as_text(numbers) or _is_sorted_as_text(other_numbers)
    if sorted(numbers) == sorted(other_numbers) and (globbed or word == other_word != ""):
        for one, other, ours_at, theirs_at in zip(
            first, second, numbers, other_numbers, strict=False
        ):
            if ours_at != theirs_at:
                return f"{one.name} (number {ours_at}) stands against {other.name} ({theirs_at})"
    return _words_out_of_step(first, second)


def _require_runs_of_one_subject(runs: Sequence[NamedFile]) -> None:
    pairs = zip(runs, labels_of(runs), strict=True)
    labelled = [(run, labels["sub"]) for run, labels in pairs if "sub" in labels]
    for run, subject in labelled:
        if not same_label(subject, labelled[0][1]):
            raise ValueError(
                f"{labelled[0][0].name} and {run.name} are runs of different subjects; analyse "
                "each subject alone" + _OR_IGNORE
            )
    recordings: dict[str, NamedFile] = {}
    for run in (run for run in runs if run.path and _LABEL.search(PurePath(run.path).name)):
        path = PurePath(str(run.path))
        recording = str(
            path.parent / _VERSION.sub("", _SPM_PREFIX.sub("", path.name)).partition("_bold.")[0]
        )
        if (other := recordings.setdefault(recording, run)) is not run:
            raise ValueError(
                f"{other.name} and {run.name} are versions of one run, which would be tested on "
                "itself; give one of them" + _OR_IGNORE
            )


def require_paired_tables(
    runs: list[NamedFile], tables: list[list[NamedFile]], models: Sequence[str]
) -> None:
    """Refuse runs of several subjects, and lists of tables that are not in the runs' order."""
    _require_runs_of_one_subject(runs)
    lists = [runs, *tables]
    # Runs that are objects have no labels, but their tables must still agree.
    first = next((files for files in lists if any(labels_of(files))), runs)
    for reference in [runs] if first is runs else [runs, first]:
        for other in lists:
            if problem := _disagreement(reference, other, models):
                raise ValueError(
                    f"runs and tables are paired wrongly: {problem}; list them in one order"
                    + _OR_IGNORE
                )


def require_distinct(maps: Mapping[str, list[Image]]) -> None:
    seen: dict[object, Image] = {}
    for image in (image for images in maps.values() for image in images if image.path):
        if seen.setdefault(os.path.realpath(str(image.path)), image) is not image:
            raise ValueError(f"{image.name} is given twice")


def _without_model_name(image: Image, model: str) -> NamedFile:
    """A model's name labels nothing, even if it is ``sub-additive``."""
    stem = Path(image.path or "").name.removesuffix(image.suffix)
    if image.path and (stem == model + MAP_ENDING or is_baseline(stem)):
        return NamedFile(image.name, str(Path(image.path).with_name(MAP_ENDING + image.suffix)))
    return NamedFile(image.name, image.path)


def require_paired_maps(maps: Mapping[str, list[Image]]) -> None:
    lists = [
        [_without_model_name(image, model) for image in images] for model, images in maps.items()
    ]
    for model, images in maps.items():
        for image in images:
            named = Path(str(image.path)).name.removesuffix(MAP_ENDING + image.suffix)
            if model not in (named, AS_BASELINE) and named in maps:
                raise ValueError(
                    f"{image.name} is a map of model {named!r}, but is listed for {model!r}; swap "
                    "them" + _OR_IGNORE
                )
    everything = [file for paths in lists for file in paths]
    labels = [labels_of(paths, everything) for paths in lists]
    best = max(range(len(lists)), key=lambda at: sum(map(len, labels[at])))
    for other in lists:
        if problem := _disagreement(lists[best], other, list(maps)):
            raise ValueError(
                f"subjects are paired wrongly: {problem}; list them in one order for all models"
                + _OR_IGNORE
            )
    subjects: dict[str, NamedFile] = {}
    for file, found in zip(lists[best], labels[best], strict=True):
        if "sub" in found and (earlier := subjects.setdefault(found["sub"], file)) is not file:
            raise ValueError(
                f"sub-{found['sub']} counts as two subjects: {earlier.name} and {file.name}; give "
                "each subject one map for each model"
                + advice(", or name their {conditions}")
                + _OR_IGNORE
            )


def require_same_subjects(conditions: list[list[Image]]) -> None:
    """Each condition must list the same subjects, in one order."""
    lists = [[NamedFile(image.name, image.path) for image in images] for images in conditions]
    labels = [labels_of(paths, [file for files in lists for file in files]) for paths in lists]
    for files, found in zip(lists, labels, strict=True):
        for first, ours, file, theirs in zip(lists[0], labels[0], files, found, strict=True):
            if "sub" in ours and "sub" in theirs and not same_label(ours["sub"], theirs["sub"]):
                raise ValueError(
                    f"conditions are paired wrongly: {first.name} stands against {file.name}; list "
                    "the subjects in one order for all conditions" + _OR_IGNORE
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
                    f"{min(found & telling)!r}; give the labels in the maps' order" + _OR_IGNORE
                )
