"""A run whose scans lie in several files, and the volumes of a stack."""

import os
import re
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from ..._arrays.checks import Array
from ..._paths import PathLike
from .images import Image, ImageLike


class Scan(NamedTuple):
    image: Image
    at: int  # its volume in that image, from 0
    slope: float
    intercept: float


class Series(Image):
    """Scans of any files, each with its own scaling."""

    def __init__(self, scans: list[Scan]) -> None:
        images = list({id(scan.image): scan.image for scan in scans}.values())
        first, self._scans = images[0], scans
        for image in images:
            image.require_grid_of(first)
        more = len(images) - 1
        self.name = f"{first.name} (and {more} more files)" if more else first.name
        self.source, self.grid, self.volumes = first.source, first.grid, len(scans)
        self.stated_tr, self.tr_was_set = first.stated_tr, False
        self.dtype = np.result_type(*{image.dtype.newbyteorder("=") for image in images})
        on_disk = all(image.files for image in images)
        self.files = [file for image in images for file in image.files] if on_disk else []

    def scaling(self) -> Array:
        return np.array([(scan.slope, scan.intercept) for scan in self._scans], np.float64)

    def picks(self) -> Array:
        """Each scan's volume in its file, and its scaling."""
        return np.column_stack([[scan.at for scan in self._scans], self.scaling()])

    def chunks(self) -> Iterator[Array]:
        for image, scans in groupby(self._scans, lambda scan: scan.image):
            volumes, position = _volumes(image), -1
            for scan in scans:
                if scan.at <= position:
                    volumes, position = _volumes(image), -1
                while position < scan.at:
                    values, position = next(volumes), position + 1
                yield values[None]


def _volumes(image: Image) -> Iterator[Array]:
    return (volume for chunk in image.chunks() for volume in chunk)


def natural_order(path: PathLike) -> list[str | int]:
    """A key that puts scan 2 before scan 10."""
    parts = re.split(r"(\d+)", os.fspath(path))
    return [int(part) if at % 2 else part for at, part in enumerate(parts)]


def _in_order(images: list[Image], notes: list[str]) -> list[Image]:
    """Mend what a glob does to files: it lists both of a pair, sorts as text, and takes strays."""
    by_data: dict[str, Image] = {}
    for image in images:
        other = by_data.setdefault(os.path.realpath(str(image.path)), image)
        if other is not image and other.name[-4:] == image.name[-4:]:
            raise ValueError(f"{image.name} is given twice in one series")
    images = list(by_data.values())
    keys = [natural_order(os.path.basename(str(image.path))) for image in images]
    for image, key in zip(images, keys, strict=True):
        if key[::2] != keys[0][::2]:
            raise ValueError(
                f"{images[0].name} and {image.name} differ in more than their numbers, so they "
                "seem not to be scans of one series; narrow the pattern"
            )
    if (names := [image.name for image in images]) == sorted(names) and keys != sorted(keys):
        notes.append(f"the series of {images[0].name} was put in the order of its numbers")
        images.sort(key=lambda image: natural_order(image.name))
        keys.sort()
    for (one, before), (other, after) in pairwise(zip(images, keys, strict=True)):
        steps = {int(b) - int(a) for a, b in zip(before[1::2], after[1::2], strict=True)}
        if 1 not in steps or min(steps) < 0:
            notes.append(f"in its series, {other.name} follows {one.name}: is a scan missing?")
            break
    return images


def series_of(given: Sequence[ImageLike], label: str, notes: list[str]) -> Image:
    images = [Image(scan, f"{label}, scan {at}") for at, scan in enumerate(given, 1)]
    if not images:
        raise ValueError(f"{label} is an empty series")
    if len(images) == 1:
        return images[0]
    for image in images:
        if image.volumes > 1:
            raise ValueError(f"{image.name} has {image.volumes} volumes; a series has 3-D files")
    if all(image.path for image in images):
        images = _in_order(images, notes)
    return Series([Scan(image, 0, image.slope, image.intercept) for image in images])


class Volume(Image):
    """One volume of a stack. Those of a stack are read in turn, from one stream."""

    def __init__(self, stack: Image, number: int, stream: Iterator[Array]) -> None:
        self.name, self.files, self._stream = f"{stack.name}, volume {number}", [], stream

    def volume(self) -> Array:
        return next(self._stream)


def unstacked(image: Image) -> list[Image]:
    if image.volumes == 1:
        return [image]
    stream = image.each_volume()
    return [Volume(image, number, stream) for number in range(1, image.volumes + 1)]
