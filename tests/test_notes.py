"""Notes are raised anywhere, and gathered once."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

from fastbms._notes import Note, concerning, gathered, headed, muted, note, notes_so_far
from fastbms._options import advice, as_flag, spelled


def test_the_innermost_block_gathers_a_note():
    with gathered() as notes:
        note("first", model="a", run=1)
        with pytest.raises(ZeroDivisionError), muted():
            note("only tried")
            raise ZeroDivisionError
        note("last")
    assert notes == [Note("first", "a", 1), Note("last")]


def test_blocks_add_the_model_the_run_and_the_file():
    with gathered() as notes, pytest.raises(ZeroDivisionError), concerning(model="a", run="1"):
        with headed("x.tsv"):
            note("it is odd" + advice("; see {tr}"), run="2")
        with headed("y.tsv"):
            note("the error says more than this")
            raise ZeroDivisionError
    assert notes == [Note("x.tsv: it is odd; see tr=", "a", "2")]
    assert spelled(notes[0].text, as_flag) == "x.tsv: it is odd; see --tr"


@pytest.mark.parametrize(
    ("models", "expected"),
    [
        ("abc", ["'b' in model 'a'", "'b' in model 'b'", "'b' in model 'c'", "once"]),
        ("abcd", ["'b' in model 'a'; likewise for ['b', 'c', 'd']", "once"]),
    ],
)
def test_notes_that_say_the_same_of_many_models_become_one(models, expected):
    with gathered():
        for model in models:
            note(f"'b' in model {model!r}", model=model)
            note("once", model=model)
        assert notes_so_far() == expected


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
