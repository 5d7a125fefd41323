"""The options of one subject's analysis, checked, and as its record holds them."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Literal, TypeAlias

from ..._arrays.checks import choice, number, positive, whole_number
from ..._arrays.messages import nearest
from ..._linear.covariance import AR1, ARMA11
from ..._options import advice
from .._outputs.names import AVERAGE_ENDING, require_file_names
from .._outputs.records import Record
from .._readers.masks import require_mask
from .._settings import NUMBER, TEXTS, Declared, setting, switch
from .inputs import Inputs

Noise: TypeAlias = Literal["ar1", "arma", "iid", "voxel"] | float | AR1 | ARMA11
# A name, an AR(1) coefficient, or an ARMA(1,1) model's rho and phi.
RecordedNoise: TypeAlias = str | float | dict[str, float]
Patterns: TypeAlias = str | Sequence[str] | None


def _noise(noise: Noise, name: str) -> RecordedNoise:
    if isinstance(noise, str):
        return choice(noise, name, ("ar1", "arma", "iid", "voxel"))
    if isinstance(noise, ARMA11):
        return {"rho": number(noise.rho, name), "phi": number(noise.phi, name)}
    rho = number(noise.rho if isinstance(noise, AR1) else noise, name)
    if abs(rho) >= 1:
        raise ValueError(name + f" must be strictly between -1 and 1, as a coefficient; got {rho}")
    return rho


def _hertz(high_pass: float, name: str) -> float:
    """No cut-off in fMRI is above 1 Hz or below 1 s, so the value shows its unit."""
    value = positive(high_pass, name)
    return value if value < 1 else 1 / value


def _width(smoothing: float, name: str) -> float | None:
    return None if number(smoothing, name) == 0 else positive(smoothing, name)


def _patterns(patterns: str | Sequence[str], _: str) -> list[str] | None:
    given = [patterns] if isinstance(patterns, str) else patterns
    return [str(pattern) for pattern in given if pattern] or None


@dataclass(frozen=True)
class Settings(Declared):
    """As for `cv_lme_maps`."""

    nuisance_columns: list[str] | None = setting(None, _patterns)
    high_pass_hz: float | None = setting(
        None, _hertz, in_study=(*NUMBER, bool), keyword="high_pass"
    )
    tr: float | None = setting(None, positive, in_study=NUMBER)
    noise: RecordedNoise = setting("ar1", _noise, in_study=(str, *NUMBER))
    gap: int = setting(10, partial(whole_number, minimum=0), in_study=(int,))
    splits: int = setting(2, partial(whole_number, minimum=2), in_study=(int,))
    decimal: str | None = setting(None, partial(choice, options=(".", ",")))
    per_run_columns: list[str] | None = setting(None, _patterns)
    scale_runs: bool = setting(False, switch, in_study=(bool,))
    drop_first: int = setting(0, partial(whole_number, minimum=0), in_study=(int,))
    drop_flagged: list[str] | None = setting(None, _patterns, in_study=TEXTS)
    mask_threshold: float | None = setting(None, number, in_study=NUMBER)
    resample_mask: bool = setting(False, switch)
    smoothing: float | None = setting(None, _width, in_study=NUMBER)
    searchlight: float | None = setting(None, positive, in_study=NUMBER)
    probabilities: bool = setting(False, switch, in_study=(bool,))
    log_bf: str | None = setting(None, lambda model, _: model, in_study=(str,))
    average: list[str] | None = setting(None, _patterns, in_study=TEXTS)
    baseline: bool = setting(False, switch)
    save_designs: bool = setting(False, switch)
    like_macs: bool = setting(False, switch)


def recorded_settings(record: Record) -> Record:
    """A record's settings. Those that are newer than the record have their defaults."""
    return asdict(Settings()) | record["settings"]


def as_request(settings: Record) -> Record:
    """What must be equal for results to be kept. The baseline only adds a map to them."""
    return {key: value for key, value in settings.items() if key != "baseline"}


def is_regional(settings: Settings, inputs: Inputs) -> bool:
    """Whether sets of voxels are scored, which then share one noise model."""
    return bool(inputs.atlas or settings.searchlight)


def require_fitting(settings: Settings, inputs: Inputs) -> None:
    """Refuse options that contradict each other, or that these inputs have no use for."""
    if (settings.nuisance_columns or settings.drop_flagged) and not inputs.nuisance:
        option = advice("{nuisance_columns}" if settings.nuisance_columns else "{drop_flagged}")
        raise ValueError(option + " picks nuisance columns, but no nuisance tables were given")
    require_mask(inputs.mask, settings)
    if settings.searchlight and inputs.atlas:
        raise ValueError(advice("{atlas} and {searchlight} exclude each other; give one of them"))
    if settings.searchlight and not inputs.runs[0].is_volume:
        raise ValueError(advice("{searchlight} needs volumes; for surfaces, use {atlas}"))
    if settings.smoothing and not inputs.runs[0].is_volume:
        raise ValueError(advice("{smoothing} needs volumes, unlike ") + inputs.runs[0].name)
    if is_regional(settings, inputs) and (settings.noise == "voxel" or settings.average):
        option = advice("{average}" if settings.average else "{noise=voxel}")
        raise ValueError(option + " is for single voxels, not for an atlas or searchlight")
    if (base := settings.log_bf) is not None and base not in list(inputs.models):
        cause = advice("{log_bf} is not a model", log_bf=base)
        raise ValueError(cause + nearest(str(base), inputs.models))
    require_file_names(settings.average or (), "regressor", AVERAGE_ENDING)
