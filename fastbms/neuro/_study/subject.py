"""One subject of a study, from its files to its maps."""

from pathlib import Path

import numpy as np
from nibabel.spatialimages import SpatialImage

from ..._tables.text import decoded
from .._analyses.cohort import bring_up_to_date
from .._analyses.first_level import FirstLevel
from .._analyses.settings import Settings
from .._analyses.subject import Subject
from .._outputs.maps import map_of
from .._readers.formats import open_image
from .._readers.images import Image
from .._readers.masks import mask_voxels
from .._readers.regressors import matches
from .config import DUMMIES, Config
from .dataset import Found, Run
from .designs import RunDesigns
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
    return [f"{name} was not preprocessed, and is left out" for name in found.missing]


def _brain(runs: list[Run], like: Image, notes: list[str]) -> SpatialImage | None:
    """The voxels in the masks of all runs."""
    masks = [
        mask_voxels(Image(run.mask, "a mask"), like, None, False, notes) for run in runs if run.mask
    ]
    if not masks:
        return None
    inside = np.flatnonzero(np.bincount(np.concatenate(masks)) == len(masks))
    return map_of(like, np.ones(len(inside), np.uint8), inside, 0)


def _settings(runs: list[Run], times: set[float], config: Config) -> Settings:
    """Most subjects have no dummy scans, and then no such column."""
    settings = config.first_level
    names = [name for run in runs if run.confounds for name in confound_names(run.confounds)]
    flags = settings.drop_flagged or []
    flags = [own for own in flags if own != DUMMIES or any(matches(name, [own]) for name in names)]
    return settings._replace(
        tr=times.pop() if len(times) == 1 else None,
        drop_flagged=flags or None,
        nuisance_columns=settings.nuisance_columns or flags or None,
    )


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
    subject = Subject(
        images,  # type: ignore[arg-type]
        {key: [own.design(model) for own in designs] for key, model in config.models.items()},
        [run.confounds for run in runs] if settings.nuisance_columns else None,
        config.mask or _brain(runs, images[0], notes),
        atlas=config.atlas if config.score_regions else None,
    )
    analysis = FirstLevel(subject, config.out / name, settings, ignore_labels=True)
    analysis.notes[:0] = notes
    return bring_up_to_date(analysis, overwrite)
