"""Find a study's runs and their sidecars in a BIDS dataset.

`find_subjects` goes by the derivatives of fMRIPrep or XCP-D. `planned_subjects` goes by the names
of events and sidecars, for a study that has no scans yet.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple, TypeAlias

from ..._arrays.messages import listed, nearest, quoted
from ..._notes import note
from .._names import (
    RECORDING,
    Entities,
    entities_of,
    natural_order,
    recording_of,
    space_of,
)
from .._studyfile.models import StudyModels
from .._studyfile.study import BidsDataset

_VOLUME_ENDINGS = "_bold.nii", "_bold.nii.gz"
_BOLD_ENDINGS = *_VOLUME_ENDINGS, "_bold.func.gii", "_bold.dtseries.nii"
_REGION_ENDINGS = "_timeseries.tsv", ".ptseries.nii"
_NATIVE_SPACES = {
    *("T1w", "T2w", "ACPC", "anat", "func", "run", "session", "boldref", "sbref", "fsnative"),
    *("individual", "scanner", "subject", "native", "orig"),
}
_FUNC_FOLDERS = "sub-*/func/", "sub-*/ses-*/func/"
_SUBJECTS_FOLDERS = "sub-*/", "sub-*/ses-*/", *_FUNC_FOLDERS
# Where a misplaced table is looked for.
_ANY_FOLDERS = "", "sub*/", "sub*/*/", "sub*/*/*/"
_OTHER_MODALITIES = {"beh", "eeg", "ieeg", "meg", "motion", "nirs", "pet", "perf", "mrs", "emg"}
# A run inherits from func, ses-*, sub-* and the dataset's root.
_INHERITANCE_LEVELS = 4
# The subject of a dataset that has events for everyone, and nobody's folder yet.
_ANYONE = "planned"
# `_ending_in`, or a function that remembers its answers.
_Listing: TypeAlias = Callable[[Path, str], dict[Path, Entities]]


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
    outliers: Path | None = None  # XCP-D's marks of censored scans
    motion: Path | None = None  # and its table of motion

    @property
    def is_of_regions(self) -> bool:
        return self.bold.name.endswith(_REGION_ENDINGS)


class SubjectRuns(NamedTuple):
    """One subject. ``missing`` names its raw runs that have no derivative."""

    runs: list[RunFiles]
    missing: list[str]


def _folders_of(root: Path, entities: Entities) -> list[Path]:
    """The folders that a run inherits from: its own first, and the dataset's root last."""
    subject = root / f"sub-{entities['sub']}"
    session = subject / f"ses-{entities['ses']}" if "ses" in entities else subject
    return list(dict.fromkeys([session / "func", session, subject, root]))


def _ending_in(folder: Path, ending: str) -> dict[Path, Entities]:
    """A folder's files of one kind, with their entities. The most specific come first."""
    paths = [*folder.glob(f"*_{ending}"), *folder.glob(ending)]
    found = {path: entities_of(path.name) for path in paths if not path.name.startswith(".")}
    return {path: found[path] for path in sorted(found, key=lambda path: (-len(found[path]), path))}


def _inherited(
    entities: Entities, folders: Sequence[Path], ending: str, listing: _Listing = _ending_in
) -> Iterator[Path]:
    """The files that apply to a run by the inheritance of BIDS, nearest and most specific first."""
    for folder in folders:
        for path, of_file in listing(folder, ending).items():
            if of_file.items() <= entities.items():
                yield path


def sidecars_of(image: Path) -> Iterator[Path]:
    """The JSON files that may describe any image, nearest first. Its dataset need not be known."""
    stem = Path(image.name.removesuffix(".gz")).stem
    yield image.with_name(f"{stem}.json")
    folders = image.parents[:_INHERITANCE_LEVELS]
    is_root = [(folder / "dataset_description.json").exists() for folder in folders]
    depth = is_root.index(True) + 1 if any(is_root) else 1
    if stem.partition(".")[0].split("_")[-1] == "bold":
        yield from _inherited(entities_of(stem), folders[:depth], "bold.json")


def _files(root: Path, folders: Sequence[str], pattern: str) -> list[Path]:
    """The files that fit the pattern in these folders, in natural order and without hidden ones."""
    paths = [path for folder in folders for path in root.glob(folder + pattern)]
    return sorted((path for path in paths if not path.name.startswith(".")), key=natural_order)


def _func_files(root: Path, subjects: Sequence[str] | None, pattern: str) -> list[Path]:
    """The functional files of all subjects, or of these, whose folders need no search."""
    if subjects is None:
        return _files(root, _FUNC_FOLDERS, pattern)
    within = [folder.removeprefix("sub-*/") for folder in _FUNC_FOLDERS]
    return [path for name in subjects for path in _files(root / name, within, pattern)]


def _series_in(root: Path, subjects: Sequence[str] | None = None) -> dict[Path, Entities]:
    """The BOLD series of a dataset, raw or derived, with their entities."""
    paths = _func_files(root, subjects, "sub-*_bold.*")
    return {path: entities_of(path.name) for path in paths if path.name.endswith(_BOLD_ENDINGS)}


def _with_atlas(entities: Entities) -> Entities:
    """Some versions of XCP-D call the atlas ``seg``."""
    return {"atlas" if key == "seg" else key: label for key, label in entities.items()}


def _region_series_in(root: Path, subjects: Sequence[str] | None = None) -> dict[Path, Entities]:
    """A dataset's series of regions. Those that name an atlas rule out other tables of scans."""
    paths = _func_files(root, subjects, "sub-*")
    found = {
        path: _with_atlas(entities_of(path.name))
        for path in paths
        if path.name.endswith(_REGION_ENDINGS) and "_desc-confounds_" not in path.name
    }
    return {path: of_file for path, of_file in found.items() if "atlas" in of_file} or found


def _without_copies(files: dict[Path, Entities]) -> dict[Path, Entities]:
    """Leave out what XCP-D writes twice: a table as CIFTI too, and all runs end to end."""
    tables = {
        (recording_of(entities), entities.get("atlas"))
        for path, entities in files.items()
        if path.suffix == ".tsv"
    }
    joined = set()
    for entities in files.values():
        for keys in {"run"}, {"dir"}, {"run", "dir"}:
            if keys <= entities.keys():
                joined.add(recording_of({key: entities[key] for key in entities.keys() - keys}))
    if copies := [path.name for path in files if recording_of(files[path]) in joined]:
        note(f"{listed(copies)} seem to join the runs that lie beside them, and were not used")
    return {
        path: entities
        for path, entities in files.items()
        if recording_of(entities) not in joined
        and (path.suffix == ".tsv" or (recording_of(entities), entities.get("atlas")) not in tables)
    }


def _narrowed(files: dict[Path, Entities], key: str, wanted: list[str]) -> dict[Path, Entities]:
    """Keep the files with a wanted label for this entity. An empty label picks those without it."""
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


def _why_no_runs(root: Path, others: dict[Path, Entities]) -> str:
    """Guess why a folder has no preprocessed runs. ``others`` are its series of other kinds."""
    if _region_series_in(root):
        return "it has series of regions, for which set edition = 2"
    if others:
        kinds = sorted({entities["desc"] for entities in others.values()})
        return f'it has the series {listed(kinds)}; pick one, as by entities = {{ desc = "..." }}'
    for folder in sorted(path for path in root.glob("*") if not path.name.startswith("sub-")):
        if _series_in(folder):
            return f"they lie in {folder}, so name that folder as derivatives"
    files = [path for folder in _FUNC_FOLDERS for path in root.glob(folder + "*")]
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
    name = names.pop()
    if name is None or name in _NATIVE_SPACES:
        raise ValueError(
            f"the space {name or 'of the scanner'} is each subject's own, so voxels cannot be "
            "compared across subjects; use a template's"
        )
    cohorts = {str(space_of(entities)) for entities in files.values()}
    if len(cohorts) > 1:
        raise ValueError(
            f"the runs are in {listed(sorted(cohorts))}, whose cohorts are different spaces; pick "
            'one by entities = { cohort = "..." }, and exclude the subjects that lack it'
        )


def _how_to_pick(first: Entities, second: Entities) -> str:
    """Advice on choosing between two versions of one run."""
    keys = [key for key in first | second if first.get(key) != second.get(key)]
    if not keys:
        return "remove one"
    one = ", ".join(f'{key} = "{first.get(key, "")}"' for key in keys)
    other = ", ".join(f'{key} = "{second.get(key, "")}"' for key in keys)
    return f"pick one, by entities = {{ {one} }} or {{ {other} }}"


def _derivatives(dataset: BidsDataset) -> dict[str, Path]:
    """The one preprocessed version of each recording."""
    files = every = _series_in(dataset.derivatives, dataset.subjects)
    if "desc" not in dataset.entities:
        plain = None, "preproc"
        files = {path: found for path, found in files.items() if found.get("desc") in plain}
    wanted = dataset.entities
    regions = {}
    if dataset.may_have_regions:
        regions = _region_series_in(dataset.derivatives, dataset.subjects)
    are_regions = bool(regions) and (not files or "atlas" in _with_atlas(wanted))
    if are_regions:
        files = regions
        wanted = _with_atlas(wanted)
    if not files:
        raise ValueError(
            f"{dataset.derivatives} holds no runs such as sub-*/func/*_desc-preproc_bold.nii.gz; "
            + _why_no_runs(dataset.derivatives, every)
        )
    for key in sorted(wanted, key=lambda key: (key != "task", key != "space")):
        files = _narrowed(files, key, [wanted[key]])
    files = _narrowed(files, "ses", dataset.sessions) if dataset.sessions else files
    if are_regions:  # their names match them, in whatever space they were extracted
        files = _without_copies(files)
    else:
        _require_one_space(files)
    chosen: dict[str, Path] = {}
    for path, entities in files.items():
        other = chosen.setdefault(recording_of(entities), path)
        if other != path:
            remedy = _how_to_pick(files[other], entities)
            raise ValueError(f"{other.name} and {path.name} are versions of one run; {remedy}")
    return chosen


def _raw_source(entities: Entities, versions: dict[Path, Entities]) -> tuple[Path | None, Entities]:
    """The one of these raw images that a series came from, and the entities of both."""
    usual = {"echo": "1", "part": "mag"} | entities
    fitting = [
        path
        for path, of_raw in versions.items()
        if all(entities.get(key, label) == label for key, label in of_raw.items())
    ]
    if not fitting:
        return None, usual
    best = max(fitting, key=lambda path: len(versions[path].items() & usual.items()))
    return best, usual | versions[best]


def _run_files(
    name: str,
    bold: Path,
    raw_versions: dict[Path, Entities],
    dataset: BidsDataset,
    listing: _Listing,
) -> RunFiles:
    """Find the files that go with a preprocessed series."""
    entities = entities_of(bold.name)
    source, of_source = _raw_source(entities, raw_versions)
    raw = _folders_of(dataset.bids, entities)
    derived = _folders_of(dataset.derivatives, entities)
    inherited = partial(_inherited, listing=listing)
    confounds = (
        path
        for ending in ("timeseries.tsv", "regressors.tsv")
        for path in inherited(entities | {"desc": "confounds"}, derived[:1], ending)
        if recording_of(entities_of(path.name)) == name
    )
    masks = (
        path
        for ending in ("mask.nii.gz", "mask.nii")
        for path in inherited(entities | {"desc": "brain", "label": "brain"}, derived[:1], ending)
        if all(entities_of(path.name).get(key) == entities.get(key) for key in ("space", "res"))
    )
    run = RunFiles(
        name=name,
        bids=dataset.bids,
        bold=bold,
        raw=source,
        events=next(inherited(of_source, raw, "events.tsv"), None),
        confounds=next(confounds, None),
        mask=next(masks, None) if bold.name.endswith(_VOLUME_ENDINGS) else None,
        # The sidecar of a run in its native space also describes the others.
        sidecars=list(inherited({"desc": "preproc"} | entities, derived, "bold.json")),
        raw_sidecars=list(inherited(of_source, raw, "bold.json")),
    )
    return _with_region_files(run, derived, listing) if run.is_of_regions else run


def _with_region_files(run: RunFiles, derived: list[Path], listing: _Listing) -> RunFiles:
    """Add what goes with a series of regions. XCP-D describes it beside its denoised image."""
    entities = entities_of(run.bold.name)

    def beside(ending: str) -> list[Path]:
        paths = _files(derived[0], [""], f"*_{ending}")
        return [path for path in paths if recording_of(entities_of(path.name)) == run.name]

    of_table = list(_inherited(entities, derived, "timeseries.json", listing))
    denoised = [path for path in beside("bold.json") if "_desc-denoised" in path.name]
    return run._replace(
        # Any other table of scans could be a series of regions too.
        confounds=next(iter(beside("desc-confounds_*.tsv")), None),
        sidecars=[*of_table, *denoised, *run.sidecars],
        outliers=next(iter(beside("outliers.tsv")), None),
        motion=next(iter(beside("motion.tsv")), None),
    )


def _included(recordings: dict[str, Entities], dataset: BidsDataset) -> list[str]:
    """The recordings that are not excluded, in order. An exclusion that fits none is refused."""
    for text in dataset.exclude:
        pattern = entities_of(text).items()
        if not (pattern and any(pattern <= entities.items() for entities in recordings.values())):
            names = [*recordings, *(f"sub-{entities['sub']}" for entities in recordings.values())]
            raise ValueError(
                f"exclude has {quoted(text)}, which is no subject or run{nearest(text, names)}"
            )
    kept = [name for name, entities in recordings.items() if not dataset.excludes(entities)]
    return sorted(kept, key=natural_order)


def find_subjects(dataset: BidsDataset) -> dict[str, SubjectRuns]:
    """The subjects with a raw or preprocessed run of the task, by names such as ``sub-01``."""
    derived = _derivatives(dataset)
    recordings: dict[str, Entities] = {}
    raw: dict[str, dict[Path, Entities]] = {}
    for path, entities in _series_in(dataset.bids, dataset.subjects).items():
        if dataset.wants(entities):
            name = recording_of(entities)
            recordings[name] = entities
            raw.setdefault(name, {})[path] = entities
    recordings |= {name: entities_of(path.name) for name, path in derived.items()}
    subjects: dict[str, SubjectRuns] = {}
    listing = cache(_ending_in)  # all runs inherit from the root, which has every subject's folder
    for name in _included(recordings, dataset):
        found = subjects.setdefault(f"sub-{recordings[name]['sub']}", SubjectRuns([], []))
        if name in derived:
            found.runs.append(_run_files(name, derived[name], raw.get(name, {}), dataset, listing))
        else:
            found.missing.append(name)
    return subjects


def find_anatomy(dataset: BidsDataset, run: RunFiles) -> Path | None:
    """A subject's T1-weighted image in the space of its run, if that is a volume."""
    if not run.bold.name.endswith(_VOLUME_ENDINGS):
        return None
    entities = entities_of(run.bold.name)
    pattern = f"**/anat/*_space-{entities.get('space')}_*desc-preproc_T1w.nii*"
    return min((dataset.derivatives / f"sub-{entities['sub']}").glob(pattern), default=None)


def _planned_recordings(
    dataset: BidsDataset, models: StudyModels, of_scans: list[Entities]
) -> dict[str, Entities]:
    """The recordings in the names of raw images, sidecars, events or ready-made designs."""
    events = _files(dataset.bids, ("", *_SUBJECTS_FOLDERS), "*_events.tsv")
    named = [entities_of(path.name) for path in events] + of_scans
    task = dataset.entities["task"]
    if not models.needs_events:
        for designs in models.designs:
            named += [{"task": task} | dict(table.entities) for table in designs.tables]
    found = {
        recording_of(entities): {key: entities[key] for key in RECORDING if key in entities}
        for entities in named
        if dataset.wants(entities)
    }
    if not found:
        tasks = {entities.get("task", "") for entities in named}
        hint = "" if task in tasks else nearest(task, tasks - {""})
        raise ValueError(
            f"{dataset.bids} has no events of this study, such as "
            f"sub-01/func/sub-01_task-{task}_run-1_events.tsv{hint}"
        )
    if absent := sorted({*dataset.sessions} - {entities.get("ses") for entities in found.values()}):
        sessions = {entities["ses"] for entities in named if "ses" in entities}
        raise ValueError(f"no run has ses-{absent[0]}{nearest(absent[0], sessions)}")
    by_subject: dict[str, list[Entities]] = {}
    for entities in found.values():
        by_subject.setdefault(entities.get("sub", _ANYONE), []).append(entities)
    if len(by_subject) > 1:
        by_subject.pop(_ANYONE, None)
    runs = []
    for subject, listing in by_subject.items():
        for entities in listing:
            # A file that several runs inherit is no run of its own.
            if not any(entities.items() < other.items() for other in listing):
                runs.append({"sub": subject} | entities)
    return {recording_of(entities): entities for entities in runs}


def _is_overridden(path: Path, used: set[Path]) -> bool:
    """Whether runs would inherit this table, but for their own."""
    entities = entities_of(path.name)
    is_plain = path.name.endswith("_events.tsv") and path.name.count("_") == len(entities)
    return is_plain and any(
        path.parent in events.parents and entities.items() < entities_of(events.name).items()
        for events in used
    )


def _unused_events(runs: list[RunFiles], dataset: BidsDataset) -> list[str]:
    """The task's tables that no run uses. Without scans, a misnamed one would lose its run."""
    used = {run.events for run in runs if run.events}
    task = dataset.entities["task"]
    unused = []
    for path in _files(dataset.bids, _ANY_FOLDERS, "*event*.[tc]sv*"):
        entities = entities_of(path.name)
        is_of_other_data = path.parent.name in _OTHER_MODALITIES or "_physioevents" in path.name
        if path in used or is_of_other_data or _is_overridden(path, used):
            continue
        is_of_task = entities.get("task", task).casefold() == task.casefold()
        as_run = {"sub": _ANYONE} | entities | {"task": task}
        if not (is_of_task and dataset.wants(as_run)) or dataset.excludes(as_run):
            continue
        for events in used:
            # Names with run1 and run2 have no run's label, and so read as the same.
            alike = events.parent == path.parent and entities_of(events.name) == entities
            if alike and path.name.endswith("_events.tsv"):
                raise ValueError(
                    f"{events.name} and {path.name} both read as the events of one run; label "
                    "runs as run-1 and run-2, or remove one"
                )
        unused.append(path.relative_to(dataset.bids).as_posix())
    return unused


def planned_subjects(dataset: BidsDataset, models: StudyModels) -> dict[str, SubjectRuns]:
    """As `find_subjects`, but each run's ``bold`` is only the name of a series to come."""
    series = _series_in(dataset.bids)
    images = {recording_of(entities): path for path, entities in series.items()}
    paths = _files(dataset.bids, _SUBJECTS_FOLDERS, "sub-*_bold.json")
    sidecars = [entities_of(path.name) for path in paths]
    # An image to come has the entities of its sidecar, such as the first echo's.
    to_come = {recording_of(entities): entities for entities in reversed(sidecars)}
    recordings = _planned_recordings(dataset, models, [*sidecars, *series.values()])
    in_space = f"_space-{dataset.entities['space']}" if "space" in dataset.entities else ""
    subjects: dict[str, SubjectRuns] = {}
    listing = cache(_ending_in)
    for name in _included(recordings, dataset):
        entities = recordings[name]
        folders = _folders_of(dataset.bids, entities)
        of_image = entities_of(images[name].name) if name in images else to_come.get(name, entities)
        run = RunFiles(
            name=name,
            bids=dataset.bids,
            bold=Path(f"{name}{in_space}_bold"),
            raw=images.get(name),
            events=next(_inherited(of_image, folders, "events.tsv", listing), None),
            confounds=None,
            mask=None,
            sidecars=[],
            raw_sidecars=list(_inherited(of_image, folders, "bold.json", listing)),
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
