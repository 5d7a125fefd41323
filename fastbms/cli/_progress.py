"""A progress line that needs no extra."""

import sys
from collections.abc import Iterator


def counted(label: str, total: int, *, quiet: bool) -> Iterator[int]:
    """``range(total)``, reporting each finished step on standard error."""
    for step in range(total):
        yield step
        if not quiet:
            end = "\r" if sys.stderr.isatty() and step + 1 < total else "\n"
            print(f"{label} {step + 1}/{total}", end=end, file=sys.stderr, flush=True)
