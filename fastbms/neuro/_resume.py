"""Are a subject's stored results current? This module alone knows of older releases.

Results are kept if their record has today's inputs and settings. Releases differ in this:

- 0.1.0 wrote format 1, without digests of its maps. Only computing them again shows whether a
  correction affects them.
- 0.2.0 wrote format 2 without the keys ``study``, ``spare_scans`` and ``correlations``. Its
  studies built some designs wrongly, so their digests differ from today's, just as they do when
  the user edits a model. To tell the two apart, the files are read once more with that release's
  faults. If that gives the recorded digests, nothing was edited.
- 0.3.0 wrote what is written today.
"""

from __future__ import annotations

import csv
import io
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._arrays.checks import Array
from .._notes import gathered, muted, note, notes_so_far
from .._options import advice
from .._tables.text import decoded
from ._designs.convolve import RunConvolver, condition_columns
from ._designs.events import EARLIEST, Events
from ._designs.runs import TimedRun, settings_for_runs
from ._names import MAP_ENDING
from ._sources.formats import open_image
from ._sources.images import Image, on_whole_grid
from ._sources.pairing import NamedFile, labels_of, named_file, same_label
from ._sources.tables import TextTable, whole_table
from ._sources.timing import Clock, merged_sidecars, stated_seconds
from ._store.record import (
    FORMAT_VERSION,
    Json,
    Record,
    describe_input,
    describe_optional,
    describe_reading,
    digests,
)
from ._studyfile.study import StudyFile
from ._subject import Computed, SubjectAnalysis, compute, designs_of, store

if TYPE_CHECKING:  # a cohort need not wait for what a study imports
    from ._plan import PreparedSubject

# Nats by which a map may differ from itself as computed on another processor.
_ROUNDING = 1e-4
_FEWEST_MISFITTED_MODELS = 16
_FEWEST_MISFITTED_COLUMNS = 5
# What messages call the parts of a request, where that is not their key.
_IN_WORDS = {
    "models": "models or events",
    "nuisance": "confounds",
    "high_pass_hz": "high_pass",
    "per_run_columns": "models' own confounds",
}


def _request(settings: Json) -> Json:
    """The settings that must be equal for results to be kept. The baseline only adds a map."""
    return {key: value for key, value in settings.items() if key != "baseline"}


def _same_image(image: Image | None, now: object, then: object) -> bool:
    """Whether two digests agree. An object from a file may have been recorded by its values."""
    if image and image.path and isinstance(then, dict) and then.get("path") is None:
        now = describe_input(Image(image.source, image.name, whole=True))
    return digests(now) == digests(then)


def _same_request(analysis: SubjectAnalysis, stored: Record | None) -> bool:
    """Whether the record is of this analysis's inputs and settings."""
    if stored is None or stored.format_version > FORMAT_VERSION:
        return False
    if _request(stored.subject_settings()) != _request(asdict(analysis.settings)):
        return False
    now = dict(analysis.described)
    then = dict(stored.inputs)
    current = [*now.pop("bold"), now.pop("mask")]
    recorded = [*then.pop("bold", ()), then.pop("mask", None)]
    if digests(now) != digests(then) or len(current) != len(recorded):
        return False
    return all(map(_same_image, [*analysis.inputs.runs, analysis.inputs.mask], current, recorded))


def _unchanged_maps(analysis: SubjectAnalysis, computed: Computed, stored: Record) -> list[str]:
    """The names of the maps in the folder that equal those just computed."""
    names = []
    for name, values in computed.contents.items():
        path = analysis.folder.path / name
        if not (isinstance(values, np.ndarray) and stored.describes(path)):
            continue
        try:
            with muted():
                found = open_image(path, name).volume()
        except ValueError:
            continue
        expected = on_whole_grid(computed.like, values, computed.voxels, np.nan)
        if found.shape == expected.shape and np.allclose(
            found, expected, rtol=0, atol=_ROUNDING, equal_nan=True
        ):
            names.append(name)
    return names


def _may_have_wrong_evidence(analysis: SubjectAnalysis, stored: Record) -> bool:
    """Whether a release that misfitted the columns which many models share has scored such ones.

    A baseline among the designs, which has none of those columns, kept that from happening.
    """
    is_of_release = stored.versions.get("fastbms") in ("0.2.0", "0.3.0")
    if not is_of_release or stored.settings.get("baseline"):
        return False
    if len(analysis.inputs.models) < _FEWEST_MISFITTED_MODELS:
        return False
    designs = analysis.designs.models.designs.models.values()
    columns = ({column.tobytes() for column in design.matrix.T} for design in designs)
    return len(set.intersection(*columns)) >= _FEWEST_MISFITTED_COLUMNS


def _note_other_subject(analysis: SubjectAnalysis) -> None:
    name = analysis.folder.path.name
    of_folder = labels_of([NamedFile(name, name)])[0].get("sub")
    of_runs = labels_of(list(map(named_file, analysis.inputs.runs)))[0].get("sub")
    if of_folder and of_runs and not same_label(of_folder, of_runs):
        note(f"the subject is named sub-{of_folder}, but its runs are of sub-{of_runs}")


def bring_up_to_date(analysis: SubjectAnalysis, *, overwrite: bool) -> bool:
    """Compute what the subject's folder lacks, and return whether anything was written."""
    folder = analysis.folder
    folder.prepare(overwrite=True)
    _note_other_subject(analysis)
    stored = folder.stored_record()
    is_same = _same_request(analysis, stored)
    reading = describe_reading(analysis.inputs.runs[0], analysis.clocks)
    if not (stored and is_same and all(stored.results.get(key) == reading[key] for key in reading)):
        try:
            folder.prepare(overwrite=overwrite or is_same)
            store(analysis, compute(analysis), overwrite=overwrite or is_same)
        except FileExistsError:  # which is no failure if another call has just done the same
            if stored or not _same_request(analysis, folder.stored_record()):
                raise
            return False
        return True
    is_doubtful = _may_have_wrong_evidence(analysis, stored)
    is_complete = folder.is_complete() and not is_doubtful
    if is_complete and stored.format_version == FORMAT_VERSION:
        return False
    computed = compute(analysis)
    unchanged = _unchanged_maps(analysis, computed, stored)
    if is_doubtful and any(MAP_ENDING in name for name in computed.contents.keys() - unchanged):
        release = stored.versions["fastbms"]
        note(f"this replaces results of fastbms {release} that a correction affects")
    if not is_complete:
        for name in unchanged:  # they keep their bytes, which a group's record names
            computed.contents[name] = partial(shutil.copyfile, folder.path / name)
    elif unchanged == list(computed.contents):
        return False
    else:
        note("this replaces results of fastbms 0.1.0 that a correction affects")
    store(analysis, computed, overwrite=True)
    return True


def _times_then(run: TimedRun, image: Image, study: StudyFile) -> tuple[float, Array]:
    """In 0.2.0, scans came at even steps from the start, and a list of vertices was one of them."""
    derived = merged_sidecars(run.files.sidecars)
    raw = merged_sidecars(run.files.raw_sidecars)
    stated = (stated_seconds(sidecar, "RepetitionTime") for sidecar in (derived, raw))
    tr = study.timing.tr or next(filter(None, stated), image.stated_tr) or run.clock.tr
    start = tr / 2 if derived.get("SliceTimingCorrected") else 0.0
    if study.timing.slice_time_ref is not None:
        start = study.timing.slice_time_ref * tr
    elif (start_time := stated_seconds(derived, "StartTime")) is not None:
        start = start_time
    return tr, start + tr * np.arange(image.volumes + (image.vertices is not None))


def _events_then(path: Path, times: Array, trial_type: str) -> Events:
    """In 0.2.0, quotes joined lines, ``na`` was missing, and an early block was dropped."""
    text = re.sub("\r\n?", "\n", decoded(path.read_bytes()))
    delimiter = next((mark for mark in "\t;," if mark in text.lstrip().partition("\n")[0]), " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    names, *rows = filter(any, ([cell.strip() for cell in row] for row in reader))
    cells = {
        name: ["" if row[at].lower() in ("n/a", "na", "nan") else row[at] for row in rows]
        for at, name in enumerate(names)
        if name
    }
    table = TextTable(path, list(cells), cells, list(range(len(rows))))
    trial_types = np.array(
        table.labels(trial_type) if trial_type in cells else ["event"] * len(rows), str
    )
    onsets = table.numbers("onset")
    usable = (trial_types != "") & (onsets >= times[0] + EARLIEST) & (onsets <= times[-1])
    return Events(table, onsets, np.nan_to_num(table.numbers("duration")), trial_types, usable)


def _confound_names_then(path: Path) -> list[str]:
    with path.open("rb") as file:
        header = decoded(file.read(1 << 16)).lstrip().partition("\n")[0]
    return re.findall(r'[^\s",;]+', header)


def _request_then(prepared: PreparedSubject, study: StudyFile) -> Json:
    """The settings and the digests of the tables that 0.2.0 would record for today's files."""
    convolvers = []
    lengths = []
    repetition_times = set()
    for run, image in zip(prepared.runs, prepared.images, strict=True):
        tr, times = _times_then(run, image, study)
        events = _events_then(run.events.table.path, times, study.models.trial_type)
        convolvers.append(RunConvolver(events, times, Clock(tr), tr))
        lengths.append(len(times))
        repetition_times.add(tr)
    confounds = [run.files.confounds for run in prepared.runs]
    names = [name for path in confounds if path for name in _confound_names_then(path)]
    settings = settings_for_runs(study.subject_settings, names, repetition_times)
    models = {}
    for name, model in study.models.items():
        runs = zip(condition_columns(model, convolvers, "run"), lengths, strict=True)
        models[name] = [
            describe_input(whole_table(columns, name, "", scans)) for columns, scans in runs
        ]
    nuisance = list(map(describe_optional, confounds)) if settings.nuisance_columns else []
    return _request(asdict(settings)) | {"models": models, "nuisance": nuisance}


class _Changes(NamedTuple):
    """How a study's subject differs from its stored results."""

    edits: list[str]  # what the user has changed, in words
    is_corrected: bool = False  # whether nothing was edited, and yet the results would differ


def _differing(first: Json, second: Json) -> list[str]:
    return [key for key in first | second if digests(first.get(key)) != digests(second.get(key))]


def _changes(prepared: PreparedSubject, study: StudyFile, *, with_runs: bool) -> _Changes:
    """Compare a subject with its stored results. ``with_runs`` reads all bytes of its runs too."""
    analysis = prepared.required_analysis()
    stored = analysis.folder.stored_record()
    if stored is None:
        return _Changes([])
    recorded = _request(stored.subject_settings()) | stored.inputs
    runs = analysis.described if with_runs else {"bold": recorded.get("bold")}
    now = _request(asdict(analysis.settings)) | runs | analysis.described_beside_runs
    keys = _differing(now, recorded)
    if not keys:
        return _Changes([])
    if "edition" in keys:  # whose defaults may account for all else
        return _Changes([f"settings, those of edition {recorded['edition']}"])
    words = dict(_IN_WORDS)
    if stored.study is None and all(model.is_plain for model in study.models.values()):
        with suppress(ValueError, IndexError, csv.Error), muted():  # or the files were edited since
            keys = _differing(now | _request_then(prepared, study), recorded)
    elif (
        stored.study
        and analysis.study
        and "instant_seconds" in _differing(analysis.study.record, stored.study)
    ):
        words["models"] = "models, events or instants (whose size follows most runs' TR)"
    return _Changes([words.get(key, key) for key in keys], is_corrected=not keys)


def bring_study_subject_up_to_date(
    prepared: PreparedSubject, study: StudyFile, *, overwrite: bool
) -> bool:
    """As `bring_up_to_date`, but a refusal says what was edited, and kept results get new notes."""
    analysis = prepared.required_analysis()
    edits, is_corrected = _changes(prepared, study, with_runs=True)
    if is_corrected:
        note("this replaces results of fastbms 0.2.0 that a correction affects")
    try:
        if bring_up_to_date(analysis, overwrite=overwrite or is_corrected):
            return True
    except FileExistsError:
        if not edits:
            raise
        raise FileExistsError(
            f"the results in {analysis.folder.path} were made with other {', '.join(edits)}"
            + advice("; pass {overwrite=True} to replace them")
        ) from None
    stored = analysis.folder.stored_record()
    for text in stored.lacks_notes() if stored else notes_so_far():
        analysis.folder.log.note(text)
    return False


def outlook(prepared: PreparedSubject, study: StudyFile) -> str:
    """What a run would do with a subject. Results of other settings are added to its problems."""
    analysis = prepared.analysis
    stored = analysis.folder.stored_record() if analysis else None
    if prepared.problems.errors or not (analysis and stored):
        return "to compute"
    edits, is_corrected = _changes(prepared, study, with_runs=False)
    if edits:
        cause = f"its results were made with other {', '.join(edits)}, unless you overwrite them"
        prepared.problems.errors.append(FileExistsError(cause))
    if is_corrected:
        return "has results of fastbms 0.2.0 that a correction affects, which are replaced"
    if _may_have_wrong_evidence(analysis, stored):
        return "has results that a correction may affect, which are computed again"
    if analysis.settings.baseline and not analysis.folder.is_complete():
        return "has results, which gain the maps that they lack if its series are the same"
    return "has results, which are kept if its series are the same"


def as_of_today(
    stored: Record, analysis_of: Callable[[], SubjectAnalysis]
) -> tuple[Record, list[str]]:
    """A study's record with the results that 0.2.0 did not state, and the notes that it lacks."""
    if stored.study is not None and "correlations" in stored.results:
        return stored, []
    with gathered():
        analysis = analysis_of()
        lacking = stored.lacks_notes()
        designs = designs_of(analysis)[0].models.designs
    results = {"spare_scans": sum(designs.spare_scans)} | stored.results
    return replace(stored, results=results | {"correlations": designs.correlations}), lacking
