"""Options within messages, for each front end to spell. Nothing heavy is imported here.

Code raises ``f"{name} is on another grid" + advice("; pass {resample_mask=True}")``.
Python callers then read ``resample_mask=True``, and the command line ``--resample-mask``.
"""

import re
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, Self, TypeAlias

from ._arrays.messages import quoted

_FIELD = re.compile(r"(pass )?\{(\w+)(?:=([^}]+))?\}")
# These say how a file is laid out, and no function takes them.
_FLAGS_ONLY = {
    *("all_rows", "columns", "condition_column", "group_column", "header", "id_column", "long"),
    *("covariate_column", "true_column"),
    *("series", "sheet", "skip_line", "subjects_in", "value_column", "variable"),
}
_KEYWORDS_ONLY = {"samples"}


class Option(NamedTuple):
    """An option as a message mentions it."""

    name: str  # as a Python keyword
    value: object = None  # None if the message only names it
    is_literal: bool = False  # whether the value is our own word, and needs no quotes
    verb: str = ""  # "pass ", or nothing
    is_at_fault: bool = False  # whether the user gave it, and the message says what is wrong


# A stretch of a message that is shown whole, or not at all.
_Clause: TypeAlias = tuple[str | Option, ...]
# How a front end writes an option. It returns None if it lacks the option, or the option itself
# if an outer front end is to spell it.
Spelling: TypeAlias = Callable[[Option], str | Option | None]


def as_keyword(option: Option) -> str | None:
    """Spell an option for Python, such as ``drop_first=3``."""
    if option.is_at_fault:
        return option.name
    if option.name in _FLAGS_ONLY:
        return None
    if option.is_literal and option.value is not True:
        return f'{option.verb}{option.name}="{option.value}"'
    return f"{option.verb}{option.name}={'' if option.value is None else quoted(option.value)}"


def as_flag(option: Option) -> str | None:
    """Spell an option for the command line, such as ``--drop-first 3``."""
    if option.name in _KEYWORDS_ONLY:
        return None
    flag = f"{option.verb}--{option.name.replace('_', '-')}"
    value = option.value
    if value is None or value is True:
        return flag
    if isinstance(value, float):
        return f"{flag} {value:g}"
    if isinstance(value, list):
        return f"{flag} {shlex.join(value)}"
    return f"{flag} {value if option.is_literal else quoted(value)}"


def _spelled_clause(clause: _Clause, spelling: Spelling) -> _Clause:
    """Spell a clause's options. If the front end lacks one, the whole clause is left out."""
    parts = [spelling(part) if isinstance(part, Option) else part for part in clause]
    return () if None in parts else tuple(part for part in parts if part is not None)


class Message(str):
    """Text that carries its options, and reads as it should in Python.

    It keeps them under ``+``, but not within an f-string.
    """

    clauses: tuple[_Clause, ...]

    def __new__(cls, *clauses: _Clause) -> Self:
        parts = [str(part) for clause in clauses for part in _spelled_clause(clause, as_keyword)]
        self = super().__new__(cls, "".join(parts))
        self.clauses = clauses
        return self

    def __getnewargs__(self) -> tuple[_Clause, ...]:  # type: ignore[override]
        return self.clauses

    def __add__(self, text: str) -> "Message":
        return Message(*self.clauses, *_clauses(text))

    def __radd__(self, text: str) -> "Message":
        return Message(*_clauses(text), *self.clauses)


def _clauses(text: str) -> tuple[_Clause, ...]:
    return text.clauses if isinstance(text, Message) else ((text,),)


def advice(template: str, **values: object) -> Message:
    """Make a clause whose fields, such as ``{tr}`` or ``{header=yes}``, name options.

    A value within a field is a word, or True; a number is given as ``advice("{tr}", tr=2)``.
    Users' text never goes into ``template``: it is added with ``+``, or is one of the values.
    """
    parts: list[str | Option] = []
    start = 0
    for field in _FIELD.finditer(template):
        verb, name, word = field.groups("")
        value = True if word == "True" else word or values.get(name)
        parts += [template[start : field.start()], Option(name, value, bool(word), verb)]
        start = field.end()
    return Message((*parts, template[start:]))


def option_at_fault(name: str) -> Message:
    """Name the option that an error is about. Unlike advice, Python never leaves this out."""
    return Message((Option(name, is_at_fault=True),))


def spelled(text: str, spelling: Spelling | None) -> str:
    """Spell the options in ``text`` for a front end. None leaves that to an outer one."""
    if spelling is None:
        return text
    return Message(*(_spelled_clause(clause, spelling) for clause in _clauses(text)))


def message_of(error: BaseException) -> str:
    """Return ``str(error)``, but with the options that it carries."""
    has_options = len(error.args) == 1 and isinstance(error.args[0], Message)
    return error.args[0] if has_options else str(error)


@contextmanager
def about(name: object) -> Iterator[None]:
    """Begin the message of any ValueError with what it is about, such as a file."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name}: " + message_of(error)) from None
