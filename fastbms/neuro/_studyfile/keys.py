"""A study file's text, its keys, and the types of their values."""

import json
import re
from collections.abc import Mapping
from itertools import accumulate
from pathlib import Path
from typing import Any, TypeAlias

from ..._arrays.messages import nearest, quoted
from ..._options import Option
from ..._paths import contents
from ..._tables.text import decoded
from .._settings import NUMBER, TEXTS, GroupSettings, KeyTypes, SubjectSettings

# A table of the file, as tomllib parses it.
Toml: TypeAlias = dict[str, Any]
PATH_KEYS = "bids", "derivatives", "out", "mask", "atlas", "anatomy"
STUDY_KEYS: dict[str, KeyTypes] = {
    **dict.fromkeys([*PATH_KEYS, "task", "space", "trial_type", "groups", "covariate"], (str,)),
    "modulator_centre": (str,),
    "cut_scans": (int, str),
    **dict.fromkeys(["nuisance", "sessions", "exclude", "mesh", "events"], TEXTS),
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
_LATE = "; the study's own keys go above the first [table]"
_LARGEST_BYTES = 1 << 20
_DEEPEST = 16
# A closing mark is optional, so that text which lacks it is scanned only once.
_STRING_OR_COMMENT = re.compile(
    r'''"""(?:\\.|[^\\])*?(?:"{3,5}|\Z)|"(?:\\.|[^"\\\n])*"?|#[^\n]*|'''
    r"""'''.*?(?:'{3,5}|\Z)|'[^'\n]*'?""",
    re.DOTALL,
)


def study_text(path: Path) -> str:
    """The file's text, within limits, as the parser's time and memory grow fast with nesting."""
    text = re.sub("\r\n?", "\n", decoded(contents(path, _LARGEST_BYTES, "study files")))
    bare = _STRING_OR_COMMENT.sub("", text)
    steps = (1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare))
    dots = (key.count(".") for key in re.split("[,=\n]", bare))
    if max(accumulate(steps), default=0) > _DEEPEST or max(dots) >= _DEEPEST:
        raise ValueError(f"its keys or brackets nest deeper than the limit, {_DEEPEST} levels")
    return text


def require_keys(table: Toml, types: Mapping[str, KeyTypes], place: str = "") -> None:
    """Refuse unknown keys, and values of another type. ``place`` names a table in the file."""
    for key, value in table.items():
        if key not in types:
            hint = _LATE if key in STUDY_KEYS else nearest(key, types)
            raise ValueError(f"{place or 'a study'} has no key {quoted(key)}{hint}")
        if type(value) not in types[key]:
            words = [_TYPES_IN_WORDS[kind] for kind in types[key] if kind in _TYPES_IN_WORDS]
            wanted = " or ".join(words)
            if float not in types[key]:
                wanted = wanted.replace("a number", "a whole number")
            where = f" in {place}" if place else ""
            raise ValueError(f"{key} must be {wanted}; got {quoted(value)}{where}")


def checked_table(table: object, types: Mapping[str, KeyTypes], place: str) -> Toml:
    if not isinstance(table, dict):
        hint = _LATE if place.strip("[]").rpartition(".")[2] in STUDY_KEYS else ""
        raise ValueError(f"{place} must be a table of keys; got {quoted(table)}{hint}")
    require_keys(table, types, place)
    return table


def texts(value: object, key: str) -> list[str]:
    """Trial types and labels may be written as whole numbers."""
    items = value if isinstance(value, list) else [value]
    if not all(type(item) in (str, int) for item in items):
        raise ValueError(f"{key} must be text or a list of texts; got {quoted(value)}")
    return list(map(str, items))


def as_key(option: Option) -> str | Option | None:
    """Spell an option for the user of a study file. ``overwrite`` is the caller's to spell."""
    if option.is_at_fault:
        return option.name
    if option.name not in STUDY_KEYS:
        return option if option.name == "overwrite" else None
    key = f"{'set ' if option.verb else ''}the study's key {option.name}"
    value = json.dumps(option.value, ensure_ascii=False)
    return key if option.value is None else f"{key} = {value}"
