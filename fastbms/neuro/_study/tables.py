"""The columns that a model takes from tables: ready-made designs, and its own confounds."""

import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import listed, nearest, quoted
from .._readers.bids import entities_of
from .._readers.regressors import Regressors, Scans, matches, picks_any, read_regressors
from .._subject.drifts import cosine_drifts, drift_columns
from .._subject.scans import flagged_scans, scans_of
from .._subject.tables import require_step
from .agreement import Checked
from .companions import Shelf
from .config import Config
from .confounds import is_optional, nuisance_patterns, plain_name
from .models import Model

# A sinusoid by any other name may be the task's, as in retinotopy.
_DRIFT = re.compile(r"drift|trend|(cosine|dct|poly(nomial)?|legendre)[_ .]?\d", re.IGNORECASE)
# The study's filter already has a drift of whose variance it leaves less than this share.
_FILTERED = 0.01


class Columns(NamedTuple):
    """Of one model in one run. Confounds get weights for each run."""

    regressors: dict[str, Array]
    confounds: dict[str, Array]


class _Design(NamedTuple):
    regressors: dict[str, Array]
    confounds: dict[str, Array]
    drifts: dict[str, Array]  # those beyond the study's filter


def design_file(shelf: Shelf, run: Checked) -> Path:
    paths, name = shelf.of_run(entities_of(run.run.bold.name)), run.run.name
    if not paths:
        raise FileNotFoundError(f"{shelf.folder} has no {name}_design.tsv")
    if len(paths) > 1:
        found = [str(path.relative_to(shelf.folder)) for path in paths]
        raise ValueError(
            f"{shelf.folder} has several designs for {name}: {listed(found)}; name a folder "
            'within, or a pattern, as in design = "designs/*desc-mine*"'
        )
    return paths[0]


class RunTables:
    """Models share what they have in common."""

    def __init__(self, run: Checked, config: Config, notes: list[str]) -> None:
        self._run, self._config, self._notes = run, config, notes
        self._every = np.arange(run.image.volumes)
        self._scans = cache(self._find_scans)
        self._design, self._confounds = cache(self._read_design), cache(self._read_confounds)

    def _read(self, patterns: tuple[str, ...], scans: Scans) -> Regressors:
        table, notes = self._run.confounds, self._notes
        return read_regressors(table, "confounds", scans, patterns, None, notes, optional=False)

    def _find_scans(self) -> Scans:
        """A design may lack the rows of flagged scans, as under nilearn's sample masks."""
        run, settings = self._run, self._config.first_level
        scans = scans_of(run.image, run.run.name, self._every, settings.drop_first)
        if not (run.confounds and settings.drop_flagged):
            return scans
        flags = tuple(settings.drop_flagged)
        kept = np.setdiff1d(self._every, flagged_scans(self._read(flags, scans), flags))
        return scans_of(run.image, run.run.name, kept, settings.drop_first)

    def _read_confounds(self, patterns: tuple[str, ...]) -> dict[str, Array]:
        if not (self._run.confounds and patterns):
            return {}
        columns, shared = self._read(patterns, self._scans()).columns, self._config.first_level
        return {
            name: columns[name] for name in columns if not matches(name, nuisance_patterns(shared))
        }

    def _is_filtered(self, drift: Array, rows: Array) -> bool:
        if not (hertz := self._config.first_level.high_pass_hz):
            return False
        cosines = cosine_drifts(range(len(drift)), self._run.clock, hertz)
        basis = np.column_stack([np.ones(len(drift)), cosines])[rows]
        rest = drift[rows] - basis @ np.linalg.lstsq(basis, drift[rows], rcond=None)[0]
        return bool(rest.var() < _FILTERED * drift[rows].var())

    def _read_design(self, shelf: Shelf) -> _Design:
        """Without its constant, and whatever else all models have as nuisance."""
        run, path = self._run, design_file(shelf, self._run)
        table = read_regressors(path, "", self._scans(), [], None, self._notes, optional=False)
        require_step(table, run.clock, "was it made for another run?")
        shared = nuisance_patterns(self._config.first_level)
        known = {plain_name(name): name for name in (run.confounds.names if run.confounds else ())}
        drifts = [name for name in drift_columns(table) if _DRIFT.search(name)]
        found = _Design({}, {}, {})
        for name, values in table.columns.items():
            if values[table.rows].any() and not np.ptp(values[table.rows]):
                continue
            if confound := known.get(plain_name(name)):
                if not matches(confound, shared):
                    found.confounds[confound] = values
            elif name not in drifts:
                found.regressors[name] = values
            elif not self._is_filtered(values, table.rows):
                found.drifts[name] = values
        return found

    def _kept_drifts(self, design: _Design, model: Model) -> dict[str, Array]:
        """With a filter of its own, a design would win or lose by that."""
        if not self._config.first_level.high_pass_hz:
            return design.drifts
        kept = {
            name: design.drifts[name] for name in design.drifts if matches(name, model.confounds)
        }
        if left := [name for name in design.drifts if name not in kept]:
            self._notes.append(
                f"the drifts {listed(left)} of ready-made designs were left out, so that all "
                "models share the study's high_pass. Set that to theirs, such as nilearn's 100, or "
                "name them in the model's confounds"
            )
        return kept

    def _require_confounds(self, name: str, model: Model, in_designs: list[str]) -> None:
        table = self._run.confounds
        names = [*in_designs, *(table.names if table else ())]
        for pattern in model.confounds:
            if not (is_optional(pattern) or picks_any(pattern, names)):
                raise ValueError(
                    f"{self._run.run.name} has no column for the confounds {quoted(pattern)} of "
                    f"model {quoted(name)}{nearest(pattern, names)}"
                )

    def columns(self, name: str, model: Model) -> Columns:
        found = Columns({}, dict(self._confounds(tuple(model.confounds))))
        in_designs: list[str] = []
        for design in map(self._design, model.designs):
            found.confounds.update(design.confounds | self._kept_drifts(design, model))
            in_designs += [*design.regressors, *design.confounds, *design.drifts]
            for column, values in design.regressors.items():
                if column in found.regressors:
                    raise ValueError(f"model {quoted(name)} has {quoted(column)} in two designs")
                is_named = matches(column, model.confounds)
                (found.confounds if is_named else found.regressors)[column] = values
        self._require_confounds(name, model, in_designs)
        return found
