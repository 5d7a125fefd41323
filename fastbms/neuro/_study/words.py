"""A study's models and comparisons, in words."""

from collections.abc import Iterable, Sequence

from .bases import FIR, Basis
from .comparisons import Comparison
from .config import Config
from .models import Model
from .regressors import Placement, Regressor


def _basis(basis: Basis) -> str:
    if basis.hrf != FIR:
        return f"the HRF {basis.hrf!r}"
    width = "a scan" if basis.bin_seconds is None else f"{basis.bin_seconds:g} s"
    return f"{basis.bins} FIR bins of {width}"


def _time(time: str | float) -> str:
    return time if isinstance(time, str) else f"{time:g} s"


def _events(placement: Placement) -> str:
    kinds = placement.trial_type
    text = "all events" if kinds == ("*",) else ", ".join(kinds)
    if placement.where:
        text += f" where {' and '.join(one.in_words() for one in placement.where)}"
    if placement.onset != "onset":
        text += f" at {_time(placement.onset)}"
    if placement.delay:
        text += f" delayed by {_time(placement.delay)}"
    if placement.duration != "duration":
        text += f" lasting {_time(placement.duration)}"
    return text


def _regressor(regressor: Regressor) -> str:
    """Without its basis."""
    text = _events(regressor.placement)
    if modulator := regressor.modulator:
        for name in regressor.transform:
            modulator = f"{name}({modulator})"
        text += f", times {'the centred ' if regressor.is_centred else ''}{modulator}"
    return text


def model_in_words(model: Model) -> str:
    parts = ["a regressor for each trial type"] if model.conditions is None else []
    for name, patterns in (model.conditions or {}).items():
        merged = "all events" if patterns == ["*"] else ", ".join(patterns)
        parts.append(name if patterns == [name] else f"{name} ({merged})")
    parts += [f"the centred modulator {name}" for name in model.modulators]
    for name, regressor in model.regressors.items():
        basis = "" if regressor.basis == model.basis else f", with {_basis(regressor.basis)}"
        parts.append(f"{name} ({_regressor(regressor)}{basis})")
    if parts:
        parts.append(f"with {_basis(model.basis)}")
    parts += [f"the ready-made designs in {shelf.folder.name}" for shelf in model.designs]
    parts = parts or ["no regressors"]
    if model.confounds:
        parts.append(f"and the confounds {', '.join(model.confounds)}")
    return ", ".join(parts)


def comparison_in_words(comparison: Comparison) -> str:
    if not comparison.families:
        return f"the models {', '.join(comparison.models)}"
    sizes = {name: len(models) for name, models in comparison.families.items()}
    families = (f"{name} ({size} model{'s' if size > 1 else ''})" for name, size in sizes.items())
    return f"the families {', '.join(families)}"


def _listing(names: Iterable[str], config: Config) -> str:
    return "; ".join(f"{name}: {model_in_words(config.models[name])}" for name in names)


def _factors(config: Config) -> Sequence[str]:
    """Each level is shown by its first model, in which the other factors have their first."""
    factors = "; ".join(f"{name} ({', '.join(levels)})" for name, levels in config.factors.items())
    levels = [models for factor in config.factors.values() for models in factor.values()]
    crossed = {name for models in levels for name in models}
    sentences = [
        f"These factors were crossed into {len(crossed)} models: {factors}.",
        "The first model, and those that differ from it in one factor, were "
        f"{_listing(dict.fromkeys(models[0] for models in levels), config)}.",
    ]
    if beside := [name for name in config.models if name not in crossed]:
        sentences.append(f"Further models were {_listing(beside, config)}.")
    return sentences


def designs_in_words(config: Config) -> str:
    """For the methods."""
    sentences = []
    if space := config.entities.get("space"):
        sentences.append(f"The series were in the space {space}.")
    if config.conditions:
        each = (f"{name} ({', '.join(one.sessions)})" for name, one in config.conditions.items())
        sentences.append(
            "Each subject was analysed apart in these conditions, of the sessions in brackets: "
            f"{'; '.join(each)}."
        )
    if config.needs_events:
        sentences.append("Designs were built by nilearn.")
    if config.factors:
        sentences += _factors(config)
    else:
        sentences.append(f"The models were {_listing(config.models, config)}.")
    has_plain = any(model.modulators for model in config.models.values())
    named = [regressor for regressor in config.regressors if regressor.modulator]
    if has_plain or any(regressor.is_centred for regressor in named):
        place = "within each run" if config.modulator_centre == "run" else "over a subject's runs"
        if config.conditions and config.modulator_centre == "subject":
            place += " in each condition"
        all_centred = all(regressor.is_centred for regressor in named)
        which = "Modulators" if all_centred else "Some modulators"
        sentences.append(f"{which} were centred {place}.")
    if any(model.confounds or model.designs for model in config.models.values()):
        sentences.append(
            "Any confounds of a model's own had weights for each fold, under a unit-information "
            "prior."
        )
    return " ".join(sentences)
