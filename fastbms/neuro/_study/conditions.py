"""Sessions as conditions: a subject is then analysed once in each."""

from collections.abc import Mapping
from typing import NamedTuple

from ..._arrays.messages import quoted
from .._outputs.names import require_file_names
from .keys import texts


class Condition(NamedTuple):
    sessions: list[str]
    ending: str  # of its subjects' folders


def session_labels(given: object, key: str) -> list[str]:
    return [label.removeprefix("ses-") for label in texts(given, key)]


def read_conditions(given: list[object] | Mapping[str, object]) -> dict[str, Condition]:
    if isinstance(given, list):
        labels = session_labels(given, "conditions")
        require_file_names(labels, "condition")
        conditions = {label: Condition([label], f"_ses-{label}") for label in labels}
    else:
        require_file_names(given, "condition")
        conditions = {
            name: Condition(session_labels(given[name], name), f"_{name}") for name in given
        }
    if len(conditions) < 2 or not all(sessions for sessions, _ in conditions.values()):
        raise ValueError(
            'conditions needs at least 2, each with its sessions, as in ["pre", "post"] or '
            '{ before = "1", after = ["2", "3"] }'
        )
    labels = [label for sessions, _ in conditions.values() for label in sessions]
    for label in labels:
        if labels.count(label) > 1:
            raise ValueError(f"conditions has the session {quoted(label)} twice")
    return conditions
