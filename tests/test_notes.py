"""Notes are raised anywhere, and gathered once."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

from fastbms._notes import Note, gathered, muted, note


def test_the_innermost_block_gathers_a_note():
    with gathered() as notes:
        note("first", model="a", run=1)
        with pytest.raises(ZeroDivisionError), muted():
            note("only tried")
            raise ZeroDivisionError
        note("last")
    assert notes == [Note("first", "a", 1), Note("last")]


def test_a_note_that_nothing_gathers_is_not_lost():
    with pytest.warns(UserWarning, match="astray"):
        note("astray")


def test_threads_keep_their_notes_apart():
    both = Barrier(2)

    def work(text):
        with gathered() as notes:
            both.wait()
            note(text)
            both.wait()
        return notes

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(work, "ab")) == [[Note("a")], [Note("b")]]
