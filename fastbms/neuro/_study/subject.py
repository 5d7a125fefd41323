"""One subject of a study, from its files to its maps."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from nibabel.spatialimages import SpatialImage

from ..._arrays.messages import listed
from ..._options import advice
from .._cohort import bring_up_to_date
from .._outputs.log import Log
from .._outputs.maps import map_of
from .._outputs.names import baseline_of_set
from .._outputs.records import Record, unrecorded
from .._readers.images import Image
from .._readers.masks import mask_voxels
from .._subject.analysis import FirstLevel, FromStudy
from .._subject.inputs import Inputs, Subject
from .agreement import Checked, Problems, check_run
from .config import Config, as_key
from .confounds import settings_for
from .dataset import Found, Run
from .designs import SAMPLES
from .plan import Plan
from .space import subject_models
from .timing import Timing
from .upgrade import changes


class Prepared(NamedTuple):
    """All that is known of a subject before its voxels are read."""

    runs: list[Checked]
    timings: list[Timing | None]  # for each run that was found
    notes: list[str]
    problems: Problems
    analysis: FirstLevel | None  # None if there are problems


def _brain(runs: list[Run], like: Image, notes: list[str]) -> SpatialImage | None:
    """The voxels in the masks of all runs."""
    masks = [mask_voxels(Image(run.mask, "a mask"), like, notes) for run in runs if run.mask]
    if like.is_volume and (lacking := [run.name for run in runs if not run.mask]):
        used = "those of the other runs" if masks else "all voxels that vary"
        notes.append(f"{listed(lacking)} have no brain mask, so {used} were used")
    if not masks:
        return None
    inside = np.flatnonzero(np.bincount(np.concatenate(masks)) == len(masks))
    return map_of(like, np.ones(len(inside), np.uint8), inside, 0)


def _analysis(
    name: str, runs: list[Checked], config: Config, usual_tr: float, notes: list[str]
) -> FirstLevel:
    models, per_run = subject_models(runs, config, usual_tr, notes)
    files = [run.run for run in runs]
    tables, clocks = [run.confounds for run in runs], [run.clock for run in runs]
    names = [name for table in tables if table for name in table.names]
    settings = settings_for(names, {clock.tr for clock in clocks}, config)
    settings = replace(settings, per_run_columns=per_run or None)
    images, confounds = [run.image for run in runs], tables if settings.nuisance_columns else None
    mask = config.mask or _brain(files, images[0], notes)
    atlas = config.atlas if config.score_regions else None
    subject = Subject(images, models, confounds, mask, atlas=atlas)  # type: ignore[arg-type]
    inputs = Inputs(subject, notes, ignore_labels=True, run_names=[run.name for run in files])
    record: Record = {
        "modulator_centre": config.modulator_centre,
        "instant_seconds": usual_tr / SAMPLES,
        "first_scan_seconds": [float(run.times[0]) for run in runs],
    }
    if len(sets := config.confound_sets) > 1:
        # The models may later be listed in another order, which computes nothing again.
        record["baselines"] = {
            model: baseline_of_set(at) for at, models in enumerate(sets) for model in models
        }
    repeats = {name for _, *others in config.same_models for name in others}
    study = FromStudy(clocks, record, [names[0] for names in sets], repeats)
    log = Log(f"{name}: ", as_key)
    return FirstLevel(inputs, config.out / name, settings, notes, log=log, study=study)


def prepare(name: str, found: Found, config: Config, usual_tr: float | None) -> Prepared:
    """``usual_tr`` is the repetition time of most of the study's runs."""
    notes = [
        f"{run} has no preprocessed series in this space, and is left out" for run in found.missing
    ]
    problems, runs, timings = Problems(), list[Checked](), []
    if not found.runs:
        cause = f"{config.derivatives} has no preprocessed {found.missing[0]}"
        if config.conditions:
            cause += ", or it is excluded" if config.exclude else ""
            cause += "; each subject needs all conditions, so exclude one that lacks any"
        problems.errors.append(FileNotFoundError(cause))
    for run in found.runs:
        checked, timing = check_run(run, runs[0].image if runs else None, config, notes, problems)
        timings.append(timing)
        if checked:
            runs.append(checked)
    analysis = None
    if not problems.errors:
        usual_tr = usual_tr or runs[0].clock.tr
        analysis = problems.attempt(partial(_analysis, name, runs, config, usual_tr, notes))
    return Prepared(runs, timings, notes, problems, analysis)


def analysis_of(plan: Plan, name: str) -> FirstLevel:
    """Of a subject whose results were found to be up to date."""
    analysis = prepare(name, plan.subjects[name], plan.config, plan.usual_tr).analysis
    assert analysis, "it has no problems"
    return analysis


def analyse(
    name: str, found: Found, config: Config, usual_tr: float | None, call: str, *, overwrite: bool
) -> bool:
    """Return whether results were written. ``call`` keeps Dask from reusing an answer."""
    prepared = prepare(name, found, config, usual_tr)
    prepared.problems.require_none()
    analysis = prepared.analysis
    assert analysis, "there are no problems"
    edits, is_corrected = changes(analysis, prepared.runs, config, with_runs=True)
    if is_corrected:
        analysis.notes.append("this replaces results of fastbms 0.2.0 that a correction affects")
        overwrite = True
    try:
        if bring_up_to_date(analysis, overwrite=overwrite):
            return True
    except FileExistsError:
        if edits:
            raise FileExistsError(
                f"the results in {analysis.folder.path} were made with other {', '.join(edits)}"
                + advice("; pass {overwrite=True} to replace them")
            ) from None
        raise
    for note in unrecorded(analysis.notes, analysis.folder.earlier_record()):
        Log(f"{name}: ", as_key).note(note)
    return False
