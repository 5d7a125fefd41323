"""How a subject's stored results differ from today's: by the user's edits, or by a correction.

A record holds the digests of its designs, which also change when the user edits a model or the
events. So for results of 0.2.0, the files are read once more with that release's faults. If that
gives the recorded digests, nothing was edited, and any difference is a correction's.
"""

import csv
import io
import re
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._arrays.checks import Array
from ..._tables.text import decoded
from .._outputs.records import Record, describe_input, describe_optional, digests
from .._readers.records import Records
from .._readers.timing import Clock
from .._subject.analysis import FirstLevel
from .._subject.settings import as_request, recorded_settings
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


def _request_then(runs: list[Checked], config: Config) -> Record:
    builders, lengths, steps, tables = [], [], set(), [run.run.confounds for run in runs]
    for run in runs:
        tr, times = _times_then(run, config)
        events = _events_then(run.events.table.path, times[0], times[-1], config)
        builders.append(RunDesigns(events, times, Clock(tr), tr))
        lengths.append(len(times))
        steps.add(tr)
    names = [name for path in tables if path for name in _confound_names_then(path)]
    settings = settings_for(names, steps, config)
    models = {}
    for name, model in config.models.items():
        pairs = zip(designs_of(model, builders, "run"), lengths, strict=True)
        models[name] = [describe_input(pd.DataFrame(run, range(scans))) for run, scans in pairs]
    nuisance = list(map(describe_optional, tables)) if settings.nuisance_columns else []
    return as_request(asdict(settings)) | {"models": models, "nuisance": nuisance}


class Changes(NamedTuple):
    edits: list[str]  # in words
    is_corrected: bool = False  # whether nothing was edited, and yet the results would differ


def _differing(first: Record, second: Record) -> list[str]:
    return [key for key in first | second if digests(first.get(key)) != digests(second.get(key))]


def changes(
    analysis: FirstLevel, runs: list[Checked], config: Config, *, with_runs: bool
) -> Changes:
    """Comparing ``with_runs`` reads all of their bytes."""
    if not (earlier := analysis.folder.earlier_record()):
        return Changes([])
    recorded, inputs = as_request(recorded_settings(earlier)) | earlier["inputs"], analysis.inputs
    described = inputs.described if with_runs else {"bold": recorded.get("bold")}
    now = as_request(asdict(analysis.settings)) | described | inputs.described_beside_runs
    if not (keys := _differing(now, recorded)):
        return Changes([])
    words = {"models": "models or events", "nuisance": "confounds", "high_pass_hz": "high_pass"}
    words["per_run_columns"] = "models' own confounds"
    if "study" not in earlier and all(model.is_plain for model in config.models.values()):
        with suppress(ValueError, IndexError, csv.Error):  # then the files were edited since
            keys = _differing(now | _request_then(runs, config), recorded)
    elif analysis.study and "instant_seconds" in _differing(
        analysis.study.record, earlier.get("study", analysis.study.record)
    ):
        words["models"] = "models, events or instants (whose size follows most runs' TR)"
    return Changes([words.get(key, key) for key in keys], is_corrected=not keys)
