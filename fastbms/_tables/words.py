"""What the labels of rows and columns suggest. Nothing is left out on their word alone."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

_SUBJECT = "sub|subj|sbj|subject|participant|patient|animal"
_SUBJECT_LABEL = rf"{_SUBJECT}|vp|id|rat|mouse|control|ctrl?|hc|pat"
_MODEL_LABEL = "mod|mdl|model|glm"
_LABELS = rf"|unnamed\d*|index|idx|level0|row(name|number)s?|ids?|({_SUBJECT})s?"
_LABELS += "(id|idx|index|no|nr|num|number|code)?"
_MEAN = "(grand|group)?(mean|average|avg|median|mittel(wert)?|moyenne|promedio|media|gemiddelde)"
_SUMMARY = f"{_MEAN}|(grand|group)?(totals?|sum|summe|gesamt)|stde?v|standard(deviation|error)"
_TRAITS = "age|sex|gender|iq|site|cohort|year|code|height|bmi|excluded?|included?|id"
_CRITERIA = {
    **dict.fromkeys(("lme", "cvlme", "evidence", "elbo", "ll", "loglik", "logl"), "lme"),
    **dict.fromkeys(("nll", "negll", "negloglik"), "nll"),
    **{name: name for name in ("bic", "aic", "aicc", "dic", "waic", "looic", "deviance", "elpd")},
    "dev": "deviance",
}


def simplified(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _is(pattern: str) -> Callable[[str], bool]:
    return lambda name: bool(re.fullmatch(pattern, simplified(name)))


def _has_word(pattern: str, name: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in [simplified(name), *words_of(name)])


surely_names_labels = _is(_LABELS)
names_labels = _is(f"{_LABELS}|rows?|no|nr|sid|pid|vp|ppt?|code")  # of subjects, or rows' numbers
names_models = _is("(model|mdl|mod)s?(name|id|no|nr|num|number|idx|index|label)?")
names_groups = _is("(group|grp|gruppe|diagnosis|dx|population|cohort)s?(name|id|label|no)?")
names_conditions = _is(
    "(condition|cond|session|ses|visit|day|drug|treatment|timepoint)s?(name|id|label|no)?"
)
names_count = _is(
    "(n|num|no|nr|number)(of|free|valid)?"
    "(t|trials?|obs|observations|data|points|samples|scans|choices|pars?|params?|parameters)"
)
names_mean = _is(f"{_MEAN}|m")
names_summary = _is(_SUMMARY)
names_criterion = _is("|".join(_CRITERIA))  # a kind of value, and nothing else


def names_trait(name: str) -> bool:
    """Whether this is a fact about subjects, after which a model is seldom named."""
    return _has_word(_TRAITS, name) or simplified(name) in ("k", "n", "df", "dof", "trials")


def may_name_covariate(name: str) -> bool:
    """Models have such names too."""
    words = (
        "group|grp|cond|condition|session|ses|run|block|score|rt|acc|accuracy|correct|weight|best"
    )
    words += "|winner|rank|r2|delta|diff|difference|min|max"
    return _has_word(words, name) or names_count(name) or names_trait(name)


def names_difference(name: str, names: Sequence[str]) -> bool:
    """By a word, or by joining two of the ``names``, as ``rw-wsls`` does."""
    is_joined = "-" in name and all(part.strip() in names for part in name.split("-", 1))
    return is_joined or _has_word("d|delta|diff|difference|[dl]?(log)?bf|vs|minus|δ.*", name)


def may_name_summary(label: str) -> bool:
    """The short ones can be a subject's initials or name, too."""
    short = "sd|std|se|sem|var|min|max|count|range|all|ci|iqr|quartile"
    return "%" in label or label in ("M", "N", "n") or _has_word(f"{_SUMMARY}|{short}", label)


def words_of(name: str) -> list[str]:
    """``meanRT`` has two, and so have ``BIC1`` and ``RWBIC``."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<!\bW)(?=[AB]IC|NLL)|(?<=[AB]IC)(?!c)", " ", name)
    return re.findall(r"[^\W\d_]+|\d+", spaced.casefold())


def criterion_in(name: str) -> str | None:
    """The kind of value that a name such as ``rw_BIC`` states."""
    words = [simplified(name), *words_of(name)]
    found = next((_CRITERIA[word] for word in words if word in _CRITERIA), None)
    found = "elpd" if "elpd" in words else found  # as in waic_elpd
    found = "deviance" if re.search(r"(-|(?<![a-z])m|neg)2_?l(l|og)", name.casefold()) else found
    return "nll" if found == "lme" and {"neg", "negative", "minus"} & {*words} else found


def stem_of(name: str) -> frozenset[str]:
    """The words of a name that do not state a kind of value."""
    return frozenset(words_of(name)) - {*_CRITERIA, "neg", "negative"}


def _mostly(prefixes: str, labels: Sequence[str]) -> bool:
    matches = sum(map(_is(rf"({prefixes})\d+[a-z]?"), labels))
    return matches > 1 and 2 * matches > len(labels)


def look_like_subjects(labels: Sequence[str], *, surely: bool = False) -> bool:
    """``S1`` and ``P1`` may be models, too."""
    return _mostly(_SUBJECT_LABEL if surely else f"{_SUBJECT_LABEL}|s|pp?", labels)


def label_subjects(name: str | None, cells: Sequence[str]) -> bool:
    return bool(name and names_labels(name)) or look_like_subjects(cells)


def look_like_models(labels: Sequence[str], *, surely: bool = False) -> bool:
    """``M1`` may be a mouse, too."""
    return _mostly(_MODEL_LABEL if surely else f"{_MODEL_LABEL}|m", labels)


def say_nothing(labels: Sequence[str]) -> bool:
    """Whether these are numbers, or names that software makes up, such as ``V1``."""
    return all(map(_is(r"(v|x|var|col|column|unnamed)?\d*"), labels))


def shape_of(label: str) -> str:
    return re.sub(r"\d+", "0", label)


def in_series(labels: Sequence[str]) -> list[bool | None]:
    """Whether each label is numbered like others, as ``sub-01`` is; None if few are."""
    stems = [re.sub(r"\d.*", "0", label) for label in labels]  # S11b is one of S1, S2...
    counts = Counter(stems)
    pairs = zip(stems, labels, strict=True)
    numbered = ["0" in stem and "%" not in label and counts[stem] > 1 for stem, label in pairs]
    if 2 * sum(numbered) > len(labels) or sum(numbered) > 3:
        return list(numbered)
    return [None] * len(labels)
