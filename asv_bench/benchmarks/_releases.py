"""Benchmarks of newer features skip on older commits."""

import fastbms

FIRST, SECOND, THIRD, FOURTH = (0, 1), (0, 2), (0, 3), (0, 4)


def is_available(since):
    return tuple(map(int, fastbms.__version__.split(".")[:2])) >= since


def require(since):
    """asv skips a benchmark whose setup raises this."""
    if not is_available(since):
        raise NotImplementedError(f"this needs fastbms {since[0]}.{since[1]}")
