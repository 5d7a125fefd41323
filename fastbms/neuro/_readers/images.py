"""The one way in for every image: a path, or an object from nibabel."""

import copy
import math
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TypeAlias

import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError, SpatialImage
from nibabel.wrapstruct import WrapStructError

from ..._arrays.checks import Array
from ..._paths import PathLike, absolute, require_fetched
from .headers import load, stated_repetition_time
from .streams import CHUNK_BYTES, INFLATE_ERROR, blocks, most_bytes

ImageLike: TypeAlias = PathLike | SpatialImage

_AFFINE_TOLERANCE = 1e-3
_READ_ERRORS = (OSError, EOFError, ValueError, zlib.error, INFLATE_ERROR)
_FORMAT_ERRORS = (ImageFileError, HeaderDataError, WrapStructError)


@contextmanager
def naming(name: str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        require_fetched(error.filename or name)
        other = error.filename and os.path.basename(error.filename) != os.path.basename(name)
        raise FileNotFoundError(
            f"{name}: no such file{f' ({error.filename})' if other else ''}"
        ) from None
    except (*_READ_ERRORS, *_FORMAT_ERRORS) as error:
        require_fetched(name)
        raise ValueError(
            f"{name} cannot be read; is it truncated, or not an image? ({error})"
        ) from None


def _data_file(image: object) -> str | None:
    """The file from which an image object would read its data."""
    file = getattr(getattr(image, "dataobj", None), "file_like", None)
    return os.fspath(file) if isinstance(file, str | os.PathLike) else None


def anchored(image: SpatialImage) -> SpatialImage:
    """The same image, which reads the same file in any working folder."""
    if (file := _data_file(image)) is None:
        return image
    proxy = copy.copy(image.dataobj)
    proxy.file_like = absolute(file)  # type: ignore[attr-defined]
    return type(image)(proxy, image.affine, image.header)


def _plain_proxy(image: SpatialImage) -> ArrayProxy | None:
    """The description of data that lie in a file volume by volume, if they do."""
    proxy = image.dataobj
    plain = type(proxy) is ArrayProxy and proxy.order == "F" and _data_file(image)
    return proxy if plain and isinstance(proxy, ArrayProxy) else None


def _as_saved(image: SpatialImage) -> SpatialImage | None:
    """The image in the file behind an object, unless their data or places differ."""
    if proxy := _plain_proxy(image):
        with suppress(*_READ_ERRORS, *_FORMAT_ERRORS):
            saved = load(absolute(proxy.file_like))
            if isinstance(saved, SpatialImage) and (other := _plain_proxy(saved)):
                fields = "shape", "dtype", "offset", "slope", "inter"
                same = all(getattr(proxy, name) == getattr(other, name) for name in fields)
                return saved if same and np.array_equal(saved.affine, image.affine) else None
    return None


class Image:
    """An image on disk or in memory. Voxels are numbered in the file's own order.

    ``label`` is what errors call an image that has no file. ``files`` hold it, if it is
    read from disk; ``whole`` reads an object into memory instead.
    """

    suffix = ".nii.gz"  # that of maps on its grid
    vertices: Array | None = None  # of a surface file that lists them

    def __init__(self, given: ImageLike, label: str, *, whole: bool = False) -> None:
        on_disk = isinstance(given, str | os.PathLike)
        self.name = os.fspath(given) if isinstance(given, str | os.PathLike) else label
        with naming(self.name):
            image = load(absolute(self.name)) if on_disk else given
        if not isinstance(image, SpatialImage) or image.affine is None:
            raise TypeError(
                f"{self.name} must be a volume image or its path; got {type(image).__name__}"
            )
        saved = image if on_disk else None if whole else _as_saved(image)
        if saved and not on_disk:
            self.name = _data_file(image) or label
        self.source, self._proxy = image, _plain_proxy(saved) if saved else None
        shape = (*map(int, image.shape), 1, 1)
        self.grid, self.volumes = shape[:3], math.prod(shape[3:])
        if min(shape) < 1 or self.volumes != max(shape[3:]):
            raise ValueError(f"{self.name} must have 3 or 4 dimensions; got shape {image.shape}")
        self.stated_tr = stated_repetition_time(image.header)
        saved_tr = stated_repetition_time(saved.header) if saved else self.stated_tr
        self.tr_was_set = self.stated_tr != saved_tr
        self.files: list[str] = []
        self.slope, self.intercept = 1.0, 0.0
        with naming(self.name):
            if saved and self._proxy:
                self._require_room(self._proxy)
                self.dtype = np.dtype(self._proxy.dtype)
                self.slope, self.intercept = float(self._proxy.slope), float(self._proxy.inter)
                names = [holder.filename for holder in saved.file_map.values()]
                self.files = [name for name in names if name and os.path.exists(name)]
            else:
                self._array = np.asanyarray(image.dataobj)
                self.dtype = self._array.dtype
        if self.dtype.kind not in "fiub":
            raise ValueError(f"{self.name} must hold real numbers; got {self.dtype}")

    @property
    def path(self) -> str | None:
        return self.files[0] if self.files else None

    @property
    def is_volume(self) -> bool:
        return self.suffix == Image.suffix

    def scaling(self) -> Array:
        """Each volume's slope and intercept."""
        return np.tile([self.slope, self.intercept], (self.volumes, 1))

    def _require_room(self, proxy: ArrayProxy) -> None:
        """Before any memory is set aside on the header's word."""
        claimed = math.prod(self.grid) * self.volumes * proxy.dtype.itemsize
        if proxy.offset + claimed > most_bytes(proxy.file_like):
            raise EOFError(
                f"its header claims the shape {self.source.shape}, which is {claimed:,} bytes, "
                "but the file is too small for that"
            )

    def at_places_of(self, like: "Image") -> "Image":
        """A mask or an atlas for ``like``. Only a surface's values can be picked by number."""
        return self

    def called(self, role: str) -> str:
        """Its role and its file. An object without a file has only its role for a name."""
        return role if self.name == role else f"{role} {self.name}"

    def grid_difference(self, other: "Image") -> str | None:
        if self.suffix != other.suffix:
            return f"{self.name} is of another format than {other.name}"
        if self.grid != other.grid:
            return f"{self.name} has the grid {self.grid}, but {other.name} has {other.grid}"
        gap = np.abs(self.source.affine - other.source.affine).max()
        if gap <= _AFFINE_TOLERANCE:
            return None
        return f"{self.name} has another affine than {other.name} (they differ by up to {gap:.3g})"

    def require_grid_of(self, other: "Image") -> None:
        if difference := self.grid_difference(other):
            remedy = "; resample them to one grid" if self.is_volume and other.is_volume else ""
            raise ValueError(difference + remedy)

    def chunks(self) -> Iterator[Array]:
        """Unscaled ``(volumes, voxels)`` blocks, in order."""
        voxels = math.prod(self.grid)
        step = max(1, CHUNK_BYTES // (voxels * self.dtype.itemsize))
        if self._proxy is None:
            series = self._array.reshape(*self.grid, self.volumes)
            for start in range(0, self.volumes, step):
                yield series[..., start : start + step].T.reshape(-1, voxels)
            return
        volume_bytes, done = voxels * self.dtype.itemsize, 0
        with naming(self.name):
            for raw in blocks(self._proxy.file_like, self._proxy.offset, step * volume_bytes):
                count = min(len(raw) // volume_bytes, self.volumes - done)
                if count:
                    yield np.frombuffer(raw, self.dtype, count * voxels).reshape(count, voxels)
                done += count
            if done < self.volumes:
                raise EOFError(f"it ends within volume {done + 1} of {self.volumes}")

    def volume(self) -> Array:
        """The values of a 3-D image, flat."""
        if self.volumes != 1:
            raise ValueError(f"{self.name} must be one 3-D volume; it has {self.volumes}")
        (values,) = self.each_volume()
        return values

    def each_volume(self) -> Iterator[Array]:
        """The scaled values of each volume, flat."""
        volumes = (volume for chunk in self.chunks() for volume in chunk)
        for values, (slope, intercept) in zip(volumes, self.scaling(), strict=True):
            yield values.astype(np.float64) * slope + intercept
