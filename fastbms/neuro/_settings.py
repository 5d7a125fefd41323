"""How an analysis declares its options: each once, with its default, its check and its key."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self, TypeAlias, TypeVar

_Value = TypeVar("_Value")
# It takes what the user gave and the option's name, and returns what the record holds.
Check: TypeAlias = Callable[[Any, str], object]
# The types that a key of a study file may have.
Kinds: TypeAlias = tuple[type, ...]
NUMBER, TEXTS = (int, float), (str, list)


def setting(default: _Value, check: Check, *, key: Kinds = (), keyword: str = "") -> _Value:
    """``key`` makes it a key of study files. ``keyword`` is its name, if not the record's."""
    return field(default=default, metadata={"check": check, "key": key, "keyword": keyword})


def switch(value: object, _: str) -> bool:
    return bool(value)


@dataclass(frozen=True)
class Declared:
    """The base of classes whose fields are each a `setting`."""

    @classmethod
    def keywords(cls) -> dict[str, Kinds]:
        declared = [(option.name, option.metadata) for option in fields(cls)]
        return {about["keyword"] or name: about["key"] for name, about in declared}

    @classmethod
    def study_keys(cls) -> dict[str, Kinds]:
        return {name: kinds for name, kinds in cls.keywords().items() if kinds}

    @classmethod
    def of(cls, arguments: Mapping[str, object]) -> Self:
        """From those of a function's arguments that are settings."""
        checked = {}
        for option, keyword in zip(fields(cls), cls.keywords(), strict=True):
            value = arguments.get(keyword, option.default)
            if value is not None or option.default is not None:
                checked[option.name] = option.metadata["check"](value, keyword)
        return cls(**checked)
