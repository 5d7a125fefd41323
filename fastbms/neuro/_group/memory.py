"""Hand the memory that earlier steps used back to the system."""

import ctypes
import sys


def release_free_memory() -> None:
    """glibc keeps what threads have freed, where the group's large arrays cannot use it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
