"""Notes tell the user what was assumed or left out, where that is no reason to stop.

Any function may call `note`. Whoever shows or stores the notes gathers them once, around the
whole job. Nothing heavy is imported here.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class Note(NamedTuple):
    text: str  # a `Message`, if it names an option
    model: str | None = None  # the model that it is about, if it is about one
    run: int | None = None  # likewise the run, counted from 0


_gathering: ContextVar[list[Note]] = ContextVar("notes")


def note(text: str, *, model: str | None = None, run: int | None = None) -> None:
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
