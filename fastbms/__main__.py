"""``python -m fastbms``."""

import sys

from .cli import _script

if __name__ == "__main__":
    sys.exit(_script())
