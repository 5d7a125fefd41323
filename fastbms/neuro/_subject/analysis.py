"""One subject's analysis, step by step."""

from dataclasses import asdict
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import listed
from ..._linear.covariance import ARMA11
from ..._options import advice
from ..._paths import PathLike
from .._outputs.files import Content, writers_of
from .._outputs.folder import Folder, Maps
from .._outputs.log import PLAIN_LOG, Log
from .._outputs.records import Record, describe_optional, digests
from .._readers.masks import mask_voxels
from .._readers.runs import Loaded, reading
from .._readers.timing import Clock, clock_of
from .inputs import Inputs
from .intensity import head_voxels, run_scales, scaled
from .notes import merge_over_models
from .outputs import Baselines, Fit, subject_files
from .scans import Fold
from .settings import Settings, is_regional, require_fitting

if TYPE_CHECKING:
    import pandas as pd

    from ..._analysis.fits import Fits
    from .estimates import Averager
    from .evidence import Models


class Computed(NamedTuple):
    contents: dict[str, Content]  # by file name
    voxels: Array  # the maps' places in the grid
    results: Record


class FromStudy(NamedTuple):
    """A study has settled the runs' timing, and its subjects may lack a regressor to average."""

    clocks: list[Clock]
    record: Record  # how it built the designs
    baseline_models: list[str]  # one for each set of confounds
    repeats: set[str]  # the models that it knows to be the same as an earlier one


class FirstLevel:
    """Making it reads headers only."""

    def __init__(
        self,
        inputs: Inputs,
        out: PathLike,
        settings: Settings,
        notes: list[str],
        *,
        log: Log = PLAIN_LOG,
        study: FromStudy | None = None,
    ) -> None:
        require_fitting(settings, inputs)
        self.inputs, self.settings, self.notes, self.study = inputs, settings, notes, study
        self._files = subject_files(inputs, settings, study.baseline_models if study else [])
        self.folder = Folder(out, "cvlme", self._files.names, log)
        self._clocks: list[Clock] = []  # only a filter needs them
        if settings.high_pass_hz and study:
            self._clocks = study.clocks
        elif settings.high_pass_hz:
            self._clocks = [clock_of(run, settings.tr, notes) for run in inputs.runs]

    def reading(self) -> Record:
        """The results that say how the runs were understood, beyond their digests."""
        uneven = [digests(describe_optional(clock.uneven)) for clock in self._clocks]
        vertices = self.inputs.runs[0].vertices
        return {
            "tr": [clock.tr for clock in self._clocks] or None,
            "volume_timing": uneven if any(uneven) else None,
            "listed_vertices": None if vertices is None else len(vertices),
        }

    def check(self) -> None:
        """Raise and note all that needs none of the runs' voxels."""
        self._mask()
        self._designed()

    def models(self) -> "Models":
        return self._designed()[0]

    def spare_scans(self) -> int:
        """The scans less the nuisance columns, which records of 0.2.0 do not state."""
        return sum(self.models().designs.spare_scans)

    def correlations(self) -> Record:
        """As the record has them, but for those of 0.2.0."""
        return self._correlations(self.models())

    def _correlations(self, models: "Models") -> Record:
        from ..._analysis.overlap import correlations

        designs = models.designs
        return {
            name: correlations(design, designs.per_run, models.folds, designs.bases)
            for name, design in zip(self.inputs.models, designs.given, strict=True)
        }

    def run(self, *, overwrite: bool, progress: bool) -> Maps:
        self.folder.prepare(overwrite=overwrite)
        return self.write(self.compute(progress=progress), overwrite=overwrite)

    def compute(self, *, progress: bool) -> Computed:
        fit = self._fit(progress=progress)
        contents = {
            name: content[fit.runs.inside] if isinstance(content, np.ndarray) else content
            for name, content in self._files.contents(fit).items()
        }
        return Computed(contents, fit.runs.voxels[fit.runs.inside], fit.results)

    def write(self, computed: Computed, *, overwrite: bool) -> Maps:
        inputs, settings = self.inputs.described, asdict(self.settings)
        record = {"inputs": inputs, "settings": settings, "results": computed.results}
        if self.study:
            record["study"] = self.study.record
        writers = writers_of(computed.contents, self.inputs.runs[0], computed.voxels)
        return self.folder.write(writers, record, self.notes, overwrite=overwrite)

    def _designed(self) -> tuple["Models", "Averager", list[Fold]]:
        from ..._analysis.overlap import same_design_note, same_designs
        from .estimates import Averager
        from .evidence import Models
        from .tables import Tables

        settings, notes = self.settings, self.notes
        designs, folds = Tables(self.inputs, settings, self._clocks, notes).designs_and_folds()
        models = Models(designs, folds, notes, with_baseline=settings.baseline)
        repeats = self.study.repeats if self.study else set()
        pairs = zip(self.inputs.models, designs.models, strict=True)
        distinct = {name: design for name, design in pairs if name not in repeats}
        if sets := same_designs(distinct, designs.per_run, models.folds, designs.bases):
            notes.append(same_design_note(sets))
        if settings.baseline and settings.per_run_columns and not self.study:
            notes.append(
                f"the columns {listed(settings.per_run_columns)} have weights for each run, so "
                "they count as confounds, and the baseline has them too"
            )
        averager = Averager(models, settings.average or [], notes, may_lack=bool(self.study))
        merge_over_models(notes, self.inputs.models)
        return models, averager, folds

    def _fit(self, *, progress: bool) -> Fit:
        inputs, settings, notes = self.inputs, self.settings, self.notes
        # The runs decompress while the tables are read and SciPy and Numba are imported.
        with reading(inputs.runs, self._mask()) as collect:
            from .noise import NoiseFitter

            models, averager, folds = self._designed()
            designs = models.designs
            _, correlations = inputs.described, self._correlations(models)
            runs = collect([fold.rows for fold in folds], progress=progress)
        has_air = inputs.runs[0].is_volume and not inputs.mask
        head = head_voxels(runs, folds[0]) if has_air else np.flatnonzero(runs.usable)
        if settings.smoothing:  # only now, as it would brighten the air beside the head
            runs = self._smoothed(runs, settings.smoothing, head)
        scales = run_scales(runs, folds, head, notes, wanted=settings.scale_runs)
        runs = scaled(runs, scales, inputs.runs)
        fitter = NoiseFitter(models, runs, head, notes)
        noise, noise_results = fitter.fit(settings.noise, pooled=is_regional(settings, inputs))
        evidence, fits, regions = self._evidence(models, runs, noise)
        results = noise_results | {
            "voxels": int(runs.inside.sum()),
            **self.reading(),
            "fold_scans": [len(fold.rows) for fold in folds],
            "drifts": designs.drifts,
            "nuisance_spans": designs.spans,
            "run_scales": scales,
            "spare_scans": sum(designs.spare_scans),
            "regressors": {
                model: [str(name) for name in design.columns if name not in designs.per_run]
                for model, design in zip(inputs.models, designs.models, strict=True)
            },
            "correlations": correlations,
        }
        evidence, of_sets = np.split(evidence, [len(designs.models)])
        baselines = Baselines(of_sets, models.baseline_of_model)
        return Fit(
            runs, designs.given, evidence, results, noise, regions, averager, fits, baselines
        )

    def _smoothed(self, runs: Loaded, width: float, head: Array) -> Loaded:
        from .smoothing import smoothed

        if is_regional(self.settings, self.inputs):
            self.notes.append(
                advice("{smoothing} blurs the patterns that are scored, and makes voxels collinear")
            )
        if len(head) < np.count_nonzero(runs.usable):
            self.notes.append(
                advice("{smoothing} mixes the air into the edge of the head; pass {mask}")
            )
        return smoothed(runs, width, self.inputs.runs[0], self.notes)

    def _mask(self) -> Array | None:
        mask, like = self.inputs.mask, self.inputs.runs[0]
        return mask_voxels(mask, like, self.notes, self.settings) if mask else None

    def _evidence(
        self, models: "Models", runs: Loaded, noise: ARMA11
    ) -> tuple[Array, "Fits | None", "pd.DataFrame | None"]:
        """For each of the runs' columns; the fits that averages need; and the table of an atlas."""
        like, atlas, radius = self.inputs.runs[0], self.inputs.atlas, self.settings.searchlight
        if atlas or radius:
            from .regions import Multivariate, atlas_evidence, searchlight_evidence

            scorer = Multivariate(models, runs, noise)
        if atlas:
            names = list(self.inputs.models)
            evidence, table = atlas_evidence(scorer, atlas, like, names, self.notes)
            return evidence, None, table
        if radius:
            evidence, fits = searchlight_evidence(scorer, radius, like), None
        else:
            evidence, fits = models.evidence(runs, noise, with_fits=bool(self.settings.average))
        if failed := np.count_nonzero(np.isnan(evidence).any(axis=0) & runs.inside):
            cause = "among collinear voxels" if radius else "fitted exactly"
            self.notes.append(
                f"{failed} of {runs.inside.sum()} voxels in the mask are NaN: missing or constant "
                f"in some run, or {cause}"
            )
        return evidence, fits, None
