"""Find a subject's results of release 0.2.0 that a correction affects.

A record holds the digests of its designs, which also change when the user edits a model or the
events. So the files are read once more with that release's faults. If that gives the recorded
digests, nothing was edited, and any difference from today's is a correction's.
"""

import csv
import io
import re
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from ..._arrays.checks import Array
from ..._tables.text import decoded
from .._outputs.records import Record, describe_input, describe_optional, digests
from .._readers.records import Records
from .._readers.timing import Clock
from .._subject.analysis import FirstLevel
from .._subject.settings import recorded_settings
from .agreement import Checked
from .config import Config
from .confounds import settings_for
from .designs import RunDesigns, designs_of
from .events import EARLIEST, Events
from .timing import seconds


def _times_then(run: Checked, config: Config) -> tuple[float, Array]:
    """Scans came at even steps from the start, and a list of vertices was one of them."""
    derived, raw = run.run.metadata()
    stated = (seconds(sidecar, "RepetitionTime") for sidecar in (derived, raw))
    tr = config.first_level.tr or next(filter(None, stated), run.image.stated_tr) or run.clock.tr
    start = tr / 2 if derived.get("SliceTimingCorrected") else 0.0
    if config.slice_time_ref is not None:
        start = config.slice_time_ref * tr
    elif (start_time := seconds(derived, "StartTime")) is not None:
        start = start_time
    return tr, start + tr * np.arange(run.image.volumes + (run.image.vertices is not None))


def _events_then(path: Path, first: float, last: float, config: Config) -> Events:
    """Quotes joined lines, ``na`` was missing, and a block from before the run was dropped."""
    text = re.sub("\r\n?", "\n", decoded(path.read_bytes(), []))
    delimiter = next((mark for mark in "\t;," if mark in text.lstrip().partition("\n")[0]), " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    names, *rows = filter(any, ([cell.strip() for cell in row] for row in reader))
    cells = {
        name: ["" if row[at].lower() in ("n/a", "na", "nan") else row[at] for row in rows]
        for at, name in enumerate(names)
        if name
    }
    table = Records(path, list(cells), cells, list(range(len(rows))))
    types = table.labels(config.trial_type) if config.trial_type in cells else ["event"] * len(rows)
    onsets, kinds = table.numbers("onset"), np.array(types, str)
    usable = (kinds != "") & (onsets >= first + EARLIEST) & (onsets <= last)
    return Events(table, onsets, np.nan_to_num(table.numbers("duration")), kinds, usable)


def _confound_names_then(path: Path) -> list[str]:
    with path.open("rb") as file:
        header = decoded(file.read(1 << 16), []).lstrip().partition("\n")[0]
    return re.findall(r'[^\s",;]+', header)


def _request_then(analysis: FirstLevel, runs: list[Checked], config: Config) -> Record:
    builders, steps, tables = [], set(), [run.run.confounds for run in runs]
    for run in runs:
        tr, times = _times_then(run, config)
        events = _events_then(run.events.table.path, times[0], times[-1], config)
        builders.append(RunDesigns(events, times, Clock(tr), tr))
        steps.add(tr)
    names = [name for path in tables if path for name in _confound_names_then(path)]
    settings = replace(settings_for(names, config), tr=steps.pop() if len(steps) == 1 else None)
    models = {
        name: list(map(describe_input, designs_of(model, builders, "run")))
        for name, model in config.models.items()
    }
    nuisance = list(map(describe_optional, tables)) if settings.nuisance_columns else []
    return asdict(settings) | analysis.inputs.described | {"models": models, "nuisance": nuisance}


def is_outdated(analysis: FirstLevel, runs: list[Checked], config: Config) -> bool:
    """Whether the folder holds what 0.2.0 made of this very study, and that is now known wrong."""
    earlier = analysis.folder.earlier_record()
    if not earlier or "study" in earlier:
        return False
    recorded = digests(recorded_settings(earlier) | earlier["inputs"])
    if recorded == digests(asdict(analysis.settings) | analysis.inputs.described):
        return False
    try:
        return recorded == digests(_request_then(analysis, runs, config))
    except (ValueError, IndexError, csv.Error):  # files that it could not read were edited since
        return False
