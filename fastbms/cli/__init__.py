"""The ``fastbms`` command.

`main` parses the arguments, runs the command, and prints its warnings and errors as single lines.
Nothing heavy is imported here: each command's module is loaded only when it is to run.
"""

import gc
import importlib
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from functools import partial

from .._arrays.messages import printable
from .._options import as_flag, message_of, spelled
from ._arguments import parse

__all__ = ["main"]

# The module that has each command, as a function such as run_demo.
_MODULES = {
    "demo": "_demo",
    "cvlme": "_images",
    "group": "_images",
    "study": "_images",
    "rfx": "_rfx",
    "power": "_power",
    "warmup": "_warmup",
}


def _limit_threads(count: int) -> None:
    if "numpy" not in sys.modules:  # BLAS reads this once, on import
        os.environ.setdefault("OPENBLAS_NUM_THREADS", str(count))
    import numba

    numba.set_num_threads(min(count, numba.config.NUMBA_NUM_THREADS))


def _show_warning(command: str, warning: Warning, *_: object) -> None:
    # A study has keys in place of flags, and those are spelled like Python's keywords.
    message = spelled(message_of(warning), None if command in ("study", "demo") else as_flag)
    print(f"fastbms: warning: {printable(message)}", file=sys.stderr)


def _spell_as_flags(record: logging.LogRecord) -> bool:
    """A filter for the log that lets all records pass, with their options spelled as flags."""
    if message := getattr(record, "with_options", None):
        record.args = (printable(spelled(message, as_flag)),)
    return True


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status.

    See Also
    --------
    fastbms.neuro.run_study, fastbms.neuro.cv_lme_maps, fastbms.neuro.group_maps
    """
    options = parse(arguments)
    log = logging.getLogger("fastbms")
    level = log.level
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        log.setLevel(logging.ERROR if options.quiet else level)
        log.addFilter(_spell_as_flags)
        if hasattr(options, "threads"):
            _limit_threads(options.threads)
        with warnings.catch_warnings():
            warnings.showwarning = partial(_show_warning, options.command)
            module = importlib.import_module(f"{__name__}.{_MODULES[options.command]}")
            getattr(module, f"run_{options.command}")(options)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader has seen enough, as head does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + 13  # as for SIGPIPE
    except KeyboardInterrupt:
        print("fastbms: interrupted", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        message = spelled(message_of(error), as_flag) or type(error).__name__
        if isinstance(error, MemoryError) and not error.args:
            message = "memory ran out; allow this command more"
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}"
        print(f"fastbms: error: {printable(message)}", file=sys.stderr)
        return 1
    finally:
        log.setLevel(level)
        log.removeFilter(_spell_as_flags)
    return 0


def _script() -> int:
    """Run `main` as the program of this process, whose settings are then ours to change."""
    # Threads that decompress need the GIL only briefly, but often.
    sys.setswitchinterval(1e-4)
    # Numba's import makes many objects that live to the end; collections only scan them.
    gc.set_threshold(100_000)
    status = main()
    gc.freeze()
    return status
