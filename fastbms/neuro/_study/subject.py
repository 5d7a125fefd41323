"""One subject of a study, from its files to its maps."""

import fnmatch
from pathlib import Path

import numpy as np
from nibabel.spatialimages import SpatialImage

from ..._arrays.messages import listed
from ..._tables.text import decoded
from .._cohort import bring_up_to_date
from .._outputs.maps import map_of
from .._outputs.records import digests
from .._readers.formats import open_image
from .._readers.images import Image
from .._readers.masks import mask_voxels
from .._subject.analysis import FirstLevel
from .._subject.designs import is_occasional
from .._subject.inputs import Subject
from .._subject.settings import Settings, recorded_settings
from .config import Config
from .dataset import Found, Run
from .designs import RunDesigns, require_regressors
from .timing import timing_of


def confound_names(path: Path) -> list[str]:
    with path.open("rb") as file:
        start = file.read(1 << 16)
    return (
        decoded(start, [])
        .lstrip()
        .partition("\n")[0]
        .replace('"', "")
        .replace(",", " ")
        .replace(";", " ")
        .split()
    )


def require_files(found: Found, config: Config) -> None:
    if not found.runs:
        raise FileNotFoundError(f"{config.derivatives} has no preprocessed {found.missing[0]}")
    for run in found.runs:
        advice = f'; to leave the run out, add "{run.name}" to exclude'
        if run.events is None:
            raise FileNotFoundError(f"{config.bids} has no {run.name}_events.tsv{advice}")
        if not config.first_level.nuisance_columns:
            continue
        if run.confounds is None:
            raise FileNotFoundError(
                f"{run.bold.parent} has no {run.name}_desc-confounds_timeseries.tsv{advice}"
            )
        if not run.confounds.stat().st_size:
            raise ValueError(f"{run.confounds} is empty{advice}")


def missing_runs(found: Found) -> list[str]:
    return [
        f"{name} has no preprocessed series in this space, and is left out"
        for name in found.missing
    ]


def _brain(runs: list[Run], like: Image, notes: list[str]) -> SpatialImage | None:
    """The voxels in the masks of all runs."""
    masks = [
        mask_voxels(Image(run.mask, "a mask"), like, None, False, notes) for run in runs if run.mask
    ]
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
    picked, flags = (
        [own for own in patterns or () if not is_occasional(own) or fnmatch.filter(names, own)]
        for patterns in (settings.nuisance_columns, settings.drop_flagged)
    )
    return settings._replace(
        tr=times.pop() if len(times) == 1 else None,
        drop_flagged=flags or None,
        nuisance_columns=picked or flags or None,
    )


def _changes(analysis: FirstLevel) -> list[str]:
    """How the folder's results were made otherwise."""
    earlier = analysis.folder.earlier_record() or {"settings": {}, "inputs": {}}
    then = recorded_settings(earlier) | earlier["inputs"]
    now = analysis.settings._asdict() | analysis.inputs.described
    names = {"models": "models or events", "nuisance": "confounds", "high_pass_hz": "high_pass"}
    return [names.get(key, key) for key in now if digests(now[key]) != digests(then.get(key))]


def analyse(name: str, found: Found, config: Config, overwrite: bool, call: str) -> bool:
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
    models = {key: [own.design(model) for own in designs] for key, model in config.models.items()}
    for key, model in config.models.items():
        require_regressors(key, model, models[key], notes)
    subject = Subject(
        images,  # type: ignore[arg-type]
        models,
        [run.confounds for run in runs] if settings.nuisance_columns else None,
        config.mask or _brain(runs, images[0], notes),
        atlas=config.atlas if config.score_regions else None,
    )
    analysis = FirstLevel(subject, config.out / name, settings, ignore_labels=True)
    analysis.notes[:0], analysis.names_are_checked = notes, True
    try:
        return bring_up_to_date(analysis, overwrite)
    except FileExistsError:
        if changes := _changes(analysis):
            raise FileExistsError(
                f"the results in {analysis.folder.path} were made with other {', '.join(changes)}; "
                "pass --overwrite to replace them"
            ) from None
        raise
