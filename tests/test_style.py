"""The rules of docs/contributing.md that ruff has no check for."""

import ast
from collections import Counter

import pytest

from .support import ROOT

# Libraries are configured through these attributes, and the twins' results are plain namespaces.
FOREIGN = {"args", "_cache", "file_like", "showwarning", "writeable"}
MAY_SET_ATTRIBUTES = "kernels", "reference"


def is_sequence(node):
    is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
    return is_text or isinstance(node, ast.List | ast.ListComp | ast.JoinedStr | ast.Tuple)


def is_flag(node):
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) in ("all", "any", "bool", "hasattr", "isinstance")
    is_negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    return is_negation or isinstance(node, ast.Compare | ast.BoolOp)


def flattens_options(node, room):
    """Whether an f-string holds advice, or an error that may carry some."""
    if isinstance(node, ast.FormattedValue):
        return "advice(" in ast.unparse(node)
    if room == "_arrays" or not isinstance(node, ast.ExceptHandler):
        return False
    return "ValueError" in ast.unparse(node.type) and f"{{{node.name}}}" in ast.unparse(node)


def faults(source, room=""):
    for node in ast.walk(ast.parse(source)):
        if getattr(node, "id", None) == "own" or getattr(node, "arg", None) == "own":
            yield node.lineno, "name the variable for what it holds"
        if isinstance(node, ast.BinOp) and is_sequence(node.left) and is_flag(node.right):
            yield node.lineno, "write if"
        if getattr(node, "arg", None) == "notes" and isinstance(node, ast.arg):
            yield node.lineno, "call note() where the note arises"
        if isinstance(node, ast.For) and ast.unparse(node.iter).endswith("[:1]"):
            yield node.lineno, "write if"
        if flattens_options(node, room):
            yield node.lineno, "join with +, and take an error's text by message_of"
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            outside = ast.unparse(node.value) != "self" and node.attr not in FOREIGN
            if outside and room not in MAY_SET_ATTRIBUTES:
                yield node.lineno, "pass it to the constructor"


@pytest.mark.parametrize(
    "source",
    [
        "[own for own in x]",
        "lambda own: 1",
        "['a'] * bool(x)",
        "'a' * (x > 1)",
        "a.b = 1",
        "def read(path, notes): pass",
        "for first in errors[:1]: raise first",
        "f'{advice(a)}'",
        "try: a\nexcept ValueError as error: f'{error}'",
    ],
)
def test_the_rules_can_fail(source):
    assert list(faults(source))


@pytest.mark.slow
def test_the_source_is_plain():
    paths = list(ROOT.glob("fastbms/**/*.py"))
    assert len(paths) > 50
    assert [
        (path.name, *fault)
        for path in paths
        for fault in faults(path.read_text(encoding="utf-8"), path.relative_to(ROOT).parts[1])
    ] == []


@pytest.mark.slow
def test_a_class_name_has_one_meaning():
    names = Counter(
        node.name.lstrip("_")
        for path in ROOT.glob("fastbms/**/*.py")
        if path.parent.name != "reference"  # a twin's result is named as the function's is
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    # That of glm and that of mglm are both public.
    assert [name for name, count in names.items() if count > 1] == ["MaximumLikelihood"]
