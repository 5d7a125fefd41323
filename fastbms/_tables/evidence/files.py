"""Files of evidence."""

from ..._options import about
from ..._paths import PathLike
from ..grid import Doubt
from ..layout import RaggedRow, Reading, read_table
from .choices import Choices, Evidence
from .interpret import interpret


def read_evidence(path: PathLike, reading: Reading, choices: Choices) -> Evidence:
    notes: list[str] = []
    with about(path):
        try:
            return interpret(read_table(path, reading, notes), choices, notes)
        except RaggedRow as error:
            raise Doubt(str(error), "{skip_line} leaves it out", skip_line=error.line) from None
