"""One subject of a study, from its files to its maps."""

import fnmatch
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
from nibabel.spatialimages import SpatialImage

from ..._arrays.messages import listed
from ..._options import advice
from ..._tables.text import decoded
from .._cohort import bring_up_to_date
from .._outputs.log import Log
from .._outputs.maps import map_of
from .._outputs.records import digests
from .._readers.formats import open_image
from .._readers.images import Image
from .._readers.masks import mask_voxels
from .._subject.analysis import FirstLevel
from .._subject.designs import is_occasional
from .._subject.inputs import Inputs, Subject
from .._subject.settings import Settings, recorded_settings
from .config import Config, as_key
from .dataset import Found, Run
from .designs import RunDesigns, require_regressors
from .timing import timing_of


def confound_names(path: Path) -> list[str]:
    with path.open("rb") as file:
        start = file.read(1 << 16)
    header = decoded(start, []).lstrip().partition("\n")[0]
    return header.replace('"', "").replace(",", " ").replace(";", " ").split()


def require_files(found: Found, config: Config) -> None:
    if not found.runs:
        raise FileNotFoundError(f"{config.derivatives} has no preprocessed {found.missing[0]}")
    for run in found.runs:
        remedy = f'; to leave the run out, add "{run.name}" to exclude'
        if run.events is None:
            raise FileNotFoundError(f"{config.bids} has no {run.name}_events.tsv{remedy}")
        if not config.first_level.nuisance_columns:
            continue
        if run.confounds is None:
            raise FileNotFoundError(
                f"{run.bold.parent} has no {run.name}_desc-confounds_timeseries.tsv{remedy}"
            )
        if not run.confounds.stat().st_size:
            raise ValueError(f"{run.confounds} is empty{remedy}")


def missing_runs(found: Found) -> list[str]:
    return [
        f"{name} has no preprocessed series in this space, and is left out"
        for name in found.missing
    ]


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


def _settings(runs: list[Run], times: set[float], config: Config) -> Settings:
    """A subject without dummy scans or outliers has no columns for them, which needs no note."""
    settings = config.first_level
    names = [name for run in runs if run.confounds for name in confound_names(run.confounds)]

    def present(patterns: list[str] | None) -> list[str] | None:
        given = patterns or ()
        kept = [one for one in given if not is_occasional(one) or fnmatch.filter(names, one)]
        return kept or None

    tr, flags = times.pop() if len(times) == 1 else None, present(settings.drop_flagged)
    picked = present(settings.nuisance_columns) or flags
    return replace(settings, tr=tr, drop_flagged=flags, nuisance_columns=picked)


def _changes(analysis: FirstLevel) -> list[str]:
    """How the folder's results were made otherwise."""
    earlier = analysis.folder.earlier_record() or {"settings": {}, "inputs": {}}
    then = recorded_settings(earlier) | earlier["inputs"]
    now = asdict(analysis.settings) | analysis.inputs.described
    names = {"models": "models or events", "nuisance": "confounds", "high_pass_hz": "high_pass"}
    return [names.get(key, key) for key in now if digests(now[key]) != digests(then.get(key))]


def analyse(name: str, found: Found, config: Config, call: str, *, overwrite: bool) -> bool:
    """Return whether results were written. ``call`` keeps Dask from reusing an answer."""
    require_files(found, config)
    notes, runs = missing_runs(found), found.runs
    images = [open_image(run.bold, run.name) for run in runs]
    pairs = list(zip(runs, images, strict=True))
    timings = [timing_of(run, config, image.stated_tr, notes) for run, image in pairs]
    designs = [
        RunDesigns(Path(str(run.events)), timing, image.volumes, config, notes)
        for (run, image), timing in zip(pairs, timings, strict=True)
    ]
    settings = _settings(runs, {timing.tr for timing in timings}, config)
    models = {key: [run.design(model) for run in designs] for key, model in config.models.items()}
    for key, model in config.models.items():
        require_regressors(key, model, models[key], notes)
    confounds = [run.confounds for run in runs] if settings.nuisance_columns else None
    mask = config.mask or _brain(runs, images[0], notes)
    atlas = config.atlas if config.score_regions else None
    subject = Subject(images, models, confounds, mask, atlas=atlas)  # type: ignore[arg-type]
    inputs, log = Inputs(subject, notes, ignore_labels=True), Log(f"{name}: ", as_key)
    analysis = FirstLevel(inputs, config.out / name, settings, notes, log=log, may_lack=True)
    try:
        return bring_up_to_date(analysis, notes, overwrite=overwrite)
    except FileExistsError:
        if changes := _changes(analysis):
            raise FileExistsError(
                f"the results in {analysis.folder.path} were made with other {', '.join(changes)}"
                + advice("; pass {overwrite=True} to replace them")
            ) from None
        raise
