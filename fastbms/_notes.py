"""Notes tell the user what was assumed or left out, where that is no reason to stop.

Any function may call `note`. Whoever shows or stores the notes gathers them once, around the
whole job. Nothing heavy is imported here.
"""

import logging
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from ._arrays.messages import listed, printable
from ._options import Spelling, spelled

# Up to this many models get a note each, although the notes say the same.
_MOST_REPEATS = 3


class Note(NamedTuple):
    text: str  # the whole sentence; a `Message` if it names an option
    model: str | None = None  # the model that it is about, if it is about one
    run: str | None = None  # likewise the run


_gathering: ContextVar[list[Note]] = ContextVar("notes")
_held_back: ContextVar[list[str]] = ContextVar("messages")


def note(text: str, *, model: str | None = None, run: str | None = None) -> None:
    """Raise a note. If nothing gathers it, it becomes a warning, so that none is lost."""
    notes = _gathering.get(None)
    if notes is None:
        warnings.warn(text, stacklevel=2)
    else:
        notes.append(Note(text, model, run))


@contextmanager
def gathered() -> Iterator[list[Note]]:
    """Collect the notes that this thread raises within the block. Outer blocks do not see them."""
    notes: list[Note] = []
    token = _gathering.set(notes)
    try:
        yield notes
    finally:
        _gathering.reset(token)


@contextmanager
def muted() -> Iterator[None]:
    """Drop the notes of work that is only tried, or whose notes the user has already seen."""
    with gathered():
        yield


@contextmanager
def concerning(*, model: str | None = None, run: str | None = None) -> Iterator[None]:
    """Give the block's notes this model or run, for helpers that do not know whose work they do."""
    notes: list[Note] = []
    try:
        with gathered() as notes:
            yield
    finally:
        for raised in notes:
            note(raised.text, model=raised.model or model, run=raised.run or run)


@contextmanager
def headed(name: object) -> Iterator[None]:
    """Begin the block's notes with a file's name. If the block fails, its error replaces them."""
    with gathered() as notes:
        yield
    for raised in notes:
        note(f"{name}: " + raised.text, model=raised.model, run=raised.run)


def notes_so_far() -> list[str]:
    """The texts that the innermost block has gathered, each once.

    Notes that say the same of different models stand together, and many of them become one.
    For that, a note calls its model as in ``model 'a'``.
    """
    alike: dict[str, dict[str, str | None]] = {}
    for text, model, _ in _gathering.get():
        without_model = text if model is None else text.replace(f"model {model!r}", "\0", 1)
        alike.setdefault(without_model, {}).setdefault(text, model)
    texts: list[str] = []
    for model_of_text in alike.values():
        if len(model_of_text) > _MOST_REPEATS:
            first_text = next(iter(model_of_text))
            other_models = list(model_of_text.values())[1:]
            texts.append(first_text + f"; likewise for {listed(other_models)}")
        else:
            texts.extend(model_of_text)
    return list(dict.fromkeys(texts))


def show(message: str) -> None:
    """Pass a message to the logger ``fastbms``, unless it is being held back."""
    held = _held_back.get(None)
    if held is not None:
        held.append(message)
        return
    # The command line spells the options anew, from the log record's ``with_options``.
    logging.getLogger("fastbms").warning("%s", printable(message), extra={"with_options": message})


@contextmanager
def held_back() -> Iterator[list[str]]:
    """Collect what this thread would `show`, as a worker does for the user's own process."""
    messages: list[str] = []
    token = _held_back.set(messages)
    try:
        yield messages
    finally:
        _held_back.reset(token)


class Log(NamedTuple):
    """Shows notes and failures through the logger ``fastbms``."""

    heading: str = ""  # of the notes, where they stand among other subjects'
    spelling: Spelling | None = None
    known: Collection[str] = ()  # the notes that another log has shown

    def note(self, text: str) -> None:
        if text not in self.known:
            show(spelled(f"note: {self.heading}" + text, self.spelling))

    def failure(self, name: str, cause: str) -> None:
        show(spelled(f"{name} failed: " + cause, self.spelling))


PLAIN_LOG = Log()
