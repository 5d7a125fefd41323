"""Find a study's runs and participants in a BIDS dataset.

`find_subjects` goes by the derivatives of fMRIPrep. `planned_subjects` goes by the names of
events and sidecars, for a study that has no scans yet.
"""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._arrays.messages import listed, nearest, quoted
from ..._notes import note
from ..._tables.covariates import checked_covariate
from ..._tables.text import is_number
from .._names import (
    RECORDING,
    Entities,
    entities_of,
    natural_order,
    recording_of,
    space_of,
    spelling_key,
)
from .._studyfile.models import StudyModels
from .._studyfile.study import BidsDataset
from .tables import TextTable, read_text_table

_BOLD = "_bold.nii", "_bold.nii.gz", "_bold.func.gii", "_bold.dtseries.nii"
_CONFOUNDS = "timeseries.tsv", "regressors.tsv"
_PLACE = "space", "res"
_OWN_SPACES = {
    *("T1w", "T2w", "ACPC", "anat", "func", "run", "session", "boldref", "sbref", "fsnative"),
    *("individual", "scanner", "subject", "native", "orig"),
}
# The subject of a dataset that has events for everyone, and nobody's folder yet.
_ANYONE = "planned"
_SUBJECTS_FOLDERS = "sub-*/", "sub-*/func/", "sub-*/ses-*/", "sub-*/ses-*/func/"
# Where a misplaced table is looked for.
_ANY_FOLDERS = "", "sub*/", "sub*/*/", "sub*/*/*/"
_OTHER_DATA = {"beh", "eeg", "ieeg", "meg", "motion", "nirs", "pet", "perf", "mrs", "emg"}


def applicable(entities: Entities, folders: Sequence[Path], ending: str) -> Iterator[Path]:
    """The files whose entities are among these: from the first folder on, most specific first."""
    for folder in folders:
        paths = [*folder.glob(f"*_{ending}"), *folder.glob(ending)]
        found = {path: entities_of(path.name) for path in paths if not path.name.startswith(".")}
        for path in sorted(found, key=lambda path: (-len(found[path]), path)):
            if found[path].items() <= entities.items():
                yield path


class RunFiles(NamedTuple):
    name: str  # as in sub-01_run-2
    bids: Path  # the dataset's folder
    bold: Path
    raw: Path | None
    events: Path | None
    confounds: Path | None
    mask: Path | None
    sidecars: list[Path]  # of the derivative
    raw_sidecars: list[Path]


class SubjectRuns(NamedTuple):
    """One subject. ``missing`` names its raw runs that have no derivative."""

    runs: list[RunFiles]
    missing: list[str]


def _series_in(root: Path) -> Iterator[tuple[Path, Entities]]:
    paths = [*root.glob("sub-*/func/sub-*_bold.*"), *root.glob("sub-*/ses-*/func/sub-*_bold.*")]
    for path in sorted(paths, key=natural_order):
        if path.name.endswith(_BOLD):
            yield path, entities_of(path.name)


def _narrowed(files: dict[Path, Entities], key: str, wanted: list[str]) -> dict[Path, Entities]:
    """An empty label picks the names that lack the entity, as the native resolution does."""
    present = sorted({entities.get(key, "") for entities in files.values()})
    if key == "res" and wanted == ["native"] and "native" not in present:
        wanted = [""]
    if absent := [label for label in wanted if label not in present]:
        if present == [""]:
            keys = {name for entities in files.values() for name in entities}
            raise ValueError(f"no run's name has the entity {quoted(key)}{nearest(key, keys)}")
        cause = f"no run has {key}-{absent[0]}" if absent[0] else f"every run's name has {key}-"
        raise ValueError(cause + (nearest(absent[0], present) or f"; there are {listed(present)}"))
    return {path: entities for path, entities in files.items() if entities.get(key, "") in wanted}


def _why_none(root: Path, others: dict[Path, Entities]) -> str:
    """``others`` are the series that are not preprocessed ones."""
    if others:
        kinds = sorted({entities["desc"] for entities in others.values()})
        return f'it has the series {listed(kinds)}; pick one, as by entities = {{ desc = "..." }}'
    for folder in sorted(path for path in root.glob("*") if not path.name.startswith("sub-")):
        if any(_series_in(folder)):
            return f"they lie in {folder}, so name that folder as derivatives"
    files = [*root.glob("sub-*/func/*"), *root.glob("sub-*/ses-*/func/*")]
    if old := next((path for path in files if "_bold_" in path.name), None):
        return f"names such as {old.name} are too old; run fMRIPrep 1.2 or later, or rename them"
    if any("boldref" in path.name for path in files):
        return "fMRIPrep writes them only at its level 'full'"
    return "is it the folder that fMRIPrep wrote, and is it fetched?"


def _require_one_space(files: dict[Path, Entities]) -> None:
    names = {entities.get("space") for entities in files.values()}
    if len(names) > 1:
        raise ValueError(
            f"the runs are in the spaces {listed(sorted(filter(None, names)))}; name one as space"
        )
    if (name := names.pop()) is None or name in _OWN_SPACES:
        raise ValueError(
            f"the space {name or 'of the scanner'} is each subject's own, so voxels cannot be "
            "compared across subjects; use a template's"
        )
    if len(cohorts := {str(space_of(entities)) for entities in files.values()}) > 1:
        raise ValueError(
            f"the runs are in {listed(sorted(cohorts))}, whose cohorts are different spaces; pick "
            'one by entities = { cohort = "..." }, and exclude the subjects that lack it'
        )


def _derivatives(dataset: BidsDataset) -> dict[str, tuple[Path, Entities]]:
    """The one preprocessed version of each recording."""
    files = every = dict(_series_in(dataset.derivatives))
    if "desc" not in dataset.entities:
        plain = None, "preproc"
        files = {path: found for path, found in files.items() if found.get("desc") in plain}
    if not files:
        raise ValueError(
            f"{dataset.derivatives} holds no runs such as sub-*/func/*_desc-preproc_bold.nii.gz; "
            + _why_none(dataset.derivatives, every)
        )
    for key in sorted(dataset.entities, key=lambda key: (key != "task", key != "space")):
        files = _narrowed(files, key, [dataset.entities[key]])
    files = _narrowed(files, "ses", dataset.sessions) if dataset.sessions else files
    _require_one_space(files)
    chosen: dict[str, tuple[Path, Entities]] = {}
    for path, entities in files.items():
        other, its = chosen.setdefault(recording_of(entities), (path, entities))
        if other != path:
            keys = [key for key in its | entities if its.get(key) != entities.get(key)]
            picks = (
                ", ".join(f'{key} = "{version.get(key, "")}"' for key in keys)
                for version in (its, entities)
            )
            choice_of_version = "pick one, by entities = {{ {} }} or {{ {} }}".format(*picks)
            remedy = choice_of_version if keys else "remove one"
            raise ValueError(f"{other.name} and {path.name} are versions of one run; {remedy}")
    return chosen


def _folders_of(root: Path, entities: Entities) -> list[Path]:
    """From the run's own folder up to the dataset's root."""
    subject = root / f"sub-{entities['sub']}"
    session = subject / f"ses-{entities['ses']}" if "ses" in entities else subject
    return list(dict.fromkeys([session / "func", session, subject, root]))


def _source(
    entities: Entities, versions: list[tuple[Path, Entities]]
) -> tuple[Path | None, Entities]:
    """The raw image that a series came from, and the entities of both."""
    usual = {"echo": "1", "part": "mag"} | entities
    fitting = [
        (path, its)
        for path, its in versions
        if all(entities.get(key, label) == label for key, label in its.items())
    ]
    if not fitting:
        return None, usual
    path, its = max(fitting, key=lambda pair: len(pair[1].items() & usual.items()))
    return path, usual | its


def _run(
    name: str,
    bold: Path,
    entities: Entities,
    versions: list[tuple[Path, Entities]],
    dataset: BidsDataset,
) -> RunFiles:
    """``versions`` are the raw images of its recording."""
    source, of_source = _source(entities, versions)
    raw, derived = _folders_of(dataset.bids, entities), _folders_of(dataset.derivatives, entities)
    confounds = (
        path
        for ending in _CONFOUNDS
        for path in applicable(entities | {"desc": "confounds"}, derived[:1], ending)
        if recording_of(entities_of(path.name)) == name
    )
    masks = (
        path
        for ending in ("mask.nii.gz", "mask.nii")
        for path in applicable(entities | {"desc": "brain", "label": "brain"}, derived[:1], ending)
        if all(entities_of(path.name).get(key) == entities.get(key) for key in _PLACE)
    )
    # The sidecar of a run in its native space also describes the others.
    sidecars = list(applicable({"desc": "preproc"} | entities, derived, "bold.json"))
    return RunFiles(
        name=name,
        bids=dataset.bids,
        bold=bold,
        raw=source,
        events=next(applicable(of_source, raw, "events.tsv"), None),
        confounds=next(confounds, None),
        mask=next(masks, None) if bold.name.endswith(_BOLD[:2]) else None,
        sidecars=sidecars,
        raw_sidecars=list(applicable(of_source, raw, "bold.json")),
    )


def _require_known_exclusions(recordings: dict[str, Entities], dataset: BidsDataset) -> None:
    for text in dataset.exclude:
        pattern = entities_of(text).items()
        if not (pattern and any(pattern <= entities.items() for entities in recordings.values())):
            names = [*recordings, *(f"sub-{entities['sub']}" for entities in recordings.values())]
            raise ValueError(
                f"exclude has {quoted(text)}, which is no subject or run{nearest(text, names)}"
            )


def find_subjects(dataset: BidsDataset) -> dict[str, SubjectRuns]:
    """Those with a raw or preprocessed run of the task, by their names such as ``sub-01``."""
    derived = _derivatives(dataset)
    raw: dict[str, list[tuple[Path, Entities]]] = {}
    for path, entities in _series_in(dataset.bids):
        if dataset.wants(entities):
            raw.setdefault(recording_of(entities), []).append((path, entities))
    recordings = {name: versions[-1][1] for name, versions in raw.items()}
    recordings |= {name: entities for name, (_, entities) in derived.items()}
    _require_known_exclusions(recordings, dataset)
    subjects: dict[str, SubjectRuns] = {}
    for name in sorted(recordings, key=natural_order):
        if not dataset.excludes(recordings[name]):
            found = subjects.setdefault(f"sub-{recordings[name]['sub']}", SubjectRuns([], []))
            if name in derived:
                found.runs.append(_run(name, *derived[name], raw.get(name, []), dataset))
            else:
                found.missing.append(name)
    return subjects


def find_anatomy(dataset: BidsDataset, run: RunFiles) -> Path | None:
    """A subject's T1-weighted image in the space of its run."""
    entities = entities_of(run.bold.name)
    pattern = f"**/anat/*_space-{entities.get('space')}_*desc-preproc_T1w.nii*"
    return min((dataset.derivatives / f"sub-{entities['sub']}").glob(pattern), default=None)


def _files(dataset: BidsDataset, folders: tuple[str, ...], pattern: str) -> list[Path]:
    paths = [path for folder in folders for path in dataset.bids.glob(folder + pattern)]
    return sorted((path for path in paths if not path.name.startswith(".")), key=natural_order)


def _recordings(
    dataset: BidsDataset, models: StudyModels, of_scans: list[Entities]
) -> dict[str, Entities]:
    """Those that the names of raw images, sidecars, events or ready-made designs speak of."""
    events = _files(dataset, ("", *_SUBJECTS_FOLDERS), "*_events.tsv")
    named = [entities_of(path.name) for path in events] + of_scans
    for tables in () if models.needs_events else models.designs:
        named += [{"task": dataset.entities["task"]} | dict(labels) for _, labels in tables.tables]
    found = {
        recording_of(entities): {key: entities[key] for key in RECORDING if key in entities}
        for entities in named
        if dataset.wants(entities)
    }
    if not found:
        task, tasks = dataset.entities["task"], {entities.get("task", "") for entities in named}
        hint = "" if task in tasks else nearest(task, tasks - {""})
        raise ValueError(
            f"{dataset.bids} has no events of this study, such as "
            f"sub-01/func/sub-01_task-{task}_run-1_events.tsv{hint}"
        )
    for session in sorted({*dataset.sessions} - {one.get("ses") for one in found.values()}):
        sessions = {entities["ses"] for entities in named if "ses" in entities}
        raise ValueError(f"no run has ses-{session}{nearest(session, sessions)}")
    by_subject: dict[str, list[Entities]] = {}
    for entities in found.values():
        by_subject.setdefault(entities.get("sub", _ANYONE), []).append(entities)
    if len(by_subject) > 1:
        by_subject.pop(_ANYONE, None)
    # A file that several runs inherit is no run of its own.
    runs = [
        {"sub": subject} | entities
        for subject, listing in by_subject.items()
        for entities in listing
        if not any(entities.items() < other.items() for other in listing)
    ]
    return {recording_of(entities): entities for entities in runs}


def _is_overridden(path: Path, used: set[Path]) -> bool:
    """Whether runs would inherit this table, but for their own."""
    entities = entities_of(path.name)
    is_plain = path.name.endswith("_events.tsv") and path.name.count("_") == len(entities)
    return is_plain and any(
        path.parent in events.parents and entities.items() < entities_of(events.name).items()
        for events in used
    )


def _require_no_rival(path: Path, used: set[Path]) -> None:
    """Names with ``run1`` and ``run2`` have no run's label, and so read as the same."""
    for events in used if path.name.endswith("_events.tsv") else ():
        if events.parent == path.parent and entities_of(events.name) == entities_of(path.name):
            raise ValueError(
                f"{events.name} and {path.name} both read as the events of one run; label runs as "
                "run-1 and run-2, or remove one"
            )


def _unused_events(runs: list[RunFiles], dataset: BidsDataset) -> list[str]:
    """No scans say which runs there are, so a misnamed table would silently lose one."""
    used, task, unused = {run.events for run in runs if run.events}, dataset.entities["task"], []
    for path in _files(dataset, _ANY_FOLDERS, "*event*.[tc]sv*"):
        entities = entities_of(path.name)
        is_of_other_data = path.parent.name in _OTHER_DATA or "_physioevents" in path.name
        if path in used or is_of_other_data or _is_overridden(path, used):
            continue
        is_of_task = entities.get("task", task).casefold() == task.casefold()
        entities = {"sub": _ANYONE} | entities | {"task": task}
        if is_of_task and dataset.wants(entities) and not dataset.excludes(entities):
            _require_no_rival(path, used)
            unused.append(path.relative_to(dataset.bids).as_posix())
    return unused


def planned_subjects(dataset: BidsDataset, models: StudyModels) -> dict[str, SubjectRuns]:
    series = dict(_series_in(dataset.bids))
    images = {recording_of(entities): path for path, entities in series.items()}
    paths = _files(dataset, _SUBJECTS_FOLDERS, "sub-*_bold.json")
    sidecars = [entities_of(path.name) for path in paths]
    # An image to come has the entities of its sidecar, such as the first echo's.
    to_come = {recording_of(entities): entities for entities in reversed(sidecars)}
    recordings, subjects = (
        _recordings(dataset, models, [*sidecars, *series.values()]),
        dict[str, SubjectRuns](),
    )
    _require_known_exclusions(recordings, dataset)
    for name in sorted(recordings, key=natural_order):
        entities, folders = recordings[name], _folders_of(dataset.bids, recordings[name])
        if dataset.excludes(entities):
            continue
        in_space = f"_space-{dataset.entities['space']}" if "space" in dataset.entities else ""
        of_image = entities_of(images[name].name) if name in images else to_come.get(name, entities)
        run = RunFiles(
            name=name,
            bids=dataset.bids,
            bold=Path(f"{name}{in_space}_bold"),
            raw=images.get(name),
            events=next(applicable(of_image, folders, "events.tsv"), None),
            confounds=None,
            mask=None,
            sidecars=[],
            raw_sidecars=list(applicable(of_image, folders, "bold.json")),
        )
        subjects.setdefault(f"sub-{entities['sub']}", SubjectRuns([], [])).runs.append(run)
    if not subjects:
        raise ValueError("exclude leaves no run")
    runs = [run for found in subjects.values() for run in found.runs]
    if models.needs_events and (unused := _unused_events(runs, dataset)):
        problem = (
            f"the tables {listed(unused)} are no run's events, and were not used; a run's lie at "
            f"sub-LABEL/func/sub-LABEL_task-{dataset.entities['task']}_run-1_events.tsv, with any "
            "session in both the folder and the name"
        )
        if not any(run.events for run in runs):
            raise ValueError(problem)
        note(problem)
    return subjects


def subject_name(label: str) -> str:
    return f"sub-{label.removeprefix('sub-')}"


def _of_subjects(table: TextTable, cells: list[str], subjects: Collection[str]) -> dict[str, str]:
    """Those that are not empty."""
    found: dict[str, str] = {}
    for label, cell in zip(table.texts("participant_id"), cells, strict=True):
        name = subject_name(label)
        if name in subjects and cell and (other := found.setdefault(name, cell)) != cell:
            raise ValueError(
                f"{table.path} lists {name} twice, as {quoted(other)} and {quoted(cell)}; keep one "
                "row"
            )
    return found


def groups_of(subjects: Collection[str], bids: Path, column: str) -> dict[str, str]:
    """Each subject's group, from a column of ``participants.tsv``."""
    table = read_text_table(bids / "participants.tsv", ["participant_id", column])
    spellings: dict[str, str] = {}
    groups, path = _of_subjects(table, table.labels(column), subjects), table.path
    for group in groups.values():
        if (other := spellings.setdefault(spelling_key(group), group)) != group:
            raise ValueError(
                f"{path} has the groups {quoted(other)} and {quoted(group)}; spell them alike"
            )
    if lacking := [name for name in subjects if name not in groups]:
        raise ValueError(
            f"{path} has no {quoted(column)} for {listed(lacking)}; give them one, or list "
            "them under exclude"
        )
    for key in spellings.keys() & {"na", "nan", "n/a"}:
        note(f"{path.name}: {quoted(spellings[key])} was read as a group; a missing one is n/a")
    return groups


def covariate_of(subjects: Collection[str], bids: Path, column: str) -> dict[str, str]:
    """Each subject's number or label, or n/a, from a column of ``participants.tsv``."""
    table = read_text_table(bids / "participants.tsv", ["participant_id", column])
    cells = table.labels(column)
    if any(map(is_number, cells)):
        numbers = table.numbers(column).tolist()
        cells = ["" if np.isnan(number) else repr(number) for number in numbers]
    found = _of_subjects(table, cells, subjects)
    values = {name: found.get(name, "n/a") for name in subjects}
    rows = list(map(subject_name, table.texts("participant_id")))
    absent = [name for name in subjects if name not in rows]
    if absent and (others := [name for name in rows if name not in subjects]):
        note(f"{table.path.name} has no row for {listed(absent)}, but has {listed(others)}")
    called = f"{quoted(column)} in {table.path}"
    checked_covariate(list(values.values()), called, len(values))
    return values
