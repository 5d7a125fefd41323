"""When a run's scans follow each other, from its sidecars or its header."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._arrays.checks import Array
from ..._options import about, advice
from .bids import applicable, entities_of, read_sidecar
from .headers import LONGEST_TR, SHORTEST_TR
from .images import Image

# func, ses-*, sub-* and the dataset's root
_LEVELS = 4
_GIVE_TR = advice("; give it with {tr}")
UNEVEN = (
    "VolumeTiming has uneven gaps. Drifts follow those times, but the noise model takes each "
    "scan for the neighbour of the last, across a gap too"
)
# Times that were rounded lie within this share of a step from even ones.
_EVEN = 0.02
_LONGEST_RUN = 100_000


class Clock(NamedTuple):
    """``tr`` is the usual step. ``uneven`` has each scan's time, if the steps differ."""

    tr: float
    uneven: Array | None = None


def same_time(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-3)


def _sidecars(path: Path) -> Iterator[Path]:
    """The JSON files that apply to an image by the inheritance of BIDS, nearest first."""
    stem = Path(path.name.removesuffix(".gz")).stem
    yield path.with_name(f"{stem}.json")
    folders = path.parents[:_LEVELS]
    is_root = [(folder / "dataset_description.json").exists() for folder in folders]
    depth = is_root.index(True) + 1 if any(is_root) else 1
    if stem.partition(".")[0].split("_")[-1] == "bold":
        yield from applicable(entities_of(stem), folders[:depth], "bold.json")


def _stated(run: Image, notes: list[str]) -> tuple[float | list[object], Path] | None:
    """The nearest sidecar's list of times, or else its repetition time."""
    for path in filter(Path.is_file, _sidecars(Path(run.path)) if run.path else ()):
        try:
            sidecar = read_sidecar(path)
            if isinstance(times := sidecar.get("VolumeTiming"), list) and times:
                return times, path
            if (stated := sidecar.get("RepetitionTime")) is not None:
                return float(str(stated)), path
        except (OSError, ValueError):
            notes.append(f"{path} could not be read, so its repetition time went unused")
    return None


def volume_times(stated: object) -> Array:
    """A sidecar's ``VolumeTiming``."""
    is_list = isinstance(stated, list) and all(type(time) in (int, float) for time in stated)
    times = np.array(stated if is_list else [], float)
    if len(times) < 2 or not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise ValueError("VolumeTiming must be a list of rising numbers, one for each scan")
    if not SHORTEST_TR <= (step := np.median(np.diff(times))) <= LONGEST_TR:
        raise ValueError(f"VolumeTiming has steps of {step:g}; are its times in seconds?")
    if np.ptp(times) > _LONGEST_RUN * step:
        raise ValueError(f"VolumeTiming spans more than the limit, {_LONGEST_RUN:,} of its steps")
    return times


def clock_at(times: Array) -> Clock:
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    if np.abs(times - even).max() <= _EVEN * step:
        return Clock(float(f"{step:.6g}"))
    return Clock(float(f"{np.median(np.diff(times)):.6g}"), times)


def clock_of(run: Image, given: float | None, notes: list[str]) -> Clock:
    """Uneven times in a sidecar have no other source, so they count even beside ``given``."""
    found = None if run.tr_was_set else _stated(run, notes)
    if found is None:
        return Clock(_repetition_time(run, given, None, notes))
    stated, sidecar = found
    if isinstance(stated, list):
        with about(sidecar):
            clock = clock_at(volume_times(stated))
        if clock.uneven is not None:
            if len(stated) != run.volumes:
                raise ValueError(
                    f"{sidecar} has {len(stated)} times in VolumeTiming, but {run.name} has "
                    f"{run.volumes} scans; list those that it has"
                )
            notes.append(UNEVEN)
            return clock
        stated = clock.tr
    return Clock(_repetition_time(run, given, (stated, sidecar), notes))


def _repetition_time(
    run: Image, given: float | None, found: tuple[float, Path] | None, notes: list[str]
) -> float:
    """``given``, or what was ``found`` in a sidecar, or the header's."""
    header = run.stated_tr
    if found is None:
        if time := given or header:
            return time
        raise ValueError(f"{run.name} states no usable repetition time" + _GIVE_TR)
    time, sidecar = found
    if given:
        if not same_time(given, time):
            used = advice("{tr} was used", tr=given)
            notes.append(used + f", although a sidecar states {time:g} s")
        return given
    if header and (same_time(header, time) or same_time(1000 * header, time)):
        return header
    if not SHORTEST_TR <= time <= LONGEST_TR:
        raise ValueError(f"{sidecar} states a repetition time of {time:g} s" + _GIVE_TR)
    stated = f"{header:g} s" if header else "none"
    notes.append(f"the sidecars' repetition time, {time:g} s, was used; the headers state {stated}")
    return time
