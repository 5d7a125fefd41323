"""Open images as the NIfTI standard says, where nibabel is stricter than it."""

import gzip
import io
from contextlib import suppress

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import FileBasedImage, ImageFileError
from nibabel.spatialimages import SpatialHeader

from .streams import inflated

_SPACE_BITS, _TIME_BITS = 0x07, 0x38
_SECONDS_BY_CODE = {8: 1.0, 16: 1e-3, 24: 1e-6}
_LARGEST_SPACE_CODE = 3
_QUATERNION = "quatern_b", "quatern_c", "quatern_d"
_HEADER_BYTES = 1 << 16
SHORTEST_TR, LONGEST_TR = 0.02, 30.0


def normalise_quaternion(header: nib.Nifti1Header) -> None:
    """Rounding may leave it longer than 1, which the standard reads as a half turn."""
    parts = np.array([header[name] for name in _QUATERNION], np.float64)
    if (length := np.linalg.norm(parts)) > 1:
        for name, part in zip(_QUATERNION, parts / length, strict=True):
            header[name] = part


def _load_leniently(path: str) -> FileBasedImage | None:
    """A single-file NIfTI image with a long quaternion, or bytes after its gzip stream."""
    with open(path, "rb") as file:
        start = (
            next(inflated(file), b"") if path.lower().endswith(".gz") else file.read(_HEADER_BYTES)
        )
    for kind in nib.Nifti1Image, nib.Nifti2Image:
        if kind.header_class.may_contain_header(start[:_HEADER_BYTES]):
            header = kind.header_class.from_fileobj(io.BytesIO(start))
            normalise_quaternion(header)
            if header["magic"].item() == header.single_magic:
                data, files = ArrayProxy(path, header), kind.make_file_map({"image": path})
                return kind(data, header.get_best_affine(), header, file_map=files)
    return None


def load(path: str) -> FileBasedImage:
    try:
        return nib.load(path)
    except (ValueError, ImageFileError, gzip.BadGzipFile):
        with suppress(Exception):  # the first error is the one to report
            if image := _load_leniently(path):
                return image
        raise


def space_unit(header: nib.Nifti1Header) -> int:
    code = int(header["xyzt_units"]) & _SPACE_BITS
    return code if code <= _LARGEST_SPACE_CODE else 0


def stated_repetition_time(header: SpatialHeader) -> float | None:
    """In seconds; None if the header gives none that could be one."""
    step = float((*header.get_zooms(), 0, 0, 0)[3])
    unit = int(header["xyzt_units"]) & _TIME_BITS if isinstance(header, nib.Nifti1Header) else 0
    if unit:  # Hz, ppm and rad/s are no times
        seconds = step * _SECONDS_BY_CODE.get(unit, np.nan)
    elif isinstance(header, nib.freesurfer.mghformat.MGHHeader) and step > LONGEST_TR:
        seconds = step / 1000
    else:  # a step of 1 without a unit is what writers leave when nobody set one
        seconds = np.nan if step == 1 else step
    return float(f"{seconds:.6g}") if SHORTEST_TR <= seconds <= LONGEST_TR else None
