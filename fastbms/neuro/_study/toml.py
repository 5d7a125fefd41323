"""A study file's text, within limits: the parser's time and memory grow fast with its nesting."""

import re
from itertools import accumulate
from pathlib import Path

from ..._paths import contents
from ..._tables.text import decoded

_LARGEST_BYTES = 1 << 20
_DEEPEST = 16
# A closing mark is optional, so that text which lacks it is scanned only once.
_STRING_OR_COMMENT = re.compile(
    r'''"""(?:\\.|[^\\])*?(?:"{3,5}|\Z)|"(?:\\.|[^"\\\n])*"?|#[^\n]*|'''
    r"""'''.*?(?:'{3,5}|\Z)|'[^'\n]*'?""",
    re.DOTALL,
)


def study_text(path: Path, notes: list[str]) -> str:
    text = re.sub("\r\n?", "\n", decoded(contents(path, _LARGEST_BYTES, "study files"), notes))
    bare = _STRING_OR_COMMENT.sub("", text)
    steps = (1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare))
    dots = (key.count(".") for key in re.split("[,=\n]", bare))
    if max(accumulate(steps), default=0) > _DEEPEST or max(dots) >= _DEEPEST:
        raise ValueError(f"its keys or brackets nest deeper than the limit, {_DEEPEST} levels")
    return text
