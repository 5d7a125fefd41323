"""What the labels of rows and columns suggest. The values have the last word."""

import re
from collections import Counter
from collections.abc import Sequence

_SUBJECT = "sub|subj|sbj|subject|participant|patient|animal"
_LABEL_NAME = re.compile(
    r"|unnamed\d*|index|idx|level0|row(name|number)?s?|id|no|nr|ids|sid|pid|vp|ppt?"
    rf"|({_SUBJECT})s?(id|idx|index|no|nr|num|number|code)?"
)
_SUBJECT_LABEL = re.compile(rf"({_SUBJECT}|s|p|pp|vp|id|rat|mouse|control|ctrl?|hc|pat)\d+[a-z]?")
_MODEL_LABEL = re.compile(r"(m|mod|mdl|model|glm)\d+[a-z]?")
_MODEL_NAME = re.compile(r"(model|mdl|mod)s?(name|id|no|nr|num|number|idx|index|label)?")
_GROUP_NAME = re.compile(r"(group|grp|gruppe|diagnosis|dx|population|cohort)s?(name|id|label|no)?")
_CONDITION_NAME = re.compile(
    r"(condition|cond|session|ses|visit|day|drug|treatment|timepoint)s?(name|id|label|no)?"
)
_UNNAMED = re.compile(r"(v|x|var|col|column|unnamed)?\d*")
_COUNT_NAME = re.compile(
    r"k|df|dof|trials|(n|num|no|nr|number)(of|free|valid)?"
    r"(|t|trials?|obs|observations|data|points|samples|scans|choices|pars?|params?|parameters)"
)
_COVARIATE_NAME = re.compile(
    r"age|sex|gender|iq|group|grp|cond|condition|session|ses|site|cohort|run|block|year|code"
    r"|score|rt|acc|accuracy|weight|height|bmi|excluded?|included?|best|winner|rank|r2|delta"
    r"|diff|difference|min|max|id"
)
_SUMMARY = re.compile(
    r"(grand|group)?(totals?|sum|mean|average|avg|median)|stde?v|standard(deviation|error)"
)
# These can be a subject's initials or name, too.
_SHORT_SUMMARY = re.compile(r"sd|std|se|sem|var|min|max|count|range|all|ci|iqr|quartile")
_CRITERIA = {
    **dict.fromkeys(("lme", "cvlme", "evidence", "elbo", "ll", "loglik", "logl"), "lme"),
    **dict.fromkeys(("nll", "negll", "negloglik"), "nll"),
    "dev": "deviance",
    "bic": "bic",
    "aic": "aic",
    **{name: name for name in ("aicc", "dic", "waic", "looic", "deviance")},
}


def simplified(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def names_labels(name: str) -> bool:
    """Whether a column of this name holds subject labels or row numbers."""
    return bool(_LABEL_NAME.fullmatch(simplified(name)))


def names_models(name: str) -> bool:
    """Whether a column of this name holds the models' names."""
    return bool(_MODEL_NAME.fullmatch(simplified(name)))


def names_groups(name: str) -> bool:
    return bool(_GROUP_NAME.fullmatch(simplified(name)))


def names_conditions(name: str) -> bool:
    return bool(_CONDITION_NAME.fullmatch(simplified(name)))


def names_count(name: str) -> bool:
    return bool(name and _COUNT_NAME.fullmatch(simplified(name)))


def names_covariate(name: str) -> bool:
    """Whether this may be a fact about subjects. A model can have such a name, too."""
    return any(_COVARIATE_NAME.fullmatch(word) for word in words_of(name))


def names_summary(label: str) -> bool:
    return bool(_SUMMARY.fullmatch(simplified(label)))


def may_name_summary(label: str) -> bool:
    words = words_of(label)
    is_worded = any(_SUMMARY.fullmatch(word) or _SHORT_SUMMARY.fullmatch(word) for word in words)
    return "%" in label or label in ("M", "N", "n") or is_worded


def words_of(name: str) -> list[str]:
    """``meanRT`` has two, and so have ``BIC1`` and ``RWBIC``."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<!\bW)(?=[AB]IC|NLL)|(?<=[AB]IC)(?!c)", " ", name)
    return re.findall(r"[^\W\d_]+|\d+", spaced.casefold())


def criterion_in(name: str) -> str | None:
    """The kind of value that a name such as ``rw_BIC`` states."""
    words = [simplified(name), *words_of(name)]
    found = next((_CRITERIA[word] for word in words if word in _CRITERIA), None)
    return "nll" if found == "lme" and {"neg", "negative", "minus"} & {*words} else found


def names_criterion(name: str) -> bool:
    """Whether the name is a kind of value and nothing else."""
    return simplified(name) in _CRITERIA


def _mostly(pattern: re.Pattern[str], labels: Sequence[str]) -> bool:
    matches = sum(bool(pattern.fullmatch(simplified(label))) for label in labels)
    return matches > 1 and 2 * matches > len(labels)


def look_like_subjects(labels: Sequence[str]) -> bool:
    return _mostly(_SUBJECT_LABEL, labels)


def look_like_models(labels: Sequence[str]) -> bool:
    return _mostly(_MODEL_LABEL, labels)


def say_nothing(labels: Sequence[str]) -> bool:
    """Whether these are numbers, or names that software makes up, such as ``V1``."""
    return all(_UNNAMED.fullmatch(simplified(label)) for label in labels)


def shape_of(label: str) -> str:
    return re.sub(r"\d+", "0", label)


def in_series(labels: Sequence[str]) -> list[bool | None]:
    """Whether each label is numbered like others, as ``sub-01`` is; None if few are."""
    shapes = [shape_of(label) for label in labels]
    counts = Counter(shapes)
    numbered = ["0" in shape and "%" not in shape and counts[shape] > 1 for shape in shapes]
    if 2 * sum(numbered) > len(labels) or sum(numbered) > 3:
        return list(numbered)
    return [None] * len(labels)
