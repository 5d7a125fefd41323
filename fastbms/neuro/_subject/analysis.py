"""One subject's cvLME maps, from runs and design tables."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..._arrays.checks import Array
from ..._arrays.messages import nearest, quoted
from ..._paths import PathLike
from .._outputs.folder import Folder, Maps
from .._outputs.maps import map_writer
from .._outputs.names import require_file_names
from .._outputs.records import Record
from .._outputs.tables import table_writer
from .._readers.atlas import read_atlas
from .._readers.headers import LONGEST_TR, SHORTEST_TR
from .._readers.masks import mask_voxels
from .._readers.regressors import Regressors, TableLike, matches, read_regressors
from .._readers.runs import Loaded, reading
from .._readers.timing import repetition_time, same_time
from .inputs import DESIGN_ENDING, MAP_ENDING, Inputs, Subject
from .intensity import head_voxels, run_scales
from .scans import Fold, flagged_scans, fold_labels, make_folds, scans_of
from .settings import Settings

if TYPE_CHECKING:
    from .designs import Designs

_DUMMIES = "non_steady_state_outlier*"


class Computed(NamedTuple):
    """The maps and then the tables, in the order of their files."""

    maps: Sequence[Array]
    voxels: Array  # their numbers in the grid
    results: Record
    tables: Sequence[pd.DataFrame] = ()


class FirstLevel:
    """One subject's analysis. Making it reads headers only."""

    names_are_checked = False  # those of the regressors to average, against a whole study

    def __init__(
        self, subject: Subject, out: PathLike, settings: Settings, ignore_labels: bool
    ) -> None:
        self.inputs, self.settings = Inputs(subject, ignore_labels), settings
        self.notes = list(self.inputs.notes)
        if (settings.nuisance_columns or settings.drop_flagged) and not self.inputs.nuisance:
            raise ValueError("nuisance columns were picked, but no nuisance tables were given")
        if (settings.mask_threshold is not None or settings.resample_mask) and not self.inputs.mask:
            raise ValueError("--mask-threshold and --resample-mask need a mask")
        self._require_fitting_regions()
        self.folder = Folder(out, "cvlme", self._files())
        pairs = zip(self.inputs.runs, self.inputs.sampled, strict=True)
        self._scans = [scans_of(run, sampled, settings.drop_first) for run, sampled in pairs]
        filtered = self.inputs.runs if settings.high_pass_hz else []
        self.times = [repetition_time(run, settings.tr, self.notes) for run in filtered]

    @property
    def _is_regional(self) -> bool:
        return bool(self.inputs.atlas or self.settings.searchlight)

    def _require_fitting_regions(self) -> None:
        settings = self.settings
        if settings.searchlight and self.inputs.atlas:
            raise ValueError("--atlas and --searchlight exclude each other; give one of them")
        if settings.searchlight and not self.inputs.runs[0].is_volume:
            raise ValueError("--searchlight needs volumes; for surfaces, use --atlas")
        if self._is_regional and (settings.noise == "voxel" or settings.average):
            raise ValueError(
                "--noise voxel and --average are for single voxels, not for an atlas or searchlight"
            )

    def _files(self) -> list[str]:
        settings, models = self.settings, list(self.inputs.models)
        if (base := settings.log_bf) is not None and base not in models:
            raise ValueError(f"--log-bf {quoted(base)} is not a model{nearest(str(base), models)}")
        require_file_names(settings.average or (), "regressor", "_average")
        maps = [name + MAP_ENDING for name in models] + ["ar1"] * (settings.noise == "voxel")
        maps += [f"{name}_probability" for name in models if settings.probabilities]
        maps += [f"{name}_log_bf" for name in models if base not in (None, name)]
        maps += [f"{name}_average" for name in settings.average or ()]
        tables = ["regions.tsv"] * bool(self.inputs.atlas)
        tables += [name + DESIGN_ENDING for name in models if settings.save_designs]
        return [name + self.inputs.runs[0].suffix for name in maps] + tables

    def _read(
        self, tables: Sequence[TableLike | None], label: str, patterns: Sequence[str] | None = None
    ) -> list[Regressors]:
        options = patterns, self.settings.decimal, self.notes, label == "nuisance"
        found = [
            read_regressors(table, f"{label}, run {number}", scans, *options)
            for number, (table, scans) in enumerate(zip(tables, self._scans, strict=False), 1)
        ]
        for table, time in zip(found, [] if self.settings.tr else self.times, strict=False):
            step = table.seconds or 0
            if SHORTEST_TR <= step <= LONGEST_TR and not same_time(step, time):
                raise ValueError(
                    f"{table.name} has a row every {step:g} s, but its run states a repetition "
                    f"time of {time:g} s; give the right one with --tr"
                )
        return found

    def _confounds_and_folds(self) -> tuple[list[Regressors], list[Fold]]:
        from .designs import require_matches

        settings, kept = self.settings, [own.subsets[-1] for own in self._scans]
        picked, flags = settings.nuisance_columns or [], settings.drop_flagged or []
        tables = self._read(
            self.inputs.nuisance, "nuisance", picked and [*picked, *flags, _DUMMIES]
        )
        require_matches(picked + flags, tables, self.notes)
        for at, table in enumerate(tables):
            kept[at] = np.setdiff1d(kept[at], flagged_scans(table, flags))
            for name in list(table.columns):
                if not matches(name, flags) and (not picked or matches(name, picked)):
                    continue
                if table.columns.pop(name)[kept[at]].any():
                    self.notes.append(
                        "the nuisance tables flag dummy scans, which were analysed; to leave them "
                        f"out, pass --drop-flagged '{_DUMMIES}'"
                    )
        return tables, make_folds(
            self.inputs.runs, kept, settings.drop_first, settings.gap, self.notes
        )

    def _mask(self) -> Array | None:
        if self.inputs.mask is None:
            return None
        options = self.settings.mask_threshold, self.settings.resample_mask, self.notes
        return mask_voxels(self.inputs.mask, self.inputs.runs[0], *options)

    def _load(self, progress: bool) -> tuple[Loaded, list[Fold], "Designs"]:
        # The runs decompress while the tables are read and SciPy and Numba are imported.
        with reading(self.inputs.runs, self._mask()) as collect:
            from .designs import build_designs
            from .estimates import Averager
            from .evidence import Models

            inputs, settings, notes = self.inputs, self.settings, self.notes
            models = {
                name: self._read(own, f"model {name!r}") for name, own in inputs.models.items()
            }
            confounds, folds = self._confounds_and_folds()
            designs = build_designs(models, confounds, folds, self.times, settings, notes)
            self._space = Models(designs, fold_labels(folds, len(designs.nuisance)), notes)
            self._averager = Averager(
                designs, self._space.folds, settings.average or [], self.names_are_checked, notes
            )
            _ = inputs.described
            return collect([fold.rows for fold in folds], progress), folds, designs

    def _noise(self, runs: Loaded, head: Array) -> float | Array:
        if self.settings.noise == "voxel":
            return self._space.voxel_ar1(runs)
        if self.settings.noise != "ar1":
            return 0.0 if isinstance(self.settings.noise, str) else self.settings.noise
        if air := np.count_nonzero(runs.usable) - len(head):
            self.notes.append(
                f"{air} dark voxels were taken for air, and left out of the AR(1) estimate; "
                "--mask sets its voxels outright"
            )
        return self._space.pooled_ar1(runs, head if air else None)

    def _evidence(
        self, runs: Loaded, labels: Array, designs: "Designs", rho: float | Array
    ) -> tuple[Array, list[pd.DataFrame]]:
        """For each of the runs' columns; and the table of an atlas."""
        like, names, radius = (
            self.inputs.runs[0],
            list(self.inputs.models),
            self.settings.searchlight,
        )
        if self._is_regional:
            from .regions import Multivariate, atlas_evidence, searchlight_evidence

            scorer = Multivariate(designs, labels, runs, float(rho))
        if self.inputs.atlas:
            atlas = read_atlas(self.inputs.atlas, like, self.notes)
            evidence, table = atlas_evidence(scorer, atlas, runs, names, self.notes)
            return evidence, [table]
        if radius:
            evidence = searchlight_evidence(scorer, radius, like, runs, len(names))
        else:
            evidence = self._space.evidence(runs, rho)
        if failed := np.count_nonzero(np.isnan(evidence).any(axis=0) & runs.inside):
            cause = "among collinear voxels" if radius else "fitted exactly"
            self.notes.append(
                f"{failed} of {runs.inside.sum()} voxels in the mask are NaN: missing or constant "
                f"in some run, or {cause}"
            )
        return evidence, []

    def _comparisons(self, evidence: Array, runs: Loaded, rho: float | Array) -> list[Array]:
        """The maps that were asked for, beyond evidence and noise."""
        from ...models import posterior_probabilities

        settings, names, maps = self.settings, list(self.inputs.models), list[Array]()
        if settings.probabilities or settings.average:
            probabilities = posterior_probabilities(evidence)
            maps += list(probabilities) * settings.probabilities
        if settings.log_bf is not None:
            base = names.index(settings.log_bf)
            maps += list(np.delete(evidence, base, axis=0) - evidence[base])
        if settings.average:
            maps += list(self._averager.average(runs, rho, probabilities))
        return maps

    def compute(self, progress: bool) -> Computed:
        inputs, settings = self.inputs, self.settings
        runs, folds, designs = self._load(progress)
        has_air = inputs.runs[0].is_volume and not inputs.mask
        head = head_voxels(runs, folds[0]) if has_air else np.flatnonzero(runs.usable)
        if scales := run_scales(runs, folds, head, settings.scale_runs, self.notes):
            runs.scaling[:] *= np.repeat(scales, [run.volumes for run in inputs.runs])[:, None]
        rho, labels = self._noise(runs, head), fold_labels(folds, len(runs.stored))
        evidence, tables = self._evidence(runs, labels, designs, rho)
        maps, noise = list(evidence), Record(ar1=rho)
        if not isinstance(rho, float):
            maps.append(rho)
            quartiles = np.nanquantile(rho[head], [0.25, 0.5, 0.75]).tolist()
            noise = {"ar1": None, "ar1_quartiles": quartiles}
        maps += self._comparisons(evidence, runs, rho)
        if settings.save_designs:
            tables += [pd.DataFrame(own.matrix, columns=own.columns) for own in designs.given]
        results = noise | {
            "voxels": int(runs.inside.sum()),
            "tr": self.times or None,
            "fold_scans": [len(fold.rows) for fold in folds],
            "drifts": designs.drifts,
            "nuisance_spans": designs.spans,
            "run_scales": scales,
        }
        return Computed(
            [own[runs.inside] for own in maps], runs.voxels[runs.inside], results, tables
        )

    def write(self, computed: Computed, overwrite: bool) -> Maps:
        contents = {
            "inputs": self.inputs.described,
            "settings": self.settings._asdict(),
            "results": computed.results,
        }
        writers = [map_writer(self.inputs.runs[0], own, computed.voxels) for own in computed.maps]
        writers += map(table_writer, computed.tables)
        return self.folder.write(writers, contents, self.notes, overwrite)

    def run(self, overwrite: bool, progress: bool) -> Maps:
        self.folder.prepare(overwrite)
        return self.write(self.compute(progress), overwrite)
