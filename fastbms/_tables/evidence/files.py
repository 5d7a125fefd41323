"""Files of evidence."""

from ..._paths import PathLike
from ..layout import RaggedRow, Reading, read_table
from .choices import Choices, Evidence
from .interpret import interpret


def read_evidence(path: PathLike, reading: Reading, choices: Choices) -> Evidence:
    notes: list[str] = []
    try:
        return interpret(read_table(path, reading, notes), choices, notes)
    except RaggedRow as error:
        raise ValueError(f"{path}: {error}; --skip-line {error.line} leaves it out") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
