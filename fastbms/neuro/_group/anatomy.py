"""An image to draw results on."""

from contextlib import suppress
from pathlib import Path

import nibabel as nib

from .._outputs.records import read_record
from .._outputs.selection import Grid
from .._readers.images import Image
from .._readers.masks import resampled

_MNI_CODE = 4


def _first_scan(evidence: Image) -> Image | None:
    """Of the run from which this map was computed, if that is still there."""
    record = read_record(Path(str(evidence.path)).parent, "cvlme") if evidence.path else {}
    with suppress(OSError, ValueError, TypeError, LookupError):
        run = Image(record["inputs"]["bold"][0]["path"], "a run")
        run.require_grid_of(evidence)
        scan = next(run.each_volume()).reshape(run.grid, order="F")
        return Image(nib.Nifti1Image(scan, run.source.affine), "the first scan")
    return None


def default_anatomy(evidence: Image) -> Image | None:
    """The MNI template if the header claims that space, and otherwise a scan."""
    header = evidence.source.header
    if isinstance(header, nib.Nifti1Header) and header["sform_code"] == _MNI_CODE:
        with suppress(ImportError):
            from nilearn.datasets import load_mni152_template  # it comes with nilearn

            return Image(load_mni152_template(), "the MNI152 template")
    return _first_scan(evidence) if evidence.is_volume else None


def checked_anatomy(given: Image | None, grid: Grid, notes: list[str]) -> Image | None:
    if given and not resampled(given.volume(), given, grid.like)[grid.voxels].any():
        notes.append(f"{given.called('the anatomy')} is empty where the maps lie")
    return given
