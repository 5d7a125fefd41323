"""When a run's scans were taken."""

from typing import NamedTuple

from .._readers.bids import Sidecar
from .._readers.headers import LONGEST_TR, SHORTEST_TR
from .._readers.timing import same_time
from .config import Config
from .dataset import Run


class Timing(NamedTuple):
    tr: float
    start: float  # of the first scan, in the seconds of the events


def _seconds(sidecar: Sidecar, key: str, run: Run) -> float | None:
    if (value := sidecar.get(key)) is None:
        return None
    try:
        return float(str(value))
    except ValueError:
        raise ValueError(f"the sidecars of {run.bold} give {key} as {value!r}") from None


def timing_of(run: Run, config: Config, header: float | None, notes: list[str]) -> Timing:
    """``header`` is the repetition time that the image states."""
    derived, raw = run.metadata()
    times = [_seconds(sidecar, "RepetitionTime", run) for sidecar in (derived, raw)]
    tr = config.first_level.tr or times[0] or times[1] or header
    if not (tr and SHORTEST_TR <= tr <= LONGEST_TR):
        raise ValueError(f"{run.bold} has no usable repetition time in its sidecars; give it as tr")
    for other in (*times, header):
        if other and not same_time(other, tr):
            used = f"the repetition time {tr:g} s was used"
            notes.append(f"{used}, but a header or sidecar has {other:g}")
    if config.slice_time_ref is not None:
        return Timing(tr, config.slice_time_ref * tr)
    if (start := _seconds(derived, "StartTime", run)) is not None:
        return Timing(tr, start)
    corrected, slices = derived.get("SliceTimingCorrected"), raw.get("SliceTiming")
    if corrected or (corrected is None and slices):
        notes.append(
            "the derivatives do not say to which time slices were corrected, so the "
            f"{'middle' if corrected else 'start'} of each scan was taken; see slice_time_ref"
        )
    return Timing(tr, tr / 2 if corrected else 0.0)
