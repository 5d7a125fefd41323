"""Catch files that are listed in the wrong order, by what their paths say.

Runs are paired with tables, and subjects' maps across models, by position alone. Two lists must
therefore agree in their BIDS labels, their numbering and the words that tell their files apart.
"""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import takewhile
from pathlib import Path, PurePath
from typing import NamedTuple

from ..._options import advice
from ..._paths import absolute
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


def named_file(given: object) -> NamedFile:
    if isinstance(given, Image):
        return NamedFile(given.name, given.path)
    if isinstance(given, str | os.PathLike):
        return NamedFile(os.fspath(given), absolute(given))
    return NamedFile("", None)


def _shared_depth(files: Sequence[NamedFile]) -> int:
    """How many leading folders all the files have in common."""
    folders = [PurePath(file.path).parts[:-1] for file in files if file.path]
    return len(list(takewhile(lambda parts: len(set(parts)) == 1, zip(*folders, strict=False))))


def labels_of(files: Sequence[NamedFile], others: Sequence[NamedFile] = ()) -> list[dict[str, str]]:
    """Each file's BIDS labels. Folders count where they tell files apart, or are a subject's."""
    list_depth = _shared_depth(files)
    common_depth = _shared_depth([*files, *others])
    result: list[dict[str, str]] = [{} for _ in files]
    for file, labels in zip(files, result, strict=True):
        for depth, part in enumerate(PurePath(file.path or "").parts[common_depth:], common_depth):
            for key, label in _LABEL.findall(_SPM_PREFIX.sub("", part)):
                if depth >= list_depth or (key in ("sub", "ses") and part == f"{key}-{label}"):
                    labels[key] = label
    return result


def _labels_of_each(lists: list[list[NamedFile]]) -> list[list[dict[str, str]]]:
    everything = [file for files in lists for file in files]
    return [labels_of(files, everything) for files in lists]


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


def _numbers_out_of_step(first: Sequence[NamedFile], second: Sequence[NamedFile]) -> str | None:
    """Find the same numbers in two orders, which is what globs make of 1 to 10 and 01 to 10."""
    our_word, ours = _numbering(first)
    their_word, theirs = _numbering(second)
    globbed = any(side == sorted(side, key=str) != sorted(side) for side in (ours, theirs))
    if sorted(ours) == sorted(theirs) and (globbed or our_word == their_word != ""):
        for one, other, number, its_number in zip(first, second, ours, theirs, strict=False):
            if number != its_number:
                return f"{one.name} (number {number}) stands against {other.name} ({its_number})"
    return None


def _telling_words(files: Sequence[NamedFile]) -> list[set[str]]:
    """The words of each path that not all of them have."""
    words = [set(re.findall("[A-Za-z]+", file.path or "")) for file in files]
    common = set.intersection(*words)
    return [found - common for found in words]


def _words_out_of_step(first: Sequence[NamedFile], second: Sequence[NamedFile]) -> str | None:
    """Find the same words, such as AP and PA, in two orders."""
    our_words, their_words = _telling_words(first), _telling_words(second)
    shared = set().union(*our_words) & set().union(*their_words)
    ours = [" ".join(sorted(words & shared)) for words in our_words]
    theirs = [" ".join(sorted(words & shared)) for words in their_words]
    if sorted(ours) == sorted(theirs):
        for one, other, our_text, their_text in zip(first, second, ours, theirs, strict=True):
            if our_text and their_text and our_text != their_text:
                return f"{one.name} ({our_text}) stands against {other.name} ({their_text})"
    return None


def _disagreement(
    first: Sequence[NamedFile], second: Sequence[NamedFile], models: Sequence[str]
) -> str | None:
    """Why two lists of files cannot be in step, or None. Labels in models' names do not count."""
    pairs = zip(first, second, labels_of(first, second), labels_of(second, first), strict=True)
    for one, other, ours, theirs in pairs:
        for key in ours:
            if key not in theirs or same_label(ours[key], theirs[key]):
                continue
            our_label, their_label = f"{key}-{ours[key]}", f"{key}-{theirs[key]}"
            names_model = any(our_label in model or their_label in model for model in models)
            if not (names_model or (key == "task" and theirs[key] in models)):
                return f"{one.name} ({our_label}) stands against {other.name} ({their_label})"
    return _numbers_out_of_step(first, second) or _words_out_of_step(first, second)


def _require_runs_of_one_subject(runs: Sequence[NamedFile]) -> None:
    """Refuse runs of several subjects, and two versions of one run."""
    pairs = zip(runs, labels_of(runs), strict=True)
    labelled = [(run, labels["sub"]) for run, labels in pairs if "sub" in labels]
    for run, subject in labelled:
        if not same_label(subject, labelled[0][1]):
            raise ValueError(
                f"{labelled[0][0].name} and {run.name} are runs of different subjects; analyse "
                "each subject alone" + _OR_IGNORE
            )
    recordings: dict[str, NamedFile] = {}
    for run in runs:
        path = PurePath(run.path or "")
        if not _LABEL.search(path.name):
            continue
        name = _VERSION.sub("", _SPM_PREFIX.sub("", path.name))
        recording = str(path.parent / name.partition("_bold.")[0])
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


def require_distinct_maps(images: Iterable[Image]) -> None:
    seen: dict[tuple[str, str], Image] = {}
    for image in images:
        place = os.path.realpath(image.path or ""), image.column
        if image.path and seen.setdefault(place, image) is not image:
            raise ValueError(f"{image.name} is given twice")


def _without_model_name(image: Image, model: str) -> NamedFile:
    """A map's path without its model's name, which is no label even if it is ``sub-additive``."""
    stem = Path(image.path or "").name.removesuffix(image.suffix)
    if image.path and (stem == model + MAP_ENDING or is_baseline(stem)):
        return NamedFile(image.name, str(Path(image.path).with_name(MAP_ENDING + image.suffix)))
    return named_file(image)


def require_paired_maps(maps: Mapping[str, list[Image]]) -> None:
    """Refuse maps that are listed for another model, in different orders, or twice a subject."""
    lists = []
    for model, images in maps.items():
        lists.append([_without_model_name(image, model) for image in images])
        for image in images:
            named = Path(str(image.path)).name.removesuffix(MAP_ENDING + image.suffix)
            if model not in (named, AS_BASELINE) and named in maps:
                raise ValueError(
                    f"{image.name} is a map of model {named!r}, but is listed for {model!r}; swap "
                    "them" + _OR_IGNORE
                )
    labels = _labels_of_each(lists)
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
    """Refuse conditions that do not list the same subjects in one order."""
    lists = [list(map(named_file, images)) for images in conditions]
    labels = _labels_of_each(lists)
    for files, found in zip(lists, labels, strict=True):
        for first, ours, file, theirs in zip(lists[0], labels[0], files, found, strict=True):
            if "sub" in ours and "sub" in theirs and not same_label(ours["sub"], theirs["sub"]):
                raise ValueError(
                    f"conditions are paired wrongly: {first.name} stands against {file.name}; list "
                    "the subjects in one order for all conditions" + _OR_IGNORE
                )


def _label_words(path: str) -> set[str]:
    """The words of a path that could name a group or condition, and its session's number."""
    patterns = r"[^\W\d_]+", r"[^\W\d_][^\W_]*", r"(?<![^\W_])ses-?0*(\d+)"
    return {word for pattern in patterns for word in re.findall(pattern, path.casefold())}


def require_fitting_labels(images: list[Image], given: Sequence[str]) -> None:
    """If each path names one of the groups or conditions, it must be the one given for it."""
    keys = [label.casefold().removeprefix("ses-").lstrip("0") or "0" for label in given]
    words = [_label_words(image.path or "") for image in images]
    telling = set(keys) - set.intersection(*words)
    if all(len(found & telling) == 1 for found in words):
        for image, label, key, found in zip(images, given, keys, words, strict=True):
            if key not in found:
                raise ValueError(
                    f"{image.name} is labelled {label!r}, but its path says "
                    f"{min(found & telling)!r}; give the labels in the maps' order" + _OR_IGNORE
                )
