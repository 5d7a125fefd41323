"""Which voxels a mask image selects."""

from typing import Protocol

import numpy as np

from ..._arrays.checks import Array
from ..._options import advice
from .images import Image

# Interpolation leaves values of this size, beside the largest, where there were zeros.
_RESIDUE = 1e-6


def resampled(values: Array, mask: Image, like: Image) -> Array:
    """The value of the nearest voxel of the mask, for each voxel of ``like``."""
    from scipy import ndimage

    to_mask = np.linalg.solve(mask.source.affine, like.source.affine)
    volume = values.reshape(mask.grid, order="F")
    options = {"output_shape": like.grid, "order": 0, "mode": "grid-constant"}
    return ndimage.affine_transform(volume, to_mask, **options).ravel(order="F")


class Masking(Protocol):
    """An analysis's settings."""

    @property
    def mask_threshold(self) -> float | None: ...
    @property
    def resample_mask(self) -> bool: ...


def require_mask(mask: object, options: Masking) -> None:
    if mask is None and (options.mask_threshold is not None or options.resample_mask):
        names = advice("{mask_threshold}") + advice(" and {resample_mask}")
        raise ValueError(names + " need a mask")


def mask_voxels(
    mask: Image, like: Image, notes: list[str], options: Masking | None = None
) -> Array:
    """The numbers, in the grid of ``like``, of the voxels inside."""
    mask = mask.at_places_of(like)
    difference = mask.grid_difference(like)
    if difference and not (mask.is_volume and like.is_volume):
        raise ValueError(difference)
    if difference and not (options and options.resample_mask):
        raise ValueError(
            difference + advice("; pass {resample_mask=True} to bring the mask onto that grid")
        )
    values = np.nan_to_num(mask.volume(), posinf=1.0, neginf=-1.0)
    if difference:
        values = resampled(values, mask, like)
    sizes = np.abs(values)
    if options and options.mask_threshold is not None:
        inside = values > options.mask_threshold
    else:
        inside = sizes > _RESIDUE * min(1.0, sizes.max())
        if residue := np.count_nonzero(sizes) - np.count_nonzero(inside):
            notes.append(f"{mask.name}: {residue} voxels within rounding of 0 count as outside")
        kept = sizes[inside]
        graded = len(kept) and kept.min() < 0.99 * kept.max()
        # Whole numbers are an atlas's labels, unless they end where percentages or bytes do.
        if graded and (np.abs(kept - np.round(kept)).max() > 0.01 or kept.max() in (100, 255)):
            notes.append(
                f"{mask.name} is graded, like a probability map, and all {len(kept)} voxels that "
                "are not 0 count as inside" + advice("; see {mask_threshold}")
            )
    if not inside.any():
        place = " where the images lie" if difference else ""
        raise ValueError(f"{mask.called('the mask')} is empty{place}")
    return np.flatnonzero(inside)
