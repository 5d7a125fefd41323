"""Volume images from a path or from nibabel, and runs whose scans lie in several files.

Opening an `Image` reads its header alone. Its data come in blocks, from `Image.chunks`.
"""

import copy
import gzip
import io
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import groupby, pairwise
from typing import BinaryIO, NamedTuple, TypeAlias, cast

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import FileBasedImage, ImageFileError
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError, SpatialHeader, SpatialImage
from nibabel.wrapstruct import WrapStructError

from ..._arrays.checks import Array
from ..._cores import free_threads, numba_threads
from ..._notes import note
from ..._paths import PathLike, absolute, require_fetched
from .._names import natural_order

try:
    from isal import isal_zlib as zlib  # about twice as fast, where it has a wheel
except ImportError:
    import zlib

from zlib import error as StandardZlibError

ImageLike: TypeAlias = PathLike | SpatialImage

CHUNK_BYTES = 1 << 21
# Each holds a few chunks of a run.
_MOST_READERS = 4
_GZIP_MARK = b"\x1f\x8b"
_GZIP_WINDOW = 31
# No stream of deflate unpacks to more than this many times its size.
_BEST_DEFLATION = 1032
_READ_ERRORS = (OSError, EOFError, ValueError, zlib.error, StandardZlibError)
_FORMAT_ERRORS = (ImageFileError, HeaderDataError, WrapStructError)

_HEADER_BYTES = 1 << 16
_QUATERNION = "quatern_b", "quatern_c", "quatern_d"
# NIfTI packs the codes of two units into its field xyzt_units.
_SPACE_BITS, _TIME_BITS = 0x07, 0x38
_LARGEST_SPACE_CODE = 3
_SECONDS_BY_CODE = {8: 1.0, 16: 1e-3, 24: 1e-6}
SHORTEST_TR, LONGEST_TR = 0.02, 30.0
_AFFINE_TOLERANCE = 1e-3


def file_threads(most: int = _MOST_READERS) -> ThreadPoolExecutor:
    """A pool for zlib, with no more threads than a kernel gets."""
    return ThreadPoolExecutor(min(most, free_threads(numba_threads())))


def _is_gzipped(path: str) -> bool:
    return path.lower().endswith((".gz", ".mgz"))


def _inflated(file: BinaryIO) -> Iterator[bytes]:
    """A gzip file's contents, in pieces large enough that zlib seldom needs the GIL.

    The gzip module takes it every 8 kB, which stalls while another thread runs Python.
    Like gzip itself, this ignores what follows the last member.
    """
    packed = file.read(CHUNK_BYTES)
    while packed.startswith(_GZIP_MARK):
        stream = zlib.decompressobj(_GZIP_WINDOW)
        while not stream.eof:
            packed = packed or file.read(CHUNK_BYTES)
            piece = stream.decompress(packed, 2 * CHUNK_BYTES)
            if not (packed or piece or stream.eof):
                raise EOFError("its compressed data end early")
            yield piece
            packed = stream.unconsumed_tail
        packed = stream.unused_data.lstrip(b"\0")
        while len(packed) < len(_GZIP_MARK) and (more := file.read(CHUNK_BYTES)):
            packed = (packed + more).lstrip(b"\0")


def deflated(contents: bytes) -> bytes:
    """The bytes of a gzip file with these contents. Speed counts for more than size."""
    stream = zlib.compressobj(1, zlib.DEFLATED, _GZIP_WINDOW)
    return stream.compress(contents) + stream.flush()


def _file_blocks(path: str, offset: int, size: int) -> Iterator[bytes | memoryview]:
    """A file's contents from ``offset`` on, ``size`` bytes at a time, then the rest."""
    gzipped = _is_gzipped(path)
    begun: list[memoryview] = []  # only a block that spans several pieces is copied
    lacking = size
    with cast(BinaryIO, open(path, "rb") if gzipped else ImageOpener(path)) as file:
        for piece in _inflated(file) if gzipped else iter(lambda: file.read(CHUNK_BYTES), b""):
            rest = memoryview(piece)[offset:]
            offset = max(0, offset - len(piece))
            while len(rest) >= lacking:
                yield b"".join([*begun, rest[:lacking]]) if begun else rest[:lacking]
                rest = rest[lacking:]
                begun = []
                lacking = size
            if rest:
                begun.append(rest)
                lacking -= len(rest)
    yield b"".join(begun)


def _normalise_quaternion(header: nib.Nifti1Header) -> None:
    """Shorten a quaternion that rounding left above 1, which the standard reads as a half turn."""
    parts = np.array([header[name] for name in _QUATERNION], np.float64)
    if (length := np.linalg.norm(parts)) > 1:
        for name, part in zip(_QUATERNION, parts / length, strict=True):
            header[name] = part


def _load_leniently(path: str) -> FileBasedImage | None:
    """Load a single-file NIfTI image with a long quaternion, or bytes after its gzip stream."""
    with open(path, "rb") as file:
        gzipped = path.lower().endswith(".gz")
        start = next(_inflated(file), b"") if gzipped else file.read(_HEADER_BYTES)
    for kind in nib.Nifti1Image, nib.Nifti2Image:
        if kind.header_class.may_contain_header(start[:_HEADER_BYTES]):
            header = kind.header_class.from_fileobj(io.BytesIO(start))
            _normalise_quaternion(header)
            if header["magic"].item() == header.single_magic:
                files = kind.make_file_map({"image": path})
                return kind(
                    ArrayProxy(path, header), header.get_best_affine(), header, file_map=files
                )
    return None


def _load(path: str) -> FileBasedImage:
    try:
        return nib.load(path)
    except (ValueError, ImageFileError, gzip.BadGzipFile):
        with suppress(Exception):  # the first error is the one to report
            if image := _load_leniently(path):
                return image
        raise


def is_plausible_tr(seconds: float) -> bool:
    return SHORTEST_TR <= seconds <= LONGEST_TR


def _header_tr(header: SpatialHeader) -> float | None:
    """The repetition time in seconds, or None if the header has no plausible one."""
    step = float((*header.get_zooms(), 0, 0, 0)[3])
    unit = int(header["xyzt_units"]) & _TIME_BITS if isinstance(header, nib.Nifti1Header) else 0
    if unit:  # Hz, ppm and rad/s are no times
        seconds = step * _SECONDS_BY_CODE.get(unit, np.nan)
    elif isinstance(header, nib.freesurfer.mghformat.MGHHeader) and step > LONGEST_TR:
        seconds = step / 1000
    else:  # a step of 1 without a unit is what writers leave when nobody set one
        seconds = np.nan if step == 1 else step
    return float(f"{seconds:.6g}") if is_plausible_tr(seconds) else None


def name_of(given: object, label: str) -> str:
    """What messages call an input: its path, or ``label`` if it is an object."""
    return os.fspath(given) if isinstance(given, str | os.PathLike) else label


@contextmanager
def reading_errors(name: str) -> Iterator[None]:
    """Turn the libraries' errors at reading an image into ones that name it and its cause."""
    try:
        yield
    except FileNotFoundError as error:
        require_fetched(error.filename or name)
        is_other = error.filename and os.path.basename(error.filename) != os.path.basename(name)
        which = f" ({error.filename})" if is_other else ""
        raise FileNotFoundError(f"{name}: no such file{which}") from None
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
    return proxy if type(proxy) is ArrayProxy and proxy.order == "F" and _data_file(image) else None


def _as_saved(image: SpatialImage) -> SpatialImage | None:
    """The image in the file behind an object, unless their data or places differ."""
    if proxy := _plain_proxy(image):
        with suppress(*_READ_ERRORS, *_FORMAT_ERRORS):
            saved = _load(absolute(proxy.file_like))
            if isinstance(saved, SpatialImage) and (other := _plain_proxy(saved)):
                fields = "shape", "dtype", "offset", "slope", "inter"
                same = all(getattr(proxy, name) == getattr(other, name) for name in fields)
                return saved if same and np.array_equal(saved.affine, image.affine) else None
    return None


class Image:
    """A volume image on disk or in memory, and all that the rest of `neuro` needs of any format.

    Every image has a ``name`` for messages, the ``files`` that hold it (none, if it is in memory),
    a 3-D ``grid``, a number of ``volumes``, the ``dtype`` of its stored values, and any
    ``stated_tr``. `chunks` and `scaling` give its data, with voxels numbered in Fortran order.

    A new format of volumes need only give this class a nibabel image, which becomes ``source``.
    Its maps are then NIfTI files with that image's affine, made by `map_of`.

    ``label`` names an object without a file. An object that is unchanged since it was loaded is
    read from its file in blocks, unless ``whole`` asks for it in memory.
    """

    suffix = ".nii.gz"  # of the maps that are written for it, whatever its own file's is
    vertices: Array | None = None  # of a surface file that lists them
    locations: Sequence[str] = ()  # the names of its places, if those are regions
    column = ""  # its name, if it is one of several maps in a table

    def __init__(self, given: ImageLike, label: str, *, whole: bool = False) -> None:
        on_disk = isinstance(given, str | os.PathLike)
        self.name = name_of(given, label)
        with reading_errors(self.name):
            image = _load(absolute(self.name)) if on_disk else given
        if not isinstance(image, SpatialImage) or image.affine is None:
            raise TypeError(
                f"{self.name} must be a volume image or its path; got {type(image).__name__}"
            )
        saved = image if on_disk else None
        if not (on_disk or whole) and (saved := _as_saved(image)):
            self.name = _data_file(image) or label
        self.source = image
        self._proxy = _plain_proxy(saved) if saved else None
        shape = (*map(int, image.shape), 1, 1)
        self.grid = shape[:3]
        self.volumes = math.prod(shape[3:])
        if min(shape) < 1 or self.volumes != max(shape[3:]):
            raise ValueError(f"{self.name} must have 3 or 4 dimensions; got shape {image.shape}")
        self.stated_tr = _header_tr(image.header)
        saved_tr = _header_tr(saved.header) if saved else self.stated_tr
        self.tr_was_set = self.stated_tr != saved_tr  # on the object, since it was loaded
        self.files: list[str] = []
        self.slope, self.intercept = 1.0, 0.0
        with reading_errors(self.name):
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
        """Refuse a header that claims more data than the file can hold, before memory is taken."""
        claimed = math.prod(self.grid) * self.volumes * proxy.dtype.itemsize
        path = proxy.file_like
        if path.lower().endswith((".bz2", ".zst")):  # their contents have no useful bound
            return
        room = os.path.getsize(path) * (_BEST_DEFLATION if _is_gzipped(path) else 1)
        if proxy.offset + claimed > room:
            raise EOFError(
                f"its header claims the shape {self.source.shape}, which is {claimed:,} bytes, "
                "but the file is too small for that"
            )

    def millimetres(self, voxels: Array) -> Array:
        """The coordinates of the voxels with these numbers, ``(voxels, 3)``."""
        indices = np.column_stack(np.unravel_index(voxels, self.grid, order="F"))
        return apply_affine(self.source.affine, indices)

    def at_places_of(self, like: "Image") -> "Image":
        """This mask or atlas at the vertices that ``like`` lists. A volume stays as it is."""
        return self

    def called(self, role: str) -> str:
        """A phrase such as "the mask brain.nii", or just "the mask" for an object."""
        return role if self.name == role else f"{role} {self.name}"

    def grid_difference(self, other: "Image") -> str | None:
        """A sentence on how the two formats or grids differ, or None if they agree."""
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
        volume_bytes = voxels * self.dtype.itemsize
        step = max(1, CHUNK_BYTES // volume_bytes)
        if self._proxy is None:
            series = self._array.reshape(*self.grid, self.volumes)
            for start in range(0, self.volumes, step):
                yield series[..., start : start + step].T.reshape(-1, voxels)
            return
        done = 0
        with reading_errors(self.name):
            for raw in _file_blocks(self._proxy.file_like, self._proxy.offset, step * volume_bytes):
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

    def stored_volumes(self) -> Iterator[Array]:
        """The unscaled values of each volume, flat."""
        return (volume for chunk in self.chunks() for volume in chunk)

    def each_volume(self) -> Iterator[Array]:
        """The scaled values of each volume, flat."""
        for values, (slope, intercept) in zip(self.stored_volumes(), self.scaling(), strict=True):
            yield values.astype(np.float64) * slope + intercept


def common_dtype(images: Sequence[Image]) -> np.dtype[np.generic]:
    """The type that holds the stored values of all these images, in native byte order."""
    return np.result_type(*{image.dtype.newbyteorder("=") for image in images})


class _VolumeReader:
    """Picks volumes by position. Those that are asked for in order share one pass over the file."""

    def __init__(self, start_pass: Callable[[], Iterator[Array]]) -> None:
        self._start_pass = start_pass
        self._volumes = enumerate(start_pass())
        self._last = -1

    def volume(self, position: int) -> Array:
        if position <= self._last:
            self._volumes = enumerate(self._start_pass())
        self._last = position
        return next(values for at, values in self._volumes if at == position)


class Scan(NamedTuple):
    image: Image
    at: int  # its volume in that image, from 0
    slope: float
    intercept: float


class Series(Image):
    """A run whose scans lie in any number of files, each with its own scaling."""

    def __init__(self, scans: list[Scan]) -> None:
        images = list({id(scan.image): scan.image for scan in scans}.values())
        first = images[0]
        for image in images:
            image.require_grid_of(first)
        more = len(images) - 1
        self.name = f"{first.name} (and {more} more files)" if more else first.name
        self._scans = scans
        self.source = first.source
        self.grid = first.grid
        self.volumes = len(scans)
        self.stated_tr = first.stated_tr
        self.tr_was_set = False
        self.dtype = common_dtype(images)
        on_disk = all(image.files for image in images)
        self.files = [file for image in images for file in image.files] if on_disk else []

    def scaling(self) -> Array:
        return np.array([(scan.slope, scan.intercept) for scan in self._scans], np.float64)

    def picks(self) -> Array:
        """Each scan's volume in its file, and its scaling."""
        return np.column_stack([[scan.at for scan in self._scans], self.scaling()])

    def chunks(self) -> Iterator[Array]:
        for image, scans in groupby(self._scans, lambda scan: scan.image):
            reader = _VolumeReader(image.stored_volumes)
            for scan in scans:
                yield reader.volume(scan.at)[None]


def _in_order(images: list[Image]) -> list[Image]:
    """Sort a glob's files by number. Keep one file of each pair, refuse strays, and note gaps."""
    by_data: dict[str, Image] = {}
    for image in images:
        other = by_data.setdefault(os.path.realpath(str(image.path)), image)
        if other is not image and other.name[-4:] == image.name[-4:]:  # unlike .hdr and .img
            raise ValueError(f"{image.name} is given twice in one series")
    images = list(by_data.values())
    keys = [natural_order(os.path.basename(str(image.path))) for image in images]
    for image, key in zip(images, keys, strict=True):
        if key[::2] != keys[0][::2]:  # a key has texts and numbers in turn
            raise ValueError(
                f"{images[0].name} and {image.name} differ in more than their numbers, so they "
                "seem not to be scans of one series; narrow the pattern"
            )
    names = [image.name for image in images]
    if names == sorted(names) and keys != sorted(keys):
        note(f"the series of {images[0].name} was put in the order of its numbers")
        images.sort(key=lambda image: natural_order(image.name))
        keys.sort()
    for (one, before), (other, after) in pairwise(zip(images, keys, strict=True)):
        steps = {int(b) - int(a) for a, b in zip(before[1::2], after[1::2], strict=True)}
        if 1 not in steps or min(steps) < 0:
            note(f"in its series, {other.name} follows {one.name}: is a scan missing?")
            break
    return images


def series_of(given: Sequence[ImageLike], label: str) -> Image:
    """Open 3-D images as the scans of one run. A single image is itself the run."""
    images = [Image(scan, f"{label}, scan {at}") for at, scan in enumerate(given, 1)]
    if not images:
        raise ValueError(f"{label} is an empty series")
    if len(images) == 1:
        return images[0]
    for image in images:
        if image.volumes > 1:
            raise ValueError(f"{image.name} has {image.volumes} volumes; a series has 3-D files")
    if all(image.path for image in images):
        images = _in_order(images)
    return Series([Scan(image, 0, image.slope, image.intercept) for image in images])


class _StackedMap(Image):
    """One subject's map within a 4-D stack of subjects."""

    def __init__(self, stack: Image, position: int, reader: _VolumeReader) -> None:
        self.name = f"{stack.name}, volume {position + 1}"
        self.files = []
        self._position = position
        self._reader = reader

    def volume(self) -> Array:
        return self._reader.volume(self._position)


def unstacked(image: Image) -> list[Image]:
    """Each volume of an image as a map of its own."""
    if image.volumes == 1:
        return [image]
    reader = _VolumeReader(image.each_volume)
    return [_StackedMap(image, position, reader) for position in range(image.volumes)]


def _copy_geometry(header: nib.Nifti1Header, image: nib.Nifti1Image) -> None:
    """Give a new image the unit of length, the qform and the sform of this header."""
    header = header.copy()
    _normalise_quaternion(header)
    space_code = int(header["xyzt_units"]) & _SPACE_BITS
    image.header["xyzt_units"] = space_code if space_code <= _LARGEST_SPACE_CODE else 0
    if np.allclose(header.get_best_affine(), image.affine):
        try:
            image.set_qform(*header.get_qform(coded=True), update_affine=False)
        except (ValueError, HeaderDataError, np.linalg.LinAlgError):
            image.set_qform(None, 0, update_affine=False)  # it is broken, and the sform rules
        image.set_sform(*header.get_sform(coded=True))


def on_whole_grid(like: Image, values: Array, voxels: Array, outside: float) -> Array:
    flat = np.full(math.prod(like.grid), outside, values.dtype)
    flat[voxels] = values
    return flat


def map_of(like: Image, values: Array, voxels: Array, outside: float) -> nib.Nifti1Image:
    """A NIfTI image with ``values`` in the given voxels."""
    header = like.source.header
    flat = on_whole_grid(like, values, voxels, outside)
    kind = nib.Nifti2Image if isinstance(header, nib.Nifti2Header) else nib.Nifti1Image
    image = kind(flat.reshape(like.grid, order="F"), like.source.affine)
    if isinstance(header, nib.Nifti1Header):
        _copy_geometry(header, image)
    return image
