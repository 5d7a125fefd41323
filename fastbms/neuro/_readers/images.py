"""Read images a few volumes at a time, and make maps on their grid."""

import math
import os
import sys
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import ImageFileError
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError, SpatialImage
from nibabel.wrapstruct import WrapStructError

from ..._arrays.checks import Array

_CHUNK_BYTES = 1 << 21
_AFFINE_TOLERANCE = 1e-3
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
_READ_ERRORS = OSError, EOFError, zlib.error, ImageFileError, HeaderDataError, WrapStructError


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        raise FileNotFoundError(f"{name}: no such file ({error.filename or name})") from None
    except _READ_ERRORS as error:
        raise ValueError(
            f"{name} cannot be read; is it truncated, or not an image? ({error})"
        ) from None


def file_threads() -> ThreadPoolExecutor:
    """Threads for zlib, within Numba's count; found without importing Numba just to ask."""
    count = int(os.environ.get("NUMBA_NUM_THREADS") or os.cpu_count() or 1)
    if "numba" in sys.modules:
        import numba

        count = numba.get_num_threads()
    return ThreadPoolExecutor(min(4, count))


def _inflated(file: Any) -> Iterator[bytes]:
    """A gzip file's contents, in pieces large enough that zlib seldom needs the GIL.

    The gzip module takes it every 8 kB, which stalls while another thread runs Python.
    """
    stream, started = zlib.decompressobj(31), False
    while packed := file.read(_CHUNK_BYTES):
        while packed if started else (packed := packed.lstrip(b"\0")):
            yield stream.decompress(packed, 2 * _CHUNK_BYTES)
            packed, started = (
                stream.unused_data if stream.eof else stream.unconsumed_tail,
                not stream.eof,
            )
            if stream.eof:  # another member may follow
                stream = zlib.decompressobj(31)
    if started:
        raise EOFError("its compressed data end early")


def _blocks(path: str, offset: int, size: int) -> Iterator[bytes]:
    """A file's contents from ``offset`` on, ``size`` bytes at a time, then the rest."""
    gzipped, held = path.lower().endswith((".gz", ".mgz")), b""
    with open(path, "rb") if gzipped else ImageOpener(path) as file:
        for piece in _inflated(file) if gzipped else iter(lambda: file.read(size), b""):
            held, offset = held + piece[offset:], max(0, offset - len(piece))
            while len(held) >= size:
                yield held[:size]
                held = held[size:]
    yield held


class Image:
    """An image on disk or in memory. Voxels are numbered in the file's own order.

    ``label`` is what errors call an image that has no file.
    """

    def __init__(self, given: Any, label: str) -> None:
        on_disk = isinstance(given, str | os.PathLike)
        self.name = os.fspath(given) if on_disk else label
        with _naming(self.name):
            image: Any = nib.load(given) if on_disk else given
        if not isinstance(image, SpatialImage) or image.affine is None:
            raise TypeError(
                f"{self.name} must be a volume image or its path; got {type(image).__name__}"
            )
        self.source: Any = image
        shape = (*image.shape, 1, 1)
        self.grid, self.volumes = shape[:3], math.prod(shape[3:])
        if min(shape) < 1 or self.volumes != max(shape[3:]):
            raise ValueError(f"{self.name} must have 3 or 4 dimensions; got shape {image.shape}")
        proxy: Any = image.dataobj
        self._streamed = on_disk and type(proxy) is ArrayProxy and proxy.order == "F"
        self._array = None if self._streamed else np.asanyarray(proxy)
        self.dtype = np.dtype(proxy.dtype if self._array is None else self._array.dtype)
        if self.dtype.kind not in "fiub":
            raise ValueError(f"{self.name} must hold real numbers; got {self.dtype}")
        self.slope, self.intercept = (
            (float(proxy.slope), float(proxy.inter)) if self._streamed else (1.0, 0.0)
        )

    @property
    def files(self) -> list[str]:
        """The files that hold it, if it is read from disk."""
        names = [holder.filename for holder in self.source.file_map.values()]
        return [name for name in names if self._streamed and name and os.path.exists(name)]

    def require_grid_of(self, other: "Image") -> None:
        if self.grid != other.grid:
            raise ValueError(
                f"{self.name} has the grid {self.grid}, but {other.name} has {other.grid}"
            )
        gap = np.abs(self.source.affine - other.source.affine).max()
        if not gap <= _AFFINE_TOLERANCE:
            raise ValueError(
                f"{self.name} has another affine than {other.name} (they differ by up to "
                f"{gap:.3g}); resample them to one grid"
            )

    def chunks(self) -> Iterator[Array]:
        """Unscaled ``(volumes, voxels)`` blocks, in order."""
        voxels = math.prod(self.grid)
        step = max(1, _CHUNK_BYTES // (voxels * self.dtype.itemsize))
        if self._array is not None:
            series = self._array.reshape(*self.grid, self.volumes)
            for start in range(0, self.volumes, step):
                yield series[..., start : start + step].T.reshape(-1, voxels)
            return
        volume_bytes, done = voxels * self.dtype.itemsize, 0
        with _naming(self.name):
            for raw in _blocks(
                self.source.dataobj.file_like, self.source.dataobj.offset, step * volume_bytes
            ):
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
        (values,) = self.chunks()
        return values[0].astype(np.float64) * self.slope + self.intercept

    def repetition_time(self) -> float:
        header = self.source.header
        step = float((*header.get_zooms(), 0, 0, 0)[3])
        unit = header.get_xyzt_units()[1] if hasattr(header, "get_xyzt_units") else "unknown"
        seconds = step * _SECONDS.get(unit, 1.0)
        # A step of 1 without a unit is what writers leave when nobody set one.
        if not 0.02 <= seconds <= 30 or (unit not in _SECONDS and step == 1):
            raise ValueError(f"{self.name} states no usable repetition time; give it with --tr")
        return float(f"{seconds:.6g}")

    def map_of(self, values: Array, voxels: Array, outside: float) -> Any:
        """A NIfTI image with this geometry, and ``values`` in the given voxels."""
        flat = np.full(math.prod(self.grid), outside, values.dtype)
        flat[voxels] = values
        header = self.source.header
        kind = nib.Nifti2Image if isinstance(header, nib.Nifti2Header) else nib.Nifti1Image
        image = kind(flat.reshape(self.grid, order="F"), self.source.affine)
        if isinstance(header, nib.Nifti1Header):
            image.header.set_xyzt_units(header.get_xyzt_units()[0])
            if np.allclose(header.get_best_affine(), self.source.affine):
                image.set_qform(*header.get_qform(coded=True), update_affine=False)
                image.set_sform(*header.get_sform(coded=True))
        return image

    def map_writer(
        self, values: Array, voxels: Array, outside: float = np.nan
    ) -> Callable[[Path], Any]:
        return lambda path: self.map_of(values, voxels, outside).to_filename(path)


def mask_voxels(mask: Image, like: Image) -> Array:
    mask.require_grid_of(like)
    voxels = np.flatnonzero(np.nan_to_num(mask.volume()))
    if not len(voxels):
        raise ValueError(f"the mask {mask.name} is empty")
    return voxels
