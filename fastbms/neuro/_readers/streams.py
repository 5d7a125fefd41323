"""Read a file, compressed or not, in blocks and in the background."""

import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import BinaryIO, cast

from nibabel.openers import ImageOpener

try:
    from isal import isal_zlib as zlib  # about twice as fast, where it has a wheel
except ImportError:
    import zlib

INFLATE_ERROR = zlib.error
CHUNK_BYTES = 1 << 21
_GZIP_MARK = b"\x1f\x8b"
_GZIP_WINDOW = 31
# No stream of deflate unpacks to more than this many times its size.
_BEST_DEFLATION = 1032


def file_threads() -> ThreadPoolExecutor:
    """Threads for zlib, within Numba's count; found without importing Numba just to ask."""
    count = int(os.environ.get("NUMBA_NUM_THREADS") or os.cpu_count() or 1)
    if "numba" in sys.modules:
        import numba

        count = numba.get_num_threads()
    return ThreadPoolExecutor(min(4, count))


def _is_gzipped(path: str) -> bool:
    return path.lower().endswith((".gz", ".mgz"))


def most_bytes(path: str) -> float:
    """A bound on the length of a file's contents, found without reading them."""
    if path.lower().endswith((".bz2", ".zst")):
        return float("inf")
    return os.path.getsize(path) * (_BEST_DEFLATION if _is_gzipped(path) else 1)


def inflated(file: BinaryIO) -> Iterator[bytes]:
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
    """As a gzip file, quickly rather than small."""
    stream = zlib.compressobj(1, zlib.DEFLATED, _GZIP_WINDOW)
    return stream.compress(contents) + stream.flush()


def blocks(path: str, offset: int, size: int) -> Iterator[bytes | memoryview]:
    """A file's contents from ``offset`` on, ``size`` bytes at a time, then the rest.

    Only a block that spans several pieces is copied.
    """
    gzipped, begun, lacking = _is_gzipped(path), list[memoryview](), size
    with cast(BinaryIO, open(path, "rb") if gzipped else ImageOpener(path)) as file:
        for piece in inflated(file) if gzipped else iter(lambda: file.read(CHUNK_BYTES), b""):
            rest, offset = memoryview(piece)[offset:], max(0, offset - len(piece))
            while len(rest) >= lacking:
                yield b"".join([*begun, rest[:lacking]]) if begun else rest[:lacking]
                rest, begun, lacking = rest[lacking:], [], size
            if rest:
                begun.append(rest)
                lacking -= len(rest)
    yield b"".join(begun)
