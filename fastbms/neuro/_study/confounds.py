"""A run's confounds, and the study's patterns for them."""

from dataclasses import replace

from ..._arrays.messages import listed, quoted
from .._readers.records import Records, read_records
from .._readers.regressors import matches, picks_any
from .._subject.designs import is_occasional, may_be_absent
from .._subject.scans import DUMMIES
from .._subject.settings import Settings
from .config import Config
from .dataset import Run


def nuisance_patterns(settings: Settings) -> list[str]:
    """For the columns that concern all models."""
    return [*(settings.nuisance_columns or ()), *(settings.drop_flagged or ())]


def _confound_patterns(config: Config, *, beside_designs: bool) -> list[str]:
    models = (model for model in config.models.values() if beside_designs or not model.designs)
    return list(dict.fromkeys(pattern for model in models for pattern in model.confounds))


def patterns_of(config: Config) -> list[str]:
    """Those that only the confounds' tables can match."""
    return nuisance_patterns(config.first_level) + _confound_patterns(config, beside_designs=False)


def _as_picked(table: Records, patterns: list[str]) -> Records:
    """A header that was saved in capitals still gives the columns that the patterns name."""
    unmatched = [one for one in patterns if not picks_any(one, table.names)]
    spelled = {
        name: plain_name(name) for name in table.names if matches(plain_name(name), unmatched)
    }
    names = [spelled.get(name, name) for name in table.names]
    cells = {spelled.get(name, name): column for name, column in table.cells.items()}
    return replace(table, names=names, cells=cells)


def plain_name(name: str) -> str:
    return name.lower().replace(" ", "_")


def read_confounds(run: Run, config: Config, notes: list[str]) -> Records | None:
    """Only the columns that the study uses are kept. Without nuisance, a run needs no table."""
    of_models = _confound_patterns(config, beside_designs=False)
    is_needed = bool(config.first_level.nuisance_columns or of_models)
    if run.confounds is None and is_needed:
        raise FileNotFoundError(
            f"{run.bold.parent} has no {run.name}_desc-confounds_timeseries.tsv"
        )
    if run.confounds is None:
        return None
    if not is_needed and run.confounds.exists() and not run.confounds.stat().st_size:
        return None
    patterns = [*patterns_of(config), *_confound_patterns(config, beside_designs=True), DUMMIES]

    def keep(name: str) -> bool:
        return matches(name, patterns) or matches(plain_name(name), patterns)

    return _as_picked(read_records(run.confounds, [], notes, keep), patterns)


def is_optional(pattern: str) -> bool:
    """Runs differ in their number of components, so a single one that is absent gets a note."""
    is_component = pattern[-1:].isdecimal() and "comp" in pattern.lower()
    return may_be_absent(pattern) or (is_component and not any(mark in pattern for mark in "*?["))


def _require_nuisance(table: Records, config: Config) -> None:
    for pattern in config.first_level.nuisance_columns or ():
        if not (is_optional(pattern) or picks_any(pattern, table.names)):
            raise ValueError(
                f"{table.path} has no column for the nuisance {quoted(pattern)}, but "
                f"{listed(table.names)}; mend its header, or the pattern"
            )


def run_confounds(run: Run, config: Config, notes: list[str]) -> Records | None:
    """The table, which must have some column for each pattern of the nuisance."""
    if table := read_confounds(run, config, notes):
        _require_nuisance(table, config)
    return table


def settings_for(names: list[str], steps: set[float], config: Config) -> Settings:
    """For a subject with these confounds, and these repetition times as ``steps``.

    That it lacks dummy scans or outliers needs no note.
    """

    def present(patterns: list[str] | None) -> list[str] | None:
        kept = [
            pattern
            for pattern in patterns or ()
            if not is_occasional(pattern) or picks_any(pattern, names)
        ]
        return kept or None

    settings = config.first_level
    flags = present(settings.drop_flagged)
    picked = present(settings.nuisance_columns) or flags
    tr = min(steps) if len(steps) == 1 else None
    return replace(settings, tr=tr, drop_flagged=flags, nuisance_columns=picked)
