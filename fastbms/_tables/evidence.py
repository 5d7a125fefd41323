"""Files of evidence."""

from .._arrays.evidence.grid import Choices, Evidence
from .._arrays.evidence.interpret import interpret
from .._paths import PathLike
from .layout import RaggedRow, Reading, read_table


def read_evidence(path: PathLike, reading: Reading, choices: Choices) -> Evidence:
    notes: list[str] = []
    try:
        return interpret(read_table(path, reading, notes), choices, notes)
    except RaggedRow as error:
        raise ValueError(f"{path}: {error}; --skip-line {error.line} leaves it out") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
