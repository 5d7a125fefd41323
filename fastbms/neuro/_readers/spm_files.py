"""The scans and the mask of an SPM model, in a study that may have moved."""

import ntpath
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PureWindowsPath

import nibabel as nib
import numpy as np

from ..._arrays.checks import Array
from .images import Image
from .masks import resampled
from .series import Scan, Series
from .spm import Model


def _places(stored: str, model: Model, root: Path | None) -> Iterator[Path]:
    """Where a file may be, likeliest first. Windows's rules parse the paths of any system."""
    folder, parts = model.path.parent, PureWindowsPath(stored).parts
    if not PureWindowsPath(stored).root:
        yield folder.joinpath(*parts)
    ends = [parts[start:] for start in range(bool(PureWindowsPath(stored).anchor), len(parts))]
    yield from (root.joinpath(*end) for end in ends if root)
    yield Path(stored)
    if model.home and PureWindowsPath(stored).drive == PureWindowsPath(model.home).drive:
        yield folder.joinpath(*PureWindowsPath(ntpath.relpath(stored, model.home)).parts)
    else:  # a model that was never estimated does not say where it lay
        yield from (base.joinpath(*end) for end in ends for base in (folder, *folder.parents))


def locate(stored: str, model: Model, root: Path | None) -> Path:
    for place in _places(stored, model, root):
        for path in place, place.with_name(f"{place.name}.gz"):
            if path.is_file():
                return path.resolve()
    raise FileNotFoundError(
        f"{model.path} uses {stored}, which is neither there nor in the same place relative to "
        "it; name the folder that holds it with --scans-folder"
    )


def _require_as_specified(image: Image, model: Model, volume: int) -> None:
    code = nib.nifti1.data_type_codes.code.get(image.dtype.newbyteorder("="))
    # SPM's scaling is that of the stored numbers, so it does not fit a converted file.
    if image.grid != model.grid or code != model.data_type or volume >= image.volumes:
        raise ValueError(
            f"{image.name} is not the image that {model.path} was specified with: its size or "
            "data type differs"
        )


def _note_other_image(scan: Scan, mean: float, model: Model, notes: list[str]) -> None:
    """SPM keeps each scan's mean over the voxels that exceed an eighth of the plain mean."""
    image = scan.image
    values = Series([Scan(image, scan.at, image.slope, image.intercept)]).volume()
    values = values[np.isfinite(values)]
    bright = values[values > values.mean() / 8] if len(values) else values
    if len(bright) and not np.isclose(bright.mean(), mean, rtol=1e-4):
        notes.append(
            f"{image.name} has another mean than {model.path} recorded for it: is it the image "
            "that SPM was given?"
        )


def open_sessions(model: Model, root: Path | None, notes: list[str]) -> list[Series]:
    image_of = cache(lambda stored: Image(locate(stored, model, root), stored))
    scans = []
    for stored, volume, scaling in zip(model.files, model.volumes, model.scaling, strict=True):
        _require_as_specified(image_of(stored), model, volume)
        scans.append(Scan(image_of(stored), int(volume), *scaling))
    for first in (session.rows[0] for session in model.sessions):
        _note_other_image(scans[first], model.means[first], model, notes)
    return [Series([scans[row] for row in session.rows]) for session in model.sessions]


def _estimated_mask(model: Model, like: Image) -> Array | None:
    name = PureWindowsPath(model.mask or "").name
    for path in (model.path.with_name(name + end) for end in ("", ".gz") if name):
        if path.is_file():
            (mask := Image(path, name)).require_grid_of(like)
            return mask.volume() > 0
    return None


def common_mask(models: list[Model], runs: list[Series], root: Path | None) -> Array:
    """For each voxel, whether SPM analysed it in all models, or would."""
    inside, others = np.ones(np.prod(runs[0].grid), bool), []
    for model in models:
        if (estimated := _estimated_mask(model, runs[0])) is not None:
            inside &= estimated
            continue
        others.append(model)
        for stored in model.explicit_masks:
            mask = Image(locate(stored, model, root), stored)
            inside &= resampled(np.nan_to_num(mask.volume()), mask, runs[0]) > 0
    if others:
        thresholds = np.max([model.thresholds for model in others], axis=0)
        without_zeros = any(model.zero_is_missing for model in others) and runs[0].dtype.kind != "f"
        volumes = (values for run in runs for values in run.each_volume())
        for values, least in zip(volumes, thresholds, strict=True):
            inside &= values > least
            if without_zeros:
                inside &= values != 0
    return inside
