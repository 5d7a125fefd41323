"""Find a study's runs among the derivatives of fMRIPrep, and what belongs to each."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..._arrays.messages import listed, nearest, quoted
from .._readers.bids import Entities, Sidecar, applicable, entities_of, merged_sidecars
from .._readers.series import natural_order
from .config import Config

_BOLD = "_bold.nii", "_bold.nii.gz", "_bold.func.gii", "_bold.dtseries.nii"
_CONFOUNDS = "timeseries.tsv", "regressors.tsv"
# These tell recordings apart; any other entity tells apart versions of one.
_RECORDING = "sub", "ses", "task", "acq", "ce", "dir", "run"
_OWN_SPACES = None, "T1w", "T2w", "anat", "func", "run", "boldref", "sbref", "fsnative"


class Run(NamedTuple):
    name: str  # as in sub-01_run-2
    bold: Path
    events: Path | None
    confounds: Path | None
    mask: Path | None
    sidecars: list[Path]  # of the derivative
    raw_sidecars: list[Path]

    def metadata(self) -> tuple[Sidecar, Sidecar]:
        return merged_sidecars(self.sidecars), merged_sidecars(self.raw_sidecars)


class Found(NamedTuple):
    """One subject. ``missing`` names its raw runs that have no derivative."""

    runs: list[Run]
    missing: list[str]


def _series(root: Path) -> Iterator[tuple[Path, Entities]]:
    paths = [*root.glob("sub-*/func/sub-*_bold.*"), *root.glob("sub-*/ses-*/func/sub-*_bold.*")]
    for path in sorted(paths, key=natural_order):
        if path.name.endswith(_BOLD):
            yield path, entities_of(path.name)


def _recording(entities: Entities) -> str:
    return "_".join(f"{key}-{entities[key]}" for key in _RECORDING if key in entities)


def _narrowed(files: dict[Path, Entities], key: str, wanted: list[str]) -> dict[Path, Entities]:
    present = sorted({entities[key] for entities in files.values() if key in entities})
    if not present:
        keys = {name for entities in files.values() for name in entities}
        raise ValueError(f"no run's name has the entity {quoted(key)}{nearest(key, keys)}")
    if absent := [value for value in wanted if value not in present]:
        hint = nearest(absent[0], present)
        raise ValueError(f"no run has {key}-{absent[0]}{hint}, of {listed(present)}")
    return {path: entities for path, entities in files.items() if entities.get(key) in wanted}


def _derivatives(config: Config) -> dict[str, tuple[Path, Entities]]:
    """The one preprocessed version of each recording."""
    files = dict(_series(config.derivatives))
    if "desc" not in config.entities:
        plain = None, "preproc"
        files = {path: found for path, found in files.items() if found.get("desc") in plain}
    if not files:
        raise ValueError(
            f"{config.derivatives} holds no runs such as sub-*/func/*_desc-preproc_bold.nii.gz"
        )
    for key in sorted(config.entities, key=lambda key: (key != "task", key != "space")):
        files = _narrowed(files, key, [config.entities[key]])
    files = _narrowed(files, "ses", config.sessions) if config.sessions else files
    spaces = {entities.get("space") for entities in files.values()}
    if len(spaces) > 1:
        raise ValueError(
            f"the runs are in the spaces {listed(sorted(filter(None, spaces)))}; name one as space"
        )
    if (space := spaces.pop()) in _OWN_SPACES:
        raise ValueError(
            f"the space {space or 'of the scanner'} is each subject's own, so voxels cannot be "
            "compared across subjects; use a template's"
        )
    chosen: dict[str, tuple[Path, Entities]] = {}
    for path, entities in files.items():
        other, its = chosen.setdefault(_recording(entities), (path, entities))
        if other != path:
            picks = ", ".join(f'{key} = "{value}"' for key, value in its.items() - entities.items())
            advice = f"pick one, as by entities = {{ {picks} }}" if picks else "remove one"
            raise ValueError(f"{other.name} and {path.name} are versions of one run; {advice}")
    return chosen


def _folders(root: Path, entities: Entities) -> list[Path]:
    """From the run's own folder up to the dataset's root."""
    subject = root / f"sub-{entities['sub']}"
    session = subject / f"ses-{entities['ses']}" if "ses" in entities else subject
    return list(dict.fromkeys([session / "func", session, subject, root]))


def _run(name: str, bold: Path, entities: Entities, config: Config) -> Run:
    raw, derived = _folders(config.bids, entities), _folders(config.derivatives, entities)
    confounds = (
        path
        for ending in _CONFOUNDS
        for path in applicable(entities | {"desc": "confounds"}, derived[:1], ending)
        if _recording(entities_of(path.name)) == name
    )
    masks = (
        path
        for ending in ("mask.nii.gz", "mask.nii")
        for path in applicable(entities | {"desc": "brain", "label": "brain"}, derived[:1], ending)
        if all(entities_of(path.name).get(key) == entities.get(key) for key in ("space", "res"))
    )
    # The sidecar of a run in its native space also describes the others.
    sidecars = list(applicable({"desc": "preproc"} | entities, derived, "bold.json"))
    return Run(
        name=name,
        bold=bold,
        events=next(applicable(entities, raw, "events.tsv"), None),
        confounds=next(confounds, None),
        mask=next(masks, None) if bold.name.endswith(_BOLD[:2]) else None,
        sidecars=sidecars,
        raw_sidecars=list(applicable({"echo": "1", "part": "mag"} | entities, raw, "bold.json")),
    )


def _is_excluded(entities: Entities, config: Config) -> bool:
    return any(entities_of(text).items() <= entities.items() for text in config.exclude)


def find_subjects(config: Config) -> dict[str, Found]:
    """Those with a raw or preprocessed run of the task, by their names such as ``sub-01``."""
    derived = _derivatives(config)
    wanted = {key: label for key, label in config.entities.items() if key in _RECORDING}
    recordings = {
        _recording(entities): entities
        for _, entities in _series(config.bids)
        if wanted.items() <= entities.items()
        and (entities.get("ses") in config.sessions or not config.sessions)
    } | {name: entities for name, (_, entities) in derived.items()}
    for text in config.exclude:
        pattern = entities_of(text).items()
        if not (pattern and any(pattern <= entities.items() for entities in recordings.values())):
            names = [*recordings, *(f"sub-{entities['sub']}" for entities in recordings.values())]
            raise ValueError(
                f"exclude has {quoted(text)}, which is no subject or run{nearest(text, names)}"
            )
    subjects: dict[str, Found] = {}
    for name in sorted(recordings, key=natural_order):
        if not _is_excluded(recordings[name], config):
            found = subjects.setdefault(f"sub-{recordings[name]['sub']}", Found([], []))
            if name in derived:
                found.runs.append(_run(name, *derived[name], config))
            else:
                found.missing.append(name)
    return subjects


def find_anatomy(config: Config, run: Run) -> Path | None:
    """A subject's T1-weighted image in the space of its run."""
    entities = entities_of(run.bold.name)
    pattern = f"**/anat/*_space-{entities.get('space')}_*desc-preproc_T1w.nii*"
    return min((config.derivatives / f"sub-{entities['sub']}").glob(pattern), default=None)
