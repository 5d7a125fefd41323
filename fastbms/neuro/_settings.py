"""How an analysis declares its options: each once, with its default, its check and its key."""

from collections.abc import Callable, Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any, Self, TypeAlias, TypeVar

from .._options import option_at_fault

_Value = TypeVar("_Value")
# It takes what the user gave and the option's name, and returns what the record holds.
Check: TypeAlias = Callable[[Any, str], object]
# The types that a key of a study file may have.
Kinds: TypeAlias = tuple[type, ...]
NUMBER, TEXTS = (int, float), (str, list)


def setting(default: _Value, check: Check, *, in_study: Kinds = (), keyword: str = "") -> _Value:
    """``in_study`` makes it a key of study files. ``keyword`` is its name, if not the record's."""
    return field(default=default, metadata={"check": check, "kinds": in_study, "keyword": keyword})


def switch(value: object, _: str) -> bool:
    return bool(value)


@dataclass(frozen=True)
class Declared:
    """The base of classes whose fields are each a `setting`."""

    @classmethod
    def by_keyword(cls) -> dict[str, Field[object]]:
        return {option.metadata["keyword"] or option.name: option for option in fields(cls)}

    @classmethod
    def study_keys(cls) -> dict[str, Kinds]:
        kinds = {name: option.metadata["kinds"] for name, option in cls.by_keyword().items()}
        return {name: kinds[name] for name in kinds if kinds[name]}

    @classmethod
    def of(cls, arguments: Mapping[str, object]) -> Self:
        """From those of a function's arguments that are settings."""
        checked = {}
        for keyword, option in cls.by_keyword().items():
            value = arguments.get(keyword, option.default)
            is_unset = value is None and option.default is None
            if not is_unset:
                checked[option.name] = option.metadata["check"](value, option_at_fault(keyword))
        return cls(**checked)
