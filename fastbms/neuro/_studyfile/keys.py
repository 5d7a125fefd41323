"""A study file's text, its keys, and the types of their values."""

import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from itertools import accumulate
from pathlib import Path
from typing import Any, TypeAlias

from ..._arrays.messages import nearest, quoted
from ..._notes import headed
from ..._options import Option
from ..._paths import contents
from ..._tables.text import decoded
from .._settings import NUMBER, TEXTS, GroupSettings, KeyTypes, SubjectSettings

# A table of the file, as tomllib parses it.
Toml: TypeAlias = dict[str, Any]

PATH_KEYS = "bids", "derivatives", "out", "mask", "atlas", "anatomy"
STUDY_KEYS: dict[str, KeyTypes] = {
    **dict.fromkeys([*PATH_KEYS, "task", "space", "trial_type", "groups"], (str,)),
    "modulator_centre": (str,),
    "cut_scans": (int, str),
    **dict.fromkeys(["nuisance", "sessions", "exclude", "mesh", "events"], TEXTS),
    **dict.fromkeys(["covariate", "adjust"], TEXTS),
    **dict.fromkeys(["models", "regressors", "common", "factors", "comparisons"], (dict,)),
    **dict.fromkeys(["entities", "recovery"], (dict,)),
    "conditions": (list, dict),
    "slice_time_ref": NUMBER,
    "score_regions": (bool,),
    **SubjectSettings.study_keys(),
    **GroupSettings.study_keys(),
}
_TYPES_IN_WORDS = {
    str: "text",
    list: "a list",
    dict: "a table",
    bool: "true or false",
    int: "a number",
}
_MISPLACED_HINT = "; the study's own keys go above the first [table]"

_LARGEST_BYTES = 1 << 20
_DEEPEST = 16
# A closing mark is optional, so that text which lacks it is scanned only once.
_STRING_OR_COMMENT = re.compile(
    r'''"""(?:\\.|[^\\])*?(?:"{3,5}|\Z)|"(?:\\.|[^"\\\n])*"?|#[^\n]*|'''
    r"""'''.*?(?:'{3,5}|\Z)|'[^'\n]*'?""",
    re.DOTALL,
)


def read_toml(path: Path) -> tuple[str, Toml]:
    """Return a study file's text, and its parsed table, whose top-level keys are checked."""
    with headed(path.name):
        text = re.sub("\r\n?", "\n", decoded(contents(path, _LARGEST_BYTES, "study files")))
        # The parser's time and memory grow fast with nesting.
        bare = _STRING_OR_COMMENT.sub("", text)
        depths = accumulate(1 if mark in "[{" else -1 for mark in re.findall(r"[][{}]", bare))
        dots = (key.count(".") for key in re.split("[,=\n]", bare))
        if max(depths, default=0) > _DEEPEST or max(dots) >= _DEEPEST:
            raise ValueError(f"its keys or brackets nest deeper than the limit, {_DEEPEST} levels")
    return text, checked_table(tomllib.loads(text), STUDY_KEYS)


def checked_table(table: object, types: Mapping[str, KeyTypes], place: str = "") -> Toml:
    """Return a table, unless it has unknown keys or values of other types. ``place`` names it."""
    if not isinstance(table, dict):
        hint = _MISPLACED_HINT if place.strip("[]").rpartition(".")[2] in STUDY_KEYS else ""
        raise ValueError(f"{place} must be a table of keys; got {quoted(table)}{hint}")
    for key, value in table.items():
        if key not in types:
            hint = _MISPLACED_HINT if key in STUDY_KEYS else nearest(key, types)
            raise ValueError(f"{place or 'a study'} has no key {quoted(key)}{hint}")
        if type(value) not in types[key]:
            wanted = " or ".join(_TYPES_IN_WORDS[one] for one in types[key] if one is not float)
            if float not in types[key]:
                wanted = wanted.replace("a number", "a whole number")
            where = f" in {place}" if place else ""
            raise ValueError(f"{key} must be {wanted}; got {quoted(value)}{where}")
    return table


def given_keys(table: Toml, keys: Iterable[str]) -> Toml:
    return {key: table[key] for key in keys if key in table}


def texts(value: object, key: str) -> list[str]:
    """Return a key's value or values as a list of texts. Labels may be written as whole numbers."""
    items = value if isinstance(value, list) else [value]
    if not all(type(item) in (str, int) for item in items):
        raise ValueError(f"{key} must be text or a list of texts; got {quoted(value)}")
    return list(map(str, items))


def as_key(option: Option) -> str | Option | None:
    """Spell an option for the user of a study file. Those of the call are its caller's."""
    if option.is_at_fault:
        return option.name
    if option.name not in STUDY_KEYS:
        return option if option.name in ("jobs", "overwrite") else None
    key = f"{'set ' if option.verb else ''}the study's key {option.name}"
    value = json.dumps(option.value, ensure_ascii=False)
    return key if option.value is None else f"{key} = {value}"
