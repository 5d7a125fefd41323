"""What the labels of rows and columns suggest. Nothing is left out for its label alone.

The patterns are matched against `simplified` names, or against their words.
"""

import re
from collections import Counter
from collections.abc import Sequence

_SUBJECT = "sub|subj|sbj|subject|participant|patient|animal"
_SUBJECT_PREFIX = f"{_SUBJECT}|vp|id|rat|mouse|control|ctrl?|hc|pat"
_MODEL_PREFIX = "mod|mdl|model|glm"
# The first alternative is the empty name.
_ID_HEADER = (
    r"|unnamed\d*|index|idx|level0|row(name|number)s?|ids?"
    f"|({_SUBJECT})s?(id|idx|index|no|nr|num|number|code)?"
)
_MEAN = "(grand|group)?(mean|average|avg|median|mittel(wert)?|moyenne|promedio|media|gemiddelde)"
_SUMMARY = f"{_MEAN}|(grand|group)?(totals?|sum|summe|gesamt)|stde?v|standard(deviation|error)"
_SHORT_SUMMARY = "sd|std|se|sem|var|min|max|count|range|all|ci|iqr|quartile"
_TRAIT = "age|sex|gender|iq|site|cohort|year|code|height|bmi|excluded?|included?|id"
_COVARIATE = (
    "group|grp|cond|condition|session|ses|run|block|score|rt|acc|accuracy|correct|weight|best"
    "|winner|rank|r2|delta|diff|difference|min|max"
)
# The kind of value that each word states.
_CRITERIA = {
    **dict.fromkeys(("lme", "cvlme", "evidence", "elbo", "ll", "loglik", "logl"), "lme"),
    **dict.fromkeys(("nll", "negll", "negloglik"), "nll"),
    **{name: name for name in ("bic", "aic", "aicc", "dic", "waic", "looic", "deviance", "elpd")},
    "dev": "deviance",
}


def simplified(name: str) -> str:
    """Return the letters and digits of a name, in lower case."""
    return re.sub(r"[\W_]", "", name.casefold())


def words_of(name: str) -> list[str]:
    """Split a name into lower-case words. ``meanRT``, ``BIC1`` and ``RWBIC`` each have two."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<!\bW)(?=[AB]IC|NLL)|(?<=[AB]IC)(?!c)", " ", name)
    return re.findall(r"[^\W\d_]+|\d+", spaced.casefold())


def stem_of(name: str) -> frozenset[str]:
    """Return the words of a name that do not state a kind of value, as ``rw`` in ``rw_bic``."""
    return frozenset(words_of(name)) - {*_CRITERIA, "neg", "negative"}


def shape_of(label: str) -> str:
    """Replace each number by 0, so that ``sub-01`` and ``sub-17`` become equal."""
    return re.sub(r"\d+", "0", label)


def criterion_in(name: str) -> str | None:
    """Return the kind of value that a name such as ``rw_BIC`` states, if it states one."""
    if re.search(r"(-|(?<![a-z])m|neg)2_?l(l|og)", name.casefold()):  # as in -2LL
        return "deviance"
    words = [simplified(name), *words_of(name)]
    if "elpd" in words:  # as in waic_elpd
        return "elpd"
    kind = next((_CRITERIA[word] for word in words if word in _CRITERIA), None)
    if kind == "lme" and {"neg", "negative", "minus"} & set(words):
        return "nll"
    return kind


def _matches(pattern: str, name: str) -> bool:
    return bool(re.fullmatch(pattern, simplified(name)))


def _has_word(pattern: str, name: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in [simplified(name), *words_of(name)])


def is_id_header(name: str, *, surely: bool = False) -> bool:
    """Whether a column of this name holds subjects' labels or row numbers.

    ``surely`` leaves out names such as ``PID``, which a model may have too.
    """
    pattern = _ID_HEADER if surely else f"{_ID_HEADER}|rows?|no|nr|sid|pid|vp|ppt?|code"
    return _matches(pattern, name)


def is_model_header(name: str) -> bool:
    """Whether a column of this name holds the names of models, as in a long table."""
    return _matches("(model|mdl|mod)s?(name|id|no|nr|num|number|idx|index|label)?", name)


def is_group_header(name: str) -> bool:
    return _matches("(group|grp|gruppe|diagnosis|dx|population|cohort)s?(name|id|label|no)?", name)


def is_condition_header(name: str) -> bool:
    conditions = "condition|cond|session|ses|visit|day|drug|treatment|timepoint"
    return _matches(f"({conditions})s?(name|id|label|no)?", name)


def is_count_header(name: str) -> bool:
    """Whether this is a name such as ``n_trials`` or ``num_params``."""
    counted = "t|trials?|obs|observations|data|points|samples|scans|choices|pars?|params?"
    return _matches(f"(n|num|no|nr|number)(of|free|valid)?({counted}|parameters)", name)


def is_criterion_header(name: str) -> bool:
    """Whether the name is a kind of value, such as ``BIC``, and nothing else."""
    return simplified(name) in _CRITERIA


def is_trait_header(name: str) -> bool:
    """Whether this is a fact about subjects, after which a model is seldom named."""
    return _has_word(_TRAIT, name) or simplified(name) in ("k", "n", "df", "dof", "trials")


def may_be_covariate_header(name: str) -> bool:
    """Whether a covariate could have this name. A model could have it too."""
    return _has_word(_COVARIATE, name) or is_count_header(name) or is_trait_header(name)


def is_difference_header(name: str, names: Sequence[str]) -> bool:
    """Whether it has a word such as ``delta``, or joins two of ``names``, as ``rw-wsls`` does."""
    is_joined = "-" in name and all(part.strip() in names for part in name.split("-", 1))
    return is_joined or _has_word("d|delta|diff|difference|[dl]?(log)?bf|vs|minus|δ.*", name)


def is_mean_label(label: str) -> bool:
    return _matches(f"{_MEAN}|m", label)


def is_summary_label(label: str) -> bool:
    return _matches(_SUMMARY, label)


def may_be_summary_label(label: str) -> bool:
    """Like `is_summary_label`, but with short words that could be a subject's name or initials."""
    if "%" in label or label in ("M", "N", "n"):
        return True
    return _has_word(f"{_SUMMARY}|{_SHORT_SUMMARY}", label)


def _are_mostly_numbered(prefixes: str, labels: Sequence[str]) -> bool:
    count = sum(_matches(rf"({prefixes})\d+[a-z]?", label) for label in labels)
    return count > 1 and 2 * count > len(labels)


def look_like_subjects(labels: Sequence[str], *, surely: bool = False) -> bool:
    """Whether most are like ``sub-01``. ``surely`` leaves out ``S1``, which may be a model."""
    return _are_mostly_numbered(_SUBJECT_PREFIX if surely else f"{_SUBJECT_PREFIX}|s|pp?", labels)


def look_like_models(labels: Sequence[str], *, surely: bool = False) -> bool:
    """Whether most are like ``model1``. ``surely`` leaves out ``M1``, which may be a mouse."""
    return _are_mostly_numbered(_MODEL_PREFIX if surely else f"{_MODEL_PREFIX}|m", labels)


def are_placeholders(labels: Sequence[str]) -> bool:
    """Whether all are empty, numbers, or names that software makes up, such as ``V1``."""
    return all(_matches(r"(v|x|var|col|column|unnamed)?\d*", label) for label in labels)


def in_series(labels: Sequence[str]) -> list[bool | None]:
    """Say of each label whether it is numbered like others, as ``sub-01`` is.

    If few labels are, there is no series, and each answer is None.
    """
    stems = [re.sub(r"\d.*", "0", label) for label in labels]  # S11b is one of S1, S2...
    counts = Counter(stems)
    numbered = [
        "0" in stem and "%" not in label and counts[stem] > 1
        for stem, label in zip(stems, labels, strict=True)
    ]
    if 2 * sum(numbered) > len(labels) or sum(numbered) > 3:
        return list(numbered)
    return [None] * len(labels)
