"""When a run's scans were taken, as its sidecars and headers state it.

`clock_of` serves a subject's own files, and needs only the step between scans. `timing_of` and
`scan_times` serve a study, which must also place the scans among the events.
"""

import json
import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._arrays.checks import Array
from ..._arrays.messages import quoted
from ..._notes import muted, note
from ..._options import about, advice, message_of
from ..._paths import contents
from ..._tables.text import LARGEST_BYTES, decoded
from .._studyfile.study import TimingRules
from .bids import RunFiles, sidecars_of
from .formats import open_image
from .images import LONGEST_TR, SHORTEST_TR, Image, is_plausible_tr
from .tables import RunTable, TextTable

_Sidecar: TypeAlias = dict[str, object]

UNEVEN = (
    "VolumeTiming has uneven gaps. Drifts follow those times, but the noise model takes each "
    "scan for the neighbour of the last, across a gap too"
)
_GIVE_TR = advice("; give it with {tr}")
# What messages call the other files that show a run's length.
_RAW, _CONFOUNDS, _LISTED = "the raw run", "its confounds", "VolumeTiming"
# Either of these says how long a scan's slices take, where a silence follows them.
_DURATION_KEYS = "FrameAcquisitionDuration", "AcquisitionDuration"
_MOST_STEPS = 100_000
# Times that were rounded lie within this share of a step from even ones.
_ROUNDING = 0.02
# A scan's slices are corrected to a time within it. This share of a step is allowed beyond that.
_MARGIN = 0.5


class Clock(NamedTuple):
    """``tr`` is the usual step. ``uneven`` has each scan's time, if the steps differ."""

    tr: float
    uneven: Array | None = None


class Timing(NamedTuple):
    tr: float
    start: float  # from the beginning of a scan to the moment at which it counts as taken
    listed: Array | None = None  # each scan's beginning, from VolumeTiming


def same_time(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-3)


def _read_sidecar(path: Path) -> _Sidecar:
    try:
        with muted():
            sidecar = json.loads(decoded(contents(path, LARGEST_BYTES, "sidecars")))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a valid sidecar: " + message_of(error)) from None
    if not isinstance(sidecar, dict):
        raise ValueError(f"{path} is not a valid sidecar: it holds no keys")
    return sidecar


def merged_sidecars(paths: Sequence[Path]) -> _Sidecar:
    """Merge sidecars, so that the first file that has a key gives its value."""
    merged: _Sidecar = {}
    for path in paths:
        merged = _read_sidecar(path) | merged
    return merged


def stated_seconds(sidecar: _Sidecar, key: str) -> float | None:
    if (value := sidecar.get(key)) is None:
        return None
    try:
        number = float(str(value))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{key} must be a number of seconds; got {quoted(value)}")
    return number


def _volume_times(stated: object) -> Array:
    """Check a sidecar's ``VolumeTiming``, and return it as an array."""
    is_list = isinstance(stated, list) and all(type(time) in (int, float) for time in stated)
    times = np.array(stated if is_list else [], float)
    if len(times) < 2 or not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise ValueError("VolumeTiming must be a list of rising numbers, one for each scan")
    step = float(np.median(np.diff(times)))
    if not is_plausible_tr(step):
        raise ValueError(f"VolumeTiming has steps of {step:g}; are its times in seconds?")
    if np.ptp(times) > _MOST_STEPS * step:
        raise ValueError(f"VolumeTiming spans more than the limit, {_MOST_STEPS:,} of its steps")
    return times


def clock_at(times: Array) -> Clock:
    """The clock of scans at these times. It is even if they are, to within rounding."""
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    if np.abs(times - even).max() <= _ROUNDING * step:
        return Clock(float(f"{step:.6g}"))
    return Clock(float(f"{np.median(np.diff(times)):.6g}"), times)


def _nearest_timing(image: Path) -> tuple[float | list[object], Path] | None:
    """The list of times, or else the repetition time, of the nearest sidecar that has either.

    Unlike a study's, these sidecars are not merged, and one that is damaged is passed over.
    """
    for path in filter(Path.is_file, sidecars_of(image)):
        try:
            sidecar = _read_sidecar(path)
            times = sidecar.get("VolumeTiming")
            if isinstance(times, list) and times:
                return times, path
            if (tr := sidecar.get("RepetitionTime")) is not None:
                return float(str(tr)), path
        except (OSError, ValueError):
            note(f"{path} could not be read, so its repetition time went unused")
    return None


def clock_of(run: Image, given: float | None) -> Clock:
    """A run's clock, from the ``given`` repetition time, or else its sidecar, or else its header.

    Uneven times in a sidecar have no other source, so they count even beside ``given``.
    """
    found = _nearest_timing(Path(run.path)) if run.path and not run.tr_was_set else None
    header = run.stated_tr
    if found is None:
        if tr := given or header:
            return Clock(tr)
        raise ValueError(f"{run.name} states no usable repetition time" + _GIVE_TR)
    stated, sidecar = found
    if isinstance(stated, list):
        with about(sidecar):
            clock = clock_at(_volume_times(stated))
        if clock.uneven is not None:
            if len(stated) != run.volumes:
                raise ValueError(
                    f"{sidecar} has {len(stated)} times in VolumeTiming, but {run.name} has "
                    f"{run.volumes} scans; list those that it has"
                )
            note(UNEVEN)
            return clock
        stated = clock.tr
    if given:
        if not same_time(given, stated):
            note(advice("{tr} was used", tr=given) + f", although a sidecar states {stated:g} s")
        return Clock(given)
    if header and (same_time(header, stated) or same_time(1000 * header, stated)):
        return Clock(header)
    if not is_plausible_tr(stated):
        raise ValueError(f"{sidecar} states a repetition time of {stated:g} s" + _GIVE_TR)
    in_header = f"{header:g} s" if header else "none"
    note(f"the sidecars' repetition time, {stated:g} s, was used; the headers state {in_header}")
    return Clock(stated)


def require_step(table: RunTable, clock: Clock, remedy: str) -> None:
    """Refuse a table whose index of times has another step than its run."""
    step = table.seconds or 0
    if is_plausible_tr(step) and not same_time(step, clock.tr):
        raise ValueError(
            f"{table.name} has a row every {step:g} s, but its run states a repetition time of "
            f"{clock.tr:g} s; " + remedy
        )


def _middle_of_scan(sidecar: _Sidecar, tr: float) -> float:
    """The seconds from a scan's beginning to the middle of the time that its slices take."""
    if (delay := stated_seconds(sidecar, "DelayTime")) and 0 < delay < tr:
        return (tr - delay) / 2
    # Converters also write a whole run's duration under the second name.
    stated = (stated_seconds(sidecar, key) for key in _DURATION_KEYS if "VolumeTiming" in sidecar)
    return next((time for time in stated if time and 0 < time < tr), tr) / 2


def _slice_reference(derived: _Sidecar, raw: _Sidecar, tr: float) -> float:
    """The seconds from a scan's beginning to the time to which its slices were corrected."""
    if (start := stated_seconds(derived, "StartTime")) is not None:
        return start
    corrected = derived.get("SliceTimingCorrected")
    unknown = "the derivatives do not say to which time slices were corrected, so the "
    if corrected:
        note(unknown + "middle of each scan was taken; see slice_time_ref")
        return _middle_of_scan(raw | derived, tr)
    if corrected is None and raw.get("SliceTiming"):
        note(
            unknown + "start of each scan was taken. fMRIPrep corrects to the middle unless it is "
            "told not to; for that, set slice_time_ref = 0.5"
        )
    return 0.0


def timing_of(run: RunFiles, rules: TimingRules, headers: dict[str, float | None]) -> Timing:
    """A run's timing, from VolumeTiming, or else the study file, its sidecars or its headers.

    ``headers`` are the repetition times that images state, by what messages call them.
    """
    derived = merged_sidecars(run.sidecars)
    raw = merged_sidecars(run.raw_sidecars)
    times = derived.get("VolumeTiming") or raw.get("VolumeTiming")
    tr = rules.tr
    if tr and not (times or is_plausible_tr(tr)):
        raise ValueError(f"tr must be from {SHORTEST_TR:g} to {LONGEST_TR:g} seconds; got {tr:g}")
    with about(f"the sidecars of {run.bold.name}"):
        stated = {
            "its sidecar": stated_seconds(derived, "RepetitionTime"),
            "the raw sidecar": stated_seconds(raw, "RepetitionTime"),
        }
        listed = _volume_times(times) if times else None
        if listed is None:
            stated |= headers
            tr = tr or next(filter(None, stated.values()), None)
        else:
            stated["the study file"] = tr
            tr = clock_at(listed).tr
        if not (tr and is_plausible_tr(tr)):
            raise ValueError("they have no usable RepetitionTime" + advice("; pass {tr}"))
        for source, other in stated.items():
            if other and not same_time(other, tr):
                used = f"the repetition time {tr:g} s" if listed is None else "VolumeTiming"
                note(f"{run.name}: {used} was used, but {source} has {other:g} s", run=run.name)
        if rules.slice_time_ref is not None:
            return Timing(tr, rules.slice_time_ref * tr, listed)
        return Timing(tr, _slice_reference(derived, raw, tr), listed)


def repetition_times(runs: Sequence[RunFiles], rules: TimingRules) -> list[float]:
    """These runs' distinct ones, that of most runs first.

    One that cannot be read is left for its subject to fail.
    """
    counts: Counter[float] = Counter()
    for run in runs:
        with suppress(OSError, ValueError, TypeError), muted():
            try:
                timing = timing_of(run, rules, {})
            except ValueError:  # only now is it worth opening the series
                timing = timing_of(run, rules, {"": open_image(run.bold, run.name).stated_tr})
            counts[timing.tr] += 1
    return sorted(counts, key=lambda tr: (counts[tr], tr), reverse=True)


def other_lengths(
    scans: int, raw: Image | None, confounds: TextTable | None, timing: Timing, rules: TimingRules
) -> dict[str, int]:
    """The number of scans that each other file shows."""
    lengths = {}
    if timing.listed is not None:
        lengths[_LISTED] = len(timing.listed)
    if raw and lengths.get(_LISTED) != scans:  # a series that lists its times may lack any scans
        lengths[_RAW] = raw.volumes
    if confounds:
        rows = len(confounds.lines)
        lengths[_CONFOUNDS] = scans if rows == scans - rules.drop_first else rows
    return lengths


def scans_cut(
    run: RunFiles, scans: int, lengths: dict[str, int], timing: Timing, rules: TimingRules
) -> int:
    """The number of scans that were cut from the start of the series."""
    others = " and ".join(f"{length} in {source}" for source, length in lengths.items())
    cause = f"{run.bold.name} has {scans} scans, but there are {others}"
    if min(lengths.values(), default=scans) < scans:
        remedy = "; mend the shorter file"
        if (short := scans - lengths.get(_CONFOUNDS, scans)) > 0:
            remedy += advice(
                ", or if it starts after dummy scans, pass {drop_first}", drop_first=short
            )
        raise ValueError(cause + remedy)
    lacking = max(lengths.values(), default=scans) - scans
    if lacking and lengths.get(_RAW) == scans:
        raise ValueError(f"{cause}; mend the longer file")
    stated = rules.cut_scans
    if isinstance(stated, int):
        if stated != lacking and (lacking or _RAW in lengths):
            raise ValueError(
                f"{cause}, which does not fit "
                + advice("{cut_scans}", cut_scans=stated)
                + advice("; where runs lack different numbers, pass {cut_scans=start}")
            )
        return stated
    if stated is None and lacking and timing.start // timing.tr != lacking:
        raise ValueError(
            f"{cause}, so its events would be shifted"
            + advice(". If scans were censored, use the whole series, with {drop_flagged}")
            + advice(". If the first were cut, pass {cut_scans=start}")
            + advice("; if the last, or if the events allow for the cut, {cut_scans=end}")
        )
    return 0 if stated == "end" else lacking


def note_doubtful_cut(
    run: RunFiles, lacking: int, raw: Image | None, confounds: TextTable | None, rules: TimingRules
) -> None:
    """Note where ``cut_scans`` may be wrong, for a series that is ``lacking`` so many scans."""
    if rules.cut_scans == "start" and not (lacking or raw):
        note(
            f"{run.name}: without its raw image, nothing shows a cut, so it was taken as whole; "
            "if it is not, give cut_scans as a count"
        )
    names = confounds.names if confounds else []
    if lacking and lacking == sum(name.startswith("motion_outlier") for name in names):
        note(
            f"{run.name} lacks as many scans as its confounds flag; if those were censored, "
            "cut_scans misplaces its events"
        )


def rows_of_series(scans: int, rules: TimingRules) -> slice:
    """The rows of a longer table that are the series'."""
    return slice(scans) if rules.cut_scans == "end" else slice(-scans, None)


def scan_times(run: RunFiles, scans: int, cut: int, timing: Timing, rules: TimingRules) -> Array:
    """The time at which each scan counts as taken, in the seconds of the events."""
    start, tr = timing.start, timing.tr
    if rules.slice_time_ref is None and start // tr == cut:  # StartTime has counted the cut
        start -= cut * tr
    if not -_MARGIN <= start / tr <= 1 + _MARGIN:
        raise ValueError(
            f"the sidecars of {run.bold.name} give StartTime as {start:g} s, which lies outside a "
            f"scan of {tr:g} s; mend it"
            + advice(". If it counts scans that were cut, give their number as {cut_scans}")
        )
    if timing.listed is None:
        return start + tr * (cut + np.arange(scans))
    return start + timing.listed[rows_of_series(scans, rules)]
