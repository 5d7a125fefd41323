"""Rules for names that all steps share: patterns, BIDS entities, confounds and output files."""

import fnmatch
import os
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import TypeAlias

import numpy as np

from .._arrays.messages import quoted
from .._paths import PathLike

Entities: TypeAlias = dict[str, str]
# These tell recordings apart; any other entity tells apart versions of one.
RECORDING = "sub", "ses", "task", "acq", "ce", "dir", "run"
# These are numbers, which fMRIPrep writes without leading zeros.
_INDICES = "run", "echo", "flip", "inv", "split", "chunk"

# fMRIPrep's columns that flag dummy scans.
DUMMIES = "non_steady_state_outlier*"
# Columns that fMRIPrep writes only where there is something to write.
_OCCASIONAL = "motion_outlier00", "non_steady_state_outlier00", "aroma_motion_01", "cosine00"
_OCCASIONAL_WORD = re.compile("outlier|spike|scrub|censor|nonsteady", re.IGNORECASE)
_OCCASIONAL_NAME = re.compile(rf"{_OCCASIONAL_WORD.pattern}|aroma|cosine|drift", re.IGNORECASE)

MAP_ENDING = "_cvlme"
DESIGN_ENDING = "_design.tsv"
AVERAGE_ENDING = "_average"
# Without the models' ending, so that it takes no model's name, and no glob takes it for a model.
BASELINE = "baseline"
# In edition 2, a subject keeps its fits. The maps of regions are the columns of one table, and the
# designs' columns those of another.
FITS = "fits.npz"
BY_REGION = "by_region.tsv"
DESIGNS = "designs.tsv"
# Variables of a study that come from each subject's runs.
MEAN_FD, RESIDUAL_SD = "mean_fd", "residual_sd"
_LONGEST_NAME = 150
_LONGEST_STEM = 40
# Windows takes these for devices, with any extension, and drops a last dot or space.
_NOT_ON_WINDOWS = re.compile(r"^(con|prn|aux|nul|(com|lpt)[0-9]) *(\.|$)|[. ]$", re.IGNORECASE)


def composed(text: str) -> str:
    """Return the text as names are compared: in Unicode's composed form, with plain spaces."""
    return unicodedata.normalize("NFC", text).replace("\xa0", " ")


def matches(name: str, patterns: Sequence[str]) -> bool:
    """Whether a name is one of these shell-style patterns, or fits one."""
    return any(name == pattern or fnmatch.fnmatchcase(name, pattern) for pattern in patterns)


def picks_any(pattern: str, names: Iterable[str]) -> bool:
    return any(matches(name, [pattern]) for name in names)


def natural_order(path: PathLike) -> list[str | int]:
    """A key that puts scan 2 before scan 10."""
    parts = re.split(r"(\d+)", os.fspath(path))
    return [int(part) if at % 2 else part for at, part in enumerate(parts)]


def spelling_key(label: str) -> str:
    """Strip a label of its case, width, spacing and stops. Signs count, as in CS+ and CS-."""
    folded = unicodedata.normalize("NFKC", label).casefold()
    return re.sub(r"(?<=\w)[\s_-]+(?=[^\W\d])", "", folded.rstrip(".,;: ").strip("\"'"))


def plain_label(key: str, label: str) -> str:
    """An entity's label, without the leading zeros of one that is a number."""
    return str(int(label)) if key in _INDICES and label.isdecimal() else label


def entities_of(name: str) -> Entities:
    """The BIDS entities in a file's name, such as ``{"sub": "01", "run": "2"}``."""
    pairs = (part.partition("-") for part in name.partition(".")[0].split("_"))
    return {key: plain_label(key, label) for key, dash, label in pairs if dash}


def recording_of(entities: Entities) -> str:
    """The name that all versions of one run share, such as ``sub-01_task-x_run-2``."""
    return "_".join(f"{key}-{entities[key]}" for key in RECORDING if key in entities)


def space_of(entities: Entities) -> str | None:
    """The space of a file. A template's cohort is a space of its own, joined by a plus."""
    space = entities.get("space") or entities.get("tpl")
    return f"{space}+{entities['cohort']}" if space and "cohort" in entities else space


def is_occasional_pattern(pattern: str) -> bool:
    """Whether a pattern picks columns that fMRIPrep writes only for some runs."""
    return len(pattern.strip("*?")) > 5 and bool(fnmatch.filter(_OCCASIONAL, pattern))


def is_occasional_column(column: str) -> bool:
    """Whether it is usual for some runs to lack a confound of this name."""
    return bool(_OCCASIONAL_NAME.search(column))


def may_match_nothing(pattern: str) -> bool:
    """Whether a pattern is for outliers or the like, so that matching nothing is no mistake."""
    return is_occasional_pattern(pattern) or bool(_OCCASIONAL_WORD.search(pattern))


def run_may_lack(pattern: str) -> bool:
    """Whether one run may lack these confounds. Runs differ in their number of components."""
    is_component = pattern[-1:].isdecimal() and "comp" in pattern.lower()
    return may_match_nothing(pattern) or (
        is_component and not any(mark in pattern for mark in "*?[")
    )


def baseline_of_set(position: int) -> str:
    """The name of the baseline's map for one set of models that share their own confounds."""
    return f"{BASELINE}_{position + 1}"


def is_baseline(stem: str) -> bool:
    return bool(re.fullmatch(rf"{BASELINE}(_[0-9]+)?", stem))


def is_derivative_column(column: str, columns: Collection[str]) -> bool:
    """Whether a column is the derivative of the HRF for one of the others."""
    regressor, _, ending = column.rpartition("_")
    return ending in ("derivative", "dispersion") and regressor in columns


def file_stems(names: Iterable[str]) -> list[str]:
    """Distinct starts of file names, for names that the user did not choose as such."""
    stems: dict[str, str] = {}
    for name in names:
        safe = stem = re.sub(r"[^\w+-]", "_", composed(name))[:_LONGEST_STEM]
        number = 1
        while stem.casefold() in stems:
            number += 1
            stem = f"{safe}_{number}"
        stems[stem.casefold()] = stem
    return list(stems.values())


def require_file_names(names: Iterable[object], kind: str, suffix: str = "") -> None:
    """Refuse names that, followed by ``suffix``, could not name a file on every system."""
    seen: dict[str, str] = {}
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"a {kind} name must be text; got {name!r}")
        unsafe = re.search(r'[/\\:*?"<>|]|^\.|^\s*$', name) or not name.isprintable()
        if unsafe or len(name.encode()) > _LONGEST_NAME:
            raise ValueError(
                f"the {kind} name {quoted(name)} cannot be part of a file name: use up to "
                f'{_LONGEST_NAME} bytes, no leading dot, and none of / \\ : * ? " < > |'
            )
        if _NOT_ON_WINDOWS.search(name + suffix):
            raise ValueError(
                f"the {kind} name {name!r} cannot be part of a file name on Windows, which "
                "reserves names such as CON and NUL, and drops a last dot or space; rename it"
            )
        key = unicodedata.normalize("NFC", name).casefold()
        if key in seen:
            raise ValueError(f"the {kind} names {seen[key]!r} and {name!r} would share a file")
        seen[key] = name


def spread(names: Sequence[str], most: int) -> list[str]:
    """Up to so many of the names, evenly from the first to the last."""
    places = np.linspace(0, len(names) - 1, most).round().astype(int)
    return [names[at] for at in np.unique(places)]
