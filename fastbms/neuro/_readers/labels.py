"""What paths say about their files, and whether files that are paired agree in that."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import PurePath
from typing import NamedTuple

from ..._options import advice

# SPM marks each step of processing with a letter before the name, as in swsub-01.
_SPM_PREFIX = re.compile(r"^[a-z][a-z0-9]{0,5}(?=sub-\w+_)")
_LABEL = re.compile(r"(?<![A-Za-z0-9])(sub|ses|task|run(?=-\d))-([A-Za-z0-9]+)")
_NUMBER = re.compile(r"([A-Za-z]*)[-_ ]?(\d{1,9})")
# Entities that tell apart versions of one recording.
_VERSION = re.compile(r"_(space|desc|res|den|cohort|echo|part|rec)-[A-Za-z0-9]+")
OR_IGNORE = advice(", or pass {ignore_labels=True} if that is meant")


class Named(NamedTuple):
    """An input, as messages call it, and its absolute path if it has one."""

    name: str
    path: str | None


def _shared_depth(files: Sequence[Named]) -> int:
    """How many leading folders all the files have in common."""
    folders = [PurePath(file.path).parts[:-1] for file in files if file.path]
    return len(list(takewhile(lambda parts: len(set(parts)) == 1, zip(*folders, strict=False))))


def labels_of(files: Sequence[Named], others: Sequence[Named] = ()) -> list[dict[str, str]]:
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


def _numbering(files: Sequence[Named]) -> tuple[str, list[int]]:
    """The last number in the paths that tells all files apart, and the word before it."""
    found = [_NUMBER.findall(file.path or "")[::-1] for file in files]
    for place in zip(*found, strict=False):
        numbers = [int(number) for _, number in place]
        if len(set(numbers)) == len(files):
            return place[0][0].casefold(), numbers
    return "", []


def _is_sorted_as_text(numbers: list[int]) -> bool:
    return numbers == sorted(numbers, key=str) != sorted(numbers)


def _words_out_of_step(first: Sequence[Named], second: Sequence[Named]) -> str | None:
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


def disagreement(
    first: Sequence[Named], second: Sequence[Named], models: Sequence[str]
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


def require_runs_of_one_subject(runs: Sequence[Named]) -> None:
    pairs = zip(runs, labels_of(runs), strict=True)
    labelled = [(run, labels["sub"]) for run, labels in pairs if "sub" in labels]
    for run, subject in labelled:
        if not same_label(subject, labelled[0][1]):
            raise ValueError(
                f"{labelled[0][0].name} and {run.name} are runs of different subjects; analyse "
                "each subject alone" + OR_IGNORE
            )
    recordings: dict[str, Named] = {}
    for run in (run for run in runs if run.path and _LABEL.search(PurePath(run.path).name)):
        path = PurePath(str(run.path))
        recording = str(
            path.parent / _VERSION.sub("", _SPM_PREFIX.sub("", path.name)).partition("_bold.")[0]
        )
        if (other := recordings.setdefault(recording, run)) is not run:
            raise ValueError(
                f"{other.name} and {run.name} are versions of one run, which would be tested on "
                "itself; give one of them" + OR_IGNORE
            )
