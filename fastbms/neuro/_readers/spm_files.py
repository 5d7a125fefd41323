"""The scans and the mask of an SPM model, in a study that may have moved."""

import ntpath
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PureWindowsPath

import nibabel as nib
import numpy as np

from ..._arrays.checks import Array
from ..._options import advice
from ..._paths import require_fetched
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
                # The two files of a pair may be links into different folders, as in git-annex.
                return path.parent.resolve() / path.name
            require_fetched(path)
    searched = f" nor directly in {root}" if root else ""
    raise FileNotFoundError(
        f"{model.path} uses {stored}, which is not there, nor in the same place relative to "
        f"it{searched}"
        + advice("; name the folder that holds it with {scans_folder}, or for a mask pass {mask}")
    )


def _has_mean(image: Image, volume: int, mean: float) -> bool:
    """SPM keeps each scan's mean over the voxels that exceed an eighth of the plain mean."""
    values = Series([Scan(image, volume, image.slope, image.intercept)]).volume()
    values = values[np.isfinite(values)]
    bright = values[values > values.mean() / 8] if len(values) else values
    return bool(len(bright) and np.isclose(bright.mean(), mean, rtol=1e-4))


def _scan(image: Image, row: int, model: Model, resaved: set[Image]) -> Scan:
    """SPM's scaling is for the numbers that were stored then, so it fits no file saved anew."""
    volume, stored = int(model.volumes[row]), model.scaling[row]
    other = f"{image.name} is not the image that {model.path} was specified with"
    if image.grid != model.grid or volume >= image.volumes:
        raise ValueError(f"{other}: its size differs")
    code = nib.nifti1.data_type_codes.code.get(image.dtype.newbyteorder("="))
    now = stored
    if model.gains is not None:
        now = model.gains[row] * np.array([image.slope, image.intercept])
    if code == model.data_type and np.allclose(now, stored, 1e-5, 0):
        return Scan(image, volume, *stored)
    if model.gains is None or not (image in resaved or _has_mean(image, volume, model.means[row])):
        raise ValueError(f"{other}: its scaling or data type differs")
    resaved.add(image)
    return Scan(image, volume, *now)


def open_sessions(model: Model, root: Path | None, notes: list[str]) -> list[Series]:
    image_of = cache(lambda stored: Image(locate(stored, model, root), stored))
    resaved: set[Image] = set()
    scans = [_scan(image_of(stored), row, model, resaved) for row, stored in enumerate(model.files)]
    for row in (row for session in model.sessions for row in session.rows[[0, -1]]):
        if not _has_mean(scans[row].image, scans[row].at, model.means[row]):
            notes.append(
                f"{scans[row].image.name} has another mean than {model.path} recorded for it: is "
                "it the image that SPM was given?"
            )
    return [Series([scans[row] for row in session.rows]) for session in model.sessions]


def _estimated_mask(model: Model, like: Image) -> Array | None:
    name = PureWindowsPath(model.mask or "").name
    for path in (model.path.with_name(name + end) for end in ("", ".gz") if name):
        require_fetched(path)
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
