"""A study file as a whole: where its data lie, how runs are timed, and what it compares."""

from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

from ..._arrays.labels import family_positions
from ..._arrays.messages import nearest, quoted
from ..._limits import PERMUTATIONS
from ..._options import message_of, spelled
from ..._paths import PathLike, absolute, expanded, require_fetched
from .._names import DUMMIES, RECORDING, Entities, entities_of, plain_label, require_file_names
from .._settings import GroupSettings, RecoverySettings, SubjectSettings, needs_edition_2
from .keys import PATH_KEYS, Toml, as_key, checked_table, given_keys, read_toml, texts
from .models import Comparison, StudyModels, picked_models, read_comparisons, read_models

# The keys that do not go with conditions, and why.
_NOT_WITH_CONDITIONS = {
    "covariate": "as it is tested in one condition at a time",
    "adjust": "as each subject is compared with themselves",
    "groups": "as only one of them can be compared at once",
}


class BidsDataset(NamedTuple):
    """Where a study's runs lie, and which of them it takes."""

    bids: Path
    derivatives: Path
    entities: Entities  # what a run's name must have, such as its task and space
    sessions: list[str]
    exclude: list[str]
    may_have_regions: bool  # whether series of regions count as derivatives
    subjects: Sequence[str] | None = None  # the only folders to search, such as sub-01

    def wants(self, entities: Entities) -> bool:
        """Whether a raw file is of the study's task, sessions and so on."""
        if self.sessions and entities.get("ses") not in self.sessions:
            return False
        keys = [key for key in self.entities if key in RECORDING]
        return all(entities.get(key, "") == self.entities[key] for key in keys)

    def excludes(self, entities: Entities) -> bool:
        return any(entities_of(text).items() <= entities.items() for text in self.exclude)


class TimingRules(NamedTuple):
    """The keys that say when scans were taken, where the sidecars do not."""

    tr: float | None
    slice_time_ref: float | None
    cut_scans: int | Literal["start", "end"] | None
    drop_first: int


class Condition(NamedTuple):
    """Sessions in which each subject is analysed on their own."""

    sessions: list[str]
    ending: str  # of its subjects' folders


class StudyFile(NamedTuple):
    """A checked study file. The commands hand its parts to the steps that need them."""

    path: Path
    text: str
    out: Path
    dataset: BidsDataset
    timing: TimingRules
    models: StudyModels
    comparisons: dict[str, Comparison]  # the factors' too
    conditions: dict[str, Condition]
    groups: str | None  # a column of participants.tsv, as are the next two
    covariates: list[str]
    adjust: list[str]
    mask: Path | None
    atlas: Path | None
    score_regions: bool  # by their patterns
    anatomy: Path | None
    mesh: list[Path]
    subject_settings: SubjectSettings
    group_settings: GroupSettings
    recovery: RecoverySettings
    keys: Collection[str]  # those that the file states

    @property
    def edition(self) -> int:
        return self.subject_settings.edition

    @property
    def overall(self) -> Comparison:
        """The comparison of all models, or of the study's families."""
        return Comparison(list(self.models), self.group_settings.families)


def _subject_settings(table: Toml, *, with_baseline: bool) -> SubjectSettings:
    """A study's own defaults, with the file's keys in their place."""
    is_regional = table.get("score_regions") or "searchlight" in table
    options: Toml = {
        "high_pass": 128,
        "scale_runs": True,
        "drop_flagged": DUMMIES,
        "nuisance_columns": texts(table.get("nuisance", []), "nuisance"),
        "resample_mask": "mask" in table,
        "baseline": with_baseline,
        "save_designs": True,
    }
    if table.get("edition") != 2 and not is_regional:
        options["noise"] = "voxel"
    options |= given_keys(table, SubjectSettings.study_keys())
    if options["high_pass"] is True:
        raise ValueError("high_pass must be a cut-off in seconds, or false")
    options["high_pass"] = options["high_pass"] or None
    return SubjectSettings.of(options)


def _group_settings(table: Toml, models: list[str]) -> GroupSettings:
    given = table.get("families", {})
    families = {name: picked_models(members, name, models) for name, members in given.items()}
    if families:
        family_positions(models, families)
    reference = table.get("log_bf")
    if reference is not None and reference not in models:
        raise ValueError(f"{quoted(reference)} is not a model{nearest(reference, models)}")
    options: Toml = {"method": "auto"}
    if "conditions" not in table:
        has_uncorrected = table.get("edition") != 2 or table.get("uncorrected")
        options |= {"ffx": has_uncorrected, "permutations": PERMUTATIONS}
    options |= given_keys(table, GroupSettings.study_keys())
    return GroupSettings.of(options | {"families": families})


def _variables(table: Toml, key: str, edition: int) -> list[str]:
    """The names under ``covariate`` or ``adjust``."""
    names = list(dict.fromkeys(texts(table.get(key, []), key)))
    if edition == 1 and key == "adjust" and names:
        raise needs_edition_2(key)
    if edition == 1 and len(names) > 1:
        raise ValueError("several covariates are new in edition 2; set the study's key edition = 2")
    if edition == 2 and key == "covariate":
        require_file_names(names, key, "_model")
    return names


def _session_labels(given: object, key: str) -> list[str]:
    return [label.removeprefix("ses-") for label in texts(given, key)]


def _conditions(table: Toml) -> dict[str, Condition]:
    """Read ``conditions``: a list of sessions, or a table with the sessions of each name."""
    if "conditions" not in table:
        return {}
    for key, reason in _NOT_WITH_CONDITIONS.items():
        if key in table:
            raise ValueError(f"{key} does not go with conditions, {reason}")
    if "permutations" in table and table.get("edition") != 2:
        raise ValueError(
            "permutations does not go with conditions, which are compared without correction"
        )
    given = table["conditions"]
    if isinstance(given, list):
        labels = _session_labels(given, "conditions")
        require_file_names(labels, "condition")
        conditions = {label: Condition([label], f"_ses-{label}") for label in labels}
    else:
        require_file_names(given, "condition")
        labelled = {name: _session_labels(given[name], name) for name in given}
        conditions = {name: Condition(labelled[name], f"_{name}") for name in given}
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


def _dataset(table: Toml, paths: dict[str, Path], conditions: dict[str, Condition]) -> BidsDataset:
    stated = _session_labels(table.get("sessions", []), "sessions")
    compared = [label for condition in conditions.values() for label in condition.sessions]
    if stated and compared and set(stated) != set(compared):
        raise ValueError("sessions does not go with conditions of other sessions; remove it")
    labels = table.get("entities", {})
    entities = {key: plain_label(key, str(label)) for key, label in labels.items()}
    for key, label in given_keys(table, ["task", "space"]).items():
        entities[key] = label.removeprefix(f"{key}-")
    exclude = texts(table.get("exclude", []), "exclude")
    sessions = compared or stated
    may_have_regions = table.get("edition") == 2
    return BidsDataset(
        paths["bids"], paths["derivatives"], entities, sessions, exclude, may_have_regions
    )


def _timing(table: Toml, settings: SubjectSettings) -> TimingRules:
    if not 0 <= table.get("slice_time_ref", 0) <= 1:
        raise ValueError("slice_time_ref must be a share of the repetition time, from 0 to 1")
    cut = table.get("cut_scans")
    if cut not in (None, "start", "end") and not (isinstance(cut, int) and cut >= 0):
        raise ValueError(f'cut_scans must be a count, "start" or "end"; got {quoted(cut)}')
    return TimingRules(settings.tr, table.get("slice_time_ref"), cut, settings.drop_first)


def _path(folder: Path, key: str, text: str, *, is_planned: bool) -> Path:
    """Resolve a key's path from the study's folder, and refuse it if it is needed but absent."""
    place = Path(absolute(folder / expanded(text)))
    if key == "out" or (is_planned and key != "bids"):
        return place
    if not place.is_dir():
        require_fetched(place)
    if not place.exists():
        hint = "; before any scan, only model recovery can run" if key == "derivatives" else ""
        if key == "atlas" and text.isalnum():
            hint = f'; to pick series of regions, write entities = {{ atlas = "{text}" }}'
        raise ValueError(f"{key} names {place}, which does not exist{hint}")
    return place


def _study(path: Path, subjects: Collection[str] | None, *, is_planned: bool) -> StudyFile:
    text, table = read_toml(path)
    for key in "bids", "task", "out", "factors" if "factors" in table else "models":
        if key not in table:
            raise ValueError(f"the key {key!r} is missing")
    models = read_models(table, path.parent, subjects)
    comparisons = read_comparisons(table.get("comparisons", {}), models)
    table.setdefault("derivatives", str(Path(table["bids"], "derivatives", "fmriprep")))
    path_of = partial(_path, path.parent, is_planned=is_planned)
    paths = {key: path_of(key, table[key]) for key in PATH_KEYS if key in table}
    if table.get("score_regions") and "atlas" not in table:
        raise ValueError("score_regions needs an atlas")
    if "regions" in table and table.get("score_regions"):
        raise ValueError("regions scores their means, and score_regions their patterns; keep one")
    conditions = _conditions(table)
    group_settings = _group_settings(table, list(models))
    subject_settings = _subject_settings(table, with_baseline=models.baseline is None)
    if models.grids and subject_settings.edition == 1:
        raise ValueError("over is new in edition 2; set the study's key edition = 2")
    if models.grids and (table.get("score_regions") or subject_settings.searchlight):
        raise ValueError('over is for single series, and not for patterns; try regions = "mean"')
    recovery = checked_table(table.get("recovery", {}), RecoverySettings.study_keys(), "[recovery]")
    return StudyFile(
        path=path,
        text=text,
        out=paths["out"],
        dataset=_dataset(table, paths, conditions),
        timing=_timing(table, subject_settings),
        models=models,
        comparisons=comparisons,
        conditions=conditions,
        groups=table.get("groups"),
        covariates=_variables(table, "covariate", subject_settings.edition),
        adjust=_variables(table, "adjust", subject_settings.edition),
        mask=paths.get("mask"),
        atlas=paths.get("atlas"),
        score_regions=table.get("score_regions", False),
        anatomy=paths.get("anatomy"),
        mesh=[path_of("mesh", mesh) for mesh in texts(table.get("mesh", []), "mesh")],
        subject_settings=subject_settings,
        group_settings=group_settings,
        recovery=RecoverySettings.of(recovery),
        keys=set(table),
    )


def read_study(
    given: PathLike, *, is_planned: bool = False, tables_of: Collection[str] | None = None
) -> StudyFile:
    """Read and check a study file.

    A study that ``is_planned`` may name derivatives, masks and so on that do not exist yet. With
    ``tables_of``, its folders of events and designs are searched for those subjects alone.
    """
    path = Path(absolute(given))
    try:
        return _study(path, tables_of, is_planned=is_planned)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{given}: " + spelled(message_of(error), as_key)) from None
