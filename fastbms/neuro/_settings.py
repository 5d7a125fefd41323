"""The options of a subject, of the group, and of model recovery.

Each is declared once, with its default, its check, and the types that it may have as a key of
study files. Edition 2 has other defaults for a few, and some options of its own. Records hold them
as they are here.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import Field, asdict, dataclass, field, fields, replace
from functools import partial
from typing import Any, Literal, NotRequired, Self, TypeAlias, TypedDict, TypeVar, cast

import numpy as np

from .. import AR1, ARMA11
from .._arrays.checks import choice, number, positive, whole_number
from .._arrays.messages import quoted
from .._limits import FEWEST_PERMUTATIONS, PERMUTATIONS, THRESHOLD, checked_permutations, checked_r2
from .._options import advice, option_at_fault
from ._names import require_file_names

_Value = TypeVar("_Value")
# A check takes what the user gave and the option's name, and returns what the record holds.
_Check: TypeAlias = Callable[[Any, str], object]
# The types that a key of a study file may have.
KeyTypes: TypeAlias = tuple[type, ...]
NUMBER = int, float
TEXTS = str, list
Noise: TypeAlias = Literal["ar1", "arma", "iid", "voxel"] | float | AR1 | ARMA11
# A name, an AR(1) coefficient, or an ARMA(1,1) model's rho and phi.
RecordedNoise: TypeAlias = str | float | dict[str, float]
Patterns: TypeAlias = str | Sequence[str] | None
Variables: TypeAlias = Mapping[str, Sequence[float | str | None]]
_METHODS = "vb", "gibbs", "exact", "ep", "auto"


class Contrast(TypedDict):
    """A sum of one model's weights, by default of the fullest model that has them all."""

    model: NotRequired[str | None]
    weights: Mapping[str, float]


class _UnstatedText(str):
    """A default that edition 2 replaces. It equals the plain text, which a user may still state."""


class _UnstatedCount(int):
    """Likewise for a number."""


UNSTATED_NOISE = cast(Literal["ar1"], _UnstatedText("ar1"))
UNSTATED_SPLITS = _UnstatedCount(2)
UNSTATED_METHOD = cast(Literal["vb"], _UnstatedText("vb"))
UNSTATED_NAN_POLICY = cast(Literal["propagate"], _UnstatedText("propagate"))


def setting(
    default: _Value,
    check: _Check,
    *,
    in_study: KeyTypes = (),
    keyword: str = "",
    in_edition_2: object = None,
    since: int = 1,
) -> _Value:
    """Declare an option. ``in_study`` makes it a key of study files.

    ``keyword`` is its name in the public function, if the record has another. ``in_edition_2`` is
    its default there, if that differs. ``since`` is the first edition that has the option.
    """
    metadata = {"check": check, "types": in_study, "keyword": keyword}
    return field(default=default, metadata=metadata | {"second": in_edition_2, "since": since})


def needs_edition_2(name: str) -> ValueError:
    return ValueError(
        option_at_fault(name) + " is new in edition 2" + advice("; pass {edition}", edition=2)
    )


@dataclass(frozen=True)
class _Settings:
    """The base of classes whose fields are each a `setting`."""

    @classmethod
    def by_keyword(cls) -> dict[str, Field[object]]:
        return {option.metadata["keyword"] or option.name: option for option in fields(cls)}

    @classmethod
    def study_keys(cls) -> dict[str, KeyTypes]:
        """The options that study files may set, with the types that each may have there."""
        types = {name: option.metadata["types"] for name, option in cls.by_keyword().items()}
        return {name: allowed for name, allowed in types.items() if allowed}

    @classmethod
    def of(cls, arguments: Mapping[str, object]) -> Self:
        """Check those of a function's arguments that are settings. The others are ignored."""
        edition = checked_edition(arguments.get("edition", 1), option_at_fault("edition"))
        checked = {}
        for keyword, option in cls.by_keyword().items():
            value = arguments.get(keyword, option.default)
            if edition == 2 and value is option.default:
                value = option.metadata["second"] or value
            if value is not None or option.default is not None:
                value = option.metadata["check"](value, option_at_fault(keyword))
            if edition < option.metadata["since"] and value != option.default:
                raise needs_edition_2(keyword)
            checked[option.name] = value
        return cls(**checked)

    def recorded(self) -> dict[str, Any]:
        """The options of its edition, as a record holds them."""
        values = asdict(self)
        edition = values.get("edition", 1)
        known = (option.name for option in fields(self) if option.metadata["since"] <= edition)
        return {name: values[name] for name in known}


def checked_edition(edition: object, name: str) -> int:
    return whole_number(edition, name, minimum=1, maximum=2)


def switch(value: object, _: str) -> bool:
    return bool(value)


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
    """Convert a cut-off to Hz. Its size shows its unit, as none is above 1 Hz or below 1 s."""
    value = positive(high_pass, name)
    return value if value < 1 else 1 / value


def _smoothing(smoothing: float, name: str) -> float | None:
    return None if number(smoothing, name) == 0 else positive(smoothing, name)


def _patterns(patterns: str | Sequence[str], _: str) -> list[str] | None:
    given = [patterns] if isinstance(patterns, str) else patterns
    return [str(pattern) for pattern in given if pattern] or None


@dataclass(frozen=True)
class SubjectSettings(_Settings):
    """The options of `cv_lme_maps`."""

    nuisance_columns: list[str] | None = setting(None, _patterns)
    high_pass_hz: float | None = setting(
        None, _hertz, in_study=(*NUMBER, bool), keyword="high_pass"
    )
    tr: float | None = setting(None, positive, in_study=NUMBER)
    noise: RecordedNoise = setting(
        UNSTATED_NOISE, _noise, in_study=(str, *NUMBER), in_edition_2="arma"
    )
    gap: int = setting(10, partial(whole_number, minimum=0), in_study=(int,))
    splits: int = setting(
        UNSTATED_SPLITS, partial(whole_number, minimum=2), in_study=(int,), in_edition_2=4
    )
    decimal: str | None = setting(None, partial(choice, options=(".", ",")))
    per_run_columns: list[str] | None = setting(None, _patterns)
    scale_runs: bool = setting(False, switch, in_study=(bool,))
    drop_first: int = setting(0, partial(whole_number, minimum=0), in_study=(int,))
    drop_flagged: list[str] | None = setting(None, _patterns, in_study=TEXTS)
    mask_threshold: float | None = setting(None, number, in_study=NUMBER)
    resample_mask: bool = setting(False, switch)
    smoothing: float | None = setting(None, _smoothing, in_study=NUMBER)
    searchlight: float | None = setting(None, positive, in_study=NUMBER)
    probabilities: bool = setting(False, switch, in_study=(bool,))
    log_bf: str | None = setting(None, lambda model, _: model, in_study=(str,))
    average: list[str] | None = setting(None, _patterns, in_study=TEXTS)
    baseline: bool = setting(False, switch, in_edition_2=True)
    save_designs: bool = setting(False, switch)
    like_macs: bool = setting(False, switch)
    edition: int = setting(1, checked_edition, in_study=(int,), since=2)
    regions: str | None = setting(
        None, partial(choice, options=("mean",)), in_study=(str,), since=2
    )

    @property
    def usual_splits(self) -> int:
        """The default of its edition."""
        return self.of({"edition": self.edition}).splits


def _families(families: Mapping[str, Sequence[str]], _: str) -> dict[str, Sequence[str]] | None:
    """Copy the families. Text in place of a list is refused later, where the models are known."""
    if not families:
        return None
    return {
        name: given if isinstance(given, str) else list(given) for name, given in families.items()
    }


def _labels(labels: Sequence[str], _: str) -> Sequence[str]:
    return labels if isinstance(labels, str) else list(map(str, labels))


def _covariate_texts(values: Sequence[float | str | None], _: str) -> Sequence[str]:
    """Return the values as text, since JSON has no NaN."""
    if isinstance(values, str):
        return values
    return ["n/a" if value is None else str(value) for value in values]


def _threshold(threshold: float, name: str) -> float:
    if not 0 <= number(threshold, name) < 1:
        raise ValueError(name + f" must be a probability below 1; got {threshold}")
    return float(threshold)


def _cluster_threshold(z: float, name: str) -> float:
    if number(z, name) < 1:
        raise ValueError(name + f" must be a z of at least 1, such as 3.1 for p = 0.001; got {z}")
    return float(z)


def _variables(given: Variables, name: str) -> dict[str, Sequence[str]] | None:
    """Return each variable's values as text. A DataFrame has one in each column."""
    if not hasattr(given, "items") or hasattr(given, "to_frame"):
        raise TypeError(name + " must map each variable's name to its value in each subject")
    return {str(key): _covariate_texts(values, name) for key, values in given.items()} or None


def _covariates(given: Variables, name: str) -> dict[str, Sequence[str]] | None:
    variables = _variables(given, name)
    require_file_names(variables or (), "covariate", "_model")
    return variables


def _contrast(given: object, place: str) -> Contrast:
    keys = given if isinstance(given, Mapping) else {}
    weights = keys.get("weights")
    model = keys.get("model")
    is_well_formed = isinstance(weights, Mapping) and isinstance(model, str | None)
    if not (weights and is_well_formed and keys.keys() <= {"model", "weights"}):
        raise ValueError(
            f"{place} needs weights for regressors, as in weights = {{ face = 1, house = -1 }}, "
            f"and may name a model; got {quoted(given)}"
        )
    factors = {str(name): number(weights[name], f"a weight of {place}") for name in weights}
    if not any(factors.values()):
        raise ValueError(f"all weights of {place} are 0")
    return {"model": model, "weights": {name: factor for name, factor in factors.items() if factor}}


def _contrasts(given: Mapping[str, object], name: str) -> dict[str, Contrast] | None:
    if not isinstance(given, Mapping):
        raise TypeError(name + " must map each contrast's name to its model and weights")
    require_file_names(given, "contrast", "_mean")
    return {key: _contrast(given[key], f"the contrast {quoted(key)}") for key in given} or None


@dataclass(frozen=True)
class GroupSettings(_Settings):
    """The options of `group_maps`."""

    families: Mapping[str, Sequence[str]] | None = setting(None, _families, in_study=(dict,))
    alpha0: float | None = setting(
        None, lambda prior, _: np.asarray(prior, float).tolist(), in_study=NUMBER
    )
    method: str = setting(
        UNSTATED_METHOD, partial(choice, options=_METHODS), in_study=(str,), in_edition_2="auto"
    )
    nan_policy: str = setting(
        UNSTATED_NAN_POLICY, partial(choice, options=("propagate", "omit")), in_study=(str,)
    )
    seed: int = setting(0, partial(whole_number, minimum=0), in_study=(int,))
    within: str | None = setting(None, partial(choice, options=("dirichlet", "equal")))
    groups: Sequence[str] | None = setting(None, _labels)
    conditions: Sequence[str] | None = setting(None, _labels)
    covariate: Sequence[str] | None = setting(None, _covariate_texts)
    mask_threshold: float | None = setting(None, number)
    resample_mask: bool = setting(False, switch)
    threshold: float = setting(0.95, _threshold, in_study=NUMBER)
    min_cluster: int = setting(1, partial(whole_number, minimum=1), in_study=(int,))
    permutations: int | None = setting(
        None,
        partial(checked_permutations, fewest=FEWEST_PERMUTATIONS),
        in_study=(int,),
        in_edition_2=PERMUTATIONS,
    )
    ffx: bool = setting(False, switch)
    report: bool = setting(False, switch)
    edition: int = setting(1, checked_edition, in_study=(int,), since=2)
    uncorrected: bool = setting(False, switch, in_study=(bool,), since=2)
    cluster_threshold: float = setting(THRESHOLD, _cluster_threshold, in_study=NUMBER, since=2)
    contrasts: Mapping[str, Contrast] | None = setting(None, _contrasts, in_study=(dict,), since=2)
    covariates: Mapping[str, Sequence[str]] | None = setting(None, _covariates, since=2)
    adjust: Mapping[str, Sequence[str]] | None = setting(None, _variables, since=2)

    @property
    def has_uncorrected(self) -> bool:
        return self.edition == 1 or self.uncorrected

    def unused(self) -> list[str]:
        """The options that were set, although only uncorrected maps use them and there are none."""
        usual = self.of({"edition": self.edition})
        names = "method", "alpha0", "within", "threshold", "min_cluster"
        changed = [name for name in names if getattr(self, name) != getattr(usual, name)]
        return [] if self.has_uncorrected else changed

    def for_regions(self) -> Self:
        """Regions often lack coverage in a few subjects, so edition 2 tests them in the others."""
        is_open = self.edition == 2 and isinstance(self.nan_policy, _UnstatedText)
        return replace(self, nan_policy="omit") if is_open else self

    def __post_init__(self) -> None:
        if self.conditions is None:
            return
        if self.groups is not None:
            both = option_at_fault("groups") + " and " + option_at_fault("conditions")
            raise ValueError(both + " cannot be compared at once; give one of them")
        if self.ffx:
            raise ValueError(advice("{ffx=True} is for one condition at a time"))
        if self.covariate is not None:
            raise ValueError(advice("{covariate} is for one condition at a time, not {conditions}"))
        if self.covariates or self.adjust:
            option = option_at_fault("covariates" if self.covariates else "adjust")
            raise ValueError(option + advice(" is for one condition at a time, not {conditions}"))
        if self.permutations and self.edition == 1:
            raise ValueError(
                advice("{permutations}, {baseline} and {mesh} are for one condition at a time")
            )


def _coefficient(rho: float, name: str) -> float:
    if not abs(number(rho, name)) < 1:
        raise ValueError(name + f" must be strictly between -1 and 1; got {rho}")
    return float(rho)


@dataclass(frozen=True)
class RecoverySettings(_Settings):
    """A study's table ``[recovery]``. ``ar1`` and ``scans`` stand in for what scans will show."""

    r2: float = setting(0.05, checked_r2, in_study=NUMBER)
    simulations: int = setting(
        2000, partial(whole_number, minimum=100, maximum=10_000), in_study=(int,)
    )
    ar1: float | None = setting(None, _coefficient, in_study=NUMBER)
    scans: int | None = setting(
        None, partial(whole_number, minimum=4, maximum=20_000), in_study=(int,)
    )
