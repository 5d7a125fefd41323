"""What the records beside the maps say about the subjects, for a report."""

from pathlib import Path

import pandas as pd

from .._outputs.names import DESIGN_ENDING, MAP_ENDING
from .._outputs.records import SubjectState, read_record
from .inputs import GroupInputs


def saved_designs(inputs: GroupInputs) -> dict[str, pd.DataFrame]:
    """The first subject's, where its record lists them."""
    found = {}
    for name, (image, *_) in inputs.maps.items():
        path = Path(image.path or "")
        table = path.name.rpartition(MAP_ENDING)[0] + DESIGN_ENDING
        if table in read_record(path.parent, "cvlme").get("outputs", ()):
            try:
                found[name] = pd.read_csv(path.with_name(table), sep="\t")
            except (ValueError, OSError):  # a design without regressors is an empty file
                found[name] = pd.DataFrame()
    return found


def subject_states(inputs: GroupInputs) -> list[SubjectState]:
    subjects = []
    for at, image in enumerate(inputs.first_maps):
        path = Path(image.path or "")
        record = read_record(path.parent, "cvlme")
        ours = path.name in record.get("outputs", ())
        name = path.parent.name if ours else image.name
        name += f" ({inputs.labels[at]})" if inputs.labels else ""
        subjects.append(SubjectState(name, "included", record if ours else {}))
    return subjects
