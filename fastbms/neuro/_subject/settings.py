"""The options of the first level, checked, and as its record holds them."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

from ..._arrays.checks import choice, number, positive, whole_number
from ..._linear.ar1 import AR1
from .._outputs.records import Record

Noise: TypeAlias = Literal["ar1", "iid", "voxel"] | float | AR1
Patterns: TypeAlias = str | Sequence[str] | None


class Settings(NamedTuple):
    """Those with a default are absent from records of format version 1."""

    nuisance_columns: list[str] | None
    high_pass_hz: float | None
    tr: float | None
    noise: str | float
    gap: int
    decimal: str | None
    per_run_columns: list[str] | None = None
    scale_runs: bool = False
    drop_first: int = 0
    drop_flagged: list[str] | None = None
    mask_threshold: float | None = None
    resample_mask: bool = False
    searchlight: float | None = None
    probabilities: bool = False
    log_bf: str | None = None
    average: list[str] | None = None
    save_designs: bool = False
    like_macs: bool = False


def recorded_settings(record: Record) -> Record:
    """A record's settings, in today's format."""
    return Settings._field_defaults | record["settings"]


def _noise(noise: Noise) -> str | float:
    if isinstance(noise, str):
        return choice(noise, "noise", ("ar1", "iid", "voxel"))
    return number((noise if isinstance(noise, AR1) else AR1(noise)).rho, "noise")


def _hertz(high_pass: float) -> float:
    """No cut-off in fMRI is above 1 Hz or below 1 s, so the value shows its unit."""
    value = positive(high_pass, "high_pass")
    return value if value < 1 else 1 / value


def _patterns(patterns: Patterns) -> list[str] | None:
    given = [patterns] if isinstance(patterns, str) else [] if patterns is None else patterns
    return [str(pattern) for pattern in given if pattern] or None


def settings_of(
    nuisance_columns: Patterns = None,
    high_pass: float | None = None,
    tr: float | None = None,
    noise: Noise = "ar1",
    gap: int = 10,
    decimal: str | None = None,
    per_run_columns: Patterns = None,
    scale_runs: bool = False,
    drop_first: int = 0,
    drop_flagged: Patterns = None,
    mask_threshold: float | None = None,
    resample_mask: bool = False,
    searchlight: float | None = None,
    probabilities: bool = False,
    log_bf: str | None = None,
    average: Patterns = None,
    save_designs: bool = False,
) -> Settings:
    return Settings(
        nuisance_columns=_patterns(nuisance_columns),
        high_pass_hz=None if high_pass is None else _hertz(high_pass),
        tr=None if tr is None else positive(tr, "tr"),
        noise=_noise(noise),
        gap=whole_number(gap, "gap", 0),
        decimal=None if decimal is None else choice(decimal, "decimal", (".", ",")),
        per_run_columns=_patterns(per_run_columns),
        scale_runs=bool(scale_runs),
        drop_first=whole_number(drop_first, "drop_first", 0),
        drop_flagged=_patterns(drop_flagged),
        mask_threshold=None if mask_threshold is None else number(mask_threshold, "mask_threshold"),
        resample_mask=bool(resample_mask),
        searchlight=None if searchlight is None else positive(searchlight, "searchlight"),
        probabilities=bool(probabilities),
        log_bf=log_bf,
        average=_patterns(average),
        save_designs=bool(save_designs),
    )
