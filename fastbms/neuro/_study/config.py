"""The study file."""

import json
import tomllib
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias, cast

from ..._arrays.checks import choice
from ..._arrays.labels import family_positions
from ..._arrays.messages import nearest, quoted
from ..._clusters.limits import PERMUTATIONS
from ..._options import Option, message_of, spelled
from ..._paths import PathLike, absolute, expanded, require_fetched
from .._group.settings import GroupSettings
from .._outputs.records import Record
from .._readers.bids import plain_label
from .._subject.scans import DUMMIES
from .._subject.settings import Settings
from .companions import Shelf, shelf_of
from .comparisons import Comparison, picked_models, read_comparisons
from .conditions import Condition, read_conditions, session_labels
from .filters import Filter
from .keys import PATH_KEYS, STUDY_KEYS, checked_table, require_keys, texts
from .models import Model, Space, alike, read_space
from .regressors import Placement, Regressor
from .simulations import RecoverySettings
from .toml import study_text

Centre: TypeAlias = Literal["subject", "run"]
Cut: TypeAlias = int | Literal["start", "end"] | None


class Config(NamedTuple):
    path: Path
    text: str
    bids: Path
    derivatives: Path
    out: Path
    mask: Path | None
    atlas: Path | None
    anatomy: Path | None
    mesh: list[Path]
    entities: dict[str, str]  # what a run's name must have, such as its task and space
    sessions: list[str]
    exclude: list[str]
    trial_type: str
    slice_time_ref: float | None
    cut_scans: Cut
    modulator_centre: Centre
    groups: str | None
    covariate: str | None
    score_regions: bool
    events: list[Shelf]  # of trial-wise values
    conditions: dict[str, Condition]
    models: dict[str, Model]
    factors: dict[str, dict[str, list[str]]]  # the models of each level
    comparisons: dict[str, Comparison]  # the factors' too
    baseline_model: str | None  # the user's own model without regressors, if it serves as that
    first_level: Settings
    group_level: GroupSettings
    recovery: RecoverySettings

    @property
    def confound_sets(self) -> list[list[str]]:
        """The models that share their own confounds, and so a baseline."""
        return alike(self.models, lambda model: model.confounds_key)

    @property
    def same_models(self) -> list[list[str]]:
        """The sets of models that the study file gives one design."""
        sets = alike(self.models, lambda model: (model.task_key, model.confounds_key))
        return [names for names in sets if len(names) > 1]

    @property
    def regressors(self) -> list[Regressor]:
        """The distinct named ones, as the models have them."""
        models = self.models.values()
        return list(dict.fromkeys(one for model in models for one in model.regressors.values()))

    @property
    def placements(self) -> list[Placement]:
        return list(dict.fromkeys(regressor.placement for regressor in self.regressors))

    @property
    def filters(self) -> list[Filter]:
        return [one for placement in self.placements for one in placement.where]

    @property
    def designs(self) -> list[Shelf]:
        return list(dict.fromkeys(one for model in self.models.values() for one in model.designs))

    @property
    def needs_events(self) -> bool:
        return any(model.uses_events for model in self.models.values())

    @property
    def modulators(self) -> list[str]:
        plain = [name for model in self.models.values() for name in model.modulators]
        named = [regressor.modulator for regressor in self.regressors if regressor.modulator]
        return list(dict.fromkeys(plain + named))

    @property
    def number_columns(self) -> list[str]:
        """Those of the events that the models read as numbers."""
        times = [name for placement in self.placements for name in placement.time_columns]
        bounded = [one.column for one in self.filters if one.is_numeric]
        return list(dict.fromkeys([*self.modulators, "onset", "duration", *times, *bounded]))

    @property
    def event_columns(self) -> list[str]:
        """All that the models read."""
        labels = [one.column for one in self.filters]
        return list(dict.fromkeys([*self.number_columns, *labels, self.trial_type]))


def _given(table: Record, keys: Collection[str]) -> Record:
    return {key: table[key] for key in keys if key in table}


def _baseline_model(space: Space) -> str | None:
    """Beside factors or models' own confounds, no single model is the nuisance alone."""
    if space.factors or any(model.confounds or model.designs for model in space.models.values()):
        return None
    return next((name for name, model in space.models.items() if model.is_empty), None)


def _first_level(table: Record, *, with_baseline: bool) -> Settings:
    regional = table.get("score_regions") or "searchlight" in table
    options: Record = {
        "high_pass": 128,
        "noise": "ar1" if regional else "voxel",
        "scale_runs": True,
        "drop_flagged": DUMMIES,
        "nuisance_columns": texts(table.get("nuisance", []), "nuisance"),
        "resample_mask": "mask" in table,
        "baseline": with_baseline,
        "save_designs": True,
    }
    options |= _given(table, Settings.study_keys())
    if options["high_pass"] is True:
        raise ValueError("high_pass must be a cut-off in seconds, or false")
    options["high_pass"] = options["high_pass"] or None
    return Settings.of(options)


def _group_level(table: Record, models: list[str]) -> GroupSettings:
    given = table.get("families", {})
    families = {name: picked_models(members, name, models) for name, members in given.items()}
    if families:
        family_positions(models, families)
    if (base := table.get("log_bf")) is not None and base not in models:
        raise ValueError(f"{quoted(base)} is not a model{nearest(base, models)}")
    options: Record = {"method": "auto"}
    if "conditions" not in table:
        options |= {"ffx": True, "permutations": PERMUTATIONS}
    options |= _given(table, GroupSettings.study_keys())
    return GroupSettings.of(options | {"families": families})


def _conditions(table: Record) -> dict[str, Condition]:
    if "conditions" not in table:
        return {}
    reasons = {
        "groups": "as only one of them can be compared at once",
        "covariate": "as it is tested in one condition at a time",
        "permutations": "which are compared without correction",
    }
    for key in sorted(reasons.keys() & table.keys()):
        raise ValueError(f"{key} does not go with conditions, {reasons[key]}")
    return read_conditions(table["conditions"])


def _sessions(table: Record, conditions: dict[str, Condition]) -> list[str]:
    stated = session_labels(table.get("sessions", []), "sessions")
    compared = [label for condition in conditions.values() for label in condition.sessions]
    if stated and compared and set(stated) != set(compared):
        raise ValueError("sessions does not go with conditions of other sessions; remove it")
    return compared or stated


def _cut_scans(value: Cut) -> Cut:
    if value not in (None, "start", "end") and not (isinstance(value, int) and value >= 0):
        raise ValueError(f'cut_scans must be a count, "start" or "end"; got {quoted(value)}')
    return value


def _path(folder: Path, key: str, text: str, *, is_planned: bool) -> Path:
    place = Path(absolute(folder / expanded(text)))
    if key == "out" or (is_planned and key != "bids"):
        return place
    if not place.is_dir():
        require_fetched(place)
    if not place.exists():
        hint = "; before any scan, only model recovery can run" if key == "derivatives" else ""
        raise ValueError(f"{key} names {place}, which does not exist{hint}")
    return place


def _config(path: Path, text: str, table: Record, *, is_planned: bool) -> Config:
    require_keys(table, STUDY_KEYS)
    required = "bids", "task", "out", "factors" if "factors" in table else "models"
    if missing := [key for key in required if key not in table]:
        raise ValueError(f"the key {missing[0]!r} is missing")
    space = read_space(table, path.parent)
    comparisons = read_comparisons(table.get("comparisons", {}), space)
    table.setdefault("derivatives", str(Path(table["bids"], "derivatives", "fmriprep")))
    path_of = partial(_path, path.parent, is_planned=is_planned)
    paths = {key: path_of(key, table[key]) for key in PATH_KEYS if key in table}
    if not 0 <= table.get("slice_time_ref", 0) <= 1:
        raise ValueError("slice_time_ref must be a share of the repetition time, from 0 to 1")
    if table.get("score_regions") and "atlas" not in table:
        raise ValueError("score_regions needs an atlas")
    conditions, baseline_model = _conditions(table), _baseline_model(space)
    group_level = _group_level(table, list(space.models))
    named = {key: table[key].removeprefix(f"{key}-") for key in ("task", "space") if key in table}
    entities = {
        key: plain_label(key, str(label)) for key, label in table.get("entities", {}).items()
    }
    centre = choice(
        table.get("modulator_centre", "subject"), "modulator_centre", ("subject", "run")
    )
    events = texts(table.get("events", []), "events")
    recovery = checked_table(table.get("recovery", {}), RecoverySettings.study_keys(), "[recovery]")
    return Config(
        path=path,
        text=text,
        bids=paths["bids"],
        derivatives=paths["derivatives"],
        out=paths["out"],
        mask=paths.get("mask"),
        atlas=paths.get("atlas"),
        anatomy=paths.get("anatomy"),
        mesh=[path_of("mesh", text) for text in texts(table.get("mesh", []), "mesh")],
        entities=entities | named,
        sessions=_sessions(table, conditions),
        exclude=texts(table.get("exclude", []), "exclude"),
        trial_type=table.get("trial_type", "trial_type"),
        slice_time_ref=table.get("slice_time_ref"),
        cut_scans=_cut_scans(table.get("cut_scans")),
        modulator_centre=cast(Centre, centre),
        groups=table.get("groups"),
        covariate=table.get("covariate"),
        score_regions=table.get("score_regions", False),
        events=[shelf_of(path.parent, text, "events", "events") for text in events],
        conditions=conditions,
        models=space.models,
        factors=space.factors,
        comparisons=comparisons,
        baseline_model=baseline_model,
        first_level=_first_level(table, with_baseline=baseline_model is None),
        group_level=group_level,
        recovery=RecoverySettings.of(recovery),
    )


def as_key(option: Option) -> str | Option | None:
    """Spell an option for the user of a study file. ``overwrite`` is the caller's to spell."""
    if option.is_at_fault:
        return option.name
    if option.name not in STUDY_KEYS:
        return option if option.name == "overwrite" else None
    key = f"{'set ' if option.verb else ''}the study's key {option.name}"
    value = json.dumps(option.value, ensure_ascii=False)
    return key if option.value is None else f"{key} = {value}"


def read_config(given: PathLike, notes: list[str], *, is_planned: bool = False) -> Config:
    """A study that ``is_planned`` may name derivatives, masks and so on that do not exist yet."""
    path, about_it = Path(absolute(given)), list[str]()
    try:
        text = study_text(path, about_it)
        notes.extend(f"{path.name}: {note}" for note in about_it)
        return _config(path, text, tomllib.loads(text), is_planned=is_planned)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{given}: " + spelled(message_of(error), as_key)) from None
