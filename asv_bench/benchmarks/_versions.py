"""Give each benchmark a version that changes with its inputs.

asv compares only results of one version, which by default it takes from the benchmark's own few
lines. Here it comes from all definitions in this package that those lines lead to. Comments,
docstrings and layout do not count.
"""

import ast
import copy
import hashlib
from functools import cache
from pathlib import Path

from ._inputs import QUICK


@cache
def _definitions(module):
    """Map each name in a module to the statements that set it, or to its module and name there."""
    tree = ast.parse(Path(__file__).with_name(f"{module}.py").read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node):
            node.body = node.body[1:] or [ast.Pass()]
    found = {}
    for node in tree.body:
        if isinstance(node, ast.ImportFrom) and node.level:
            for alias in node.names:
                origin = (node.module, alias.name) if node.module else (alias.name, None)
                found[alias.asname or alias.name] = origin
        elif isinstance(node, ast.FunctionDef | ast.ClassDef):
            found[node.name] = [node]
        else:
            for part in ast.walk(node):
                if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store):
                    found.setdefault(part.id, []).append(node)
    return found


def _used_by(module, node):
    """Yield the module and name of all that a piece of code may refer to."""
    for part in ast.walk(node):
        if isinstance(part, ast.Name):
            yield module, part.id
        elif isinstance(part, ast.Attribute) and isinstance(part.value, ast.Name):
            origin = _definitions(module).get(part.value.id)
            if isinstance(origin, tuple):
                yield origin[0], part.attr


@cache
def _pieces(module, name, cases):
    """Return a definition as (case, code, what it uses), where None stands for every case.

    A table's entries are cut out, so that editing one leaves the others' history alone.
    """
    found = _definitions(module).get(name, [])
    if isinstance(found, tuple):
        return _pieces(*found, cases)
    pieces = []
    for statement in copy.deepcopy(found):
        pieces.append((None, statement))
        for table in (node for node in ast.walk(statement) if isinstance(node, ast.Dict)):
            for at in reversed(range(len(table.keys))):
                if getattr(table.keys[at], "value", None) in cases:
                    pieces.append((table.keys.pop(at).value, table.values.pop(at)))
    return [(case, ast.unparse(node), set(_used_by(module, node))) for case, node in pieces]


def version_of(owner, case=None, cases=frozenset()):
    """Hash the code that a class or function leads to, for one of a table's ``cases``."""
    waiting = {(owner.__module__.rpartition(".")[2], owner.__name__)}
    seen, sources = set(), set()
    while waiting:
        seen.add(definition := waiting.pop())
        for of_case, code, used in _pieces(*definition, cases):
            if of_case in (None, case):
                sources.add(code)
                waiting |= used - seen
    return hashlib.sha256(repr((QUICK, case, sorted(sources))).encode()).hexdigest()


def versioned(owner):
    """Decorate a benchmark's function or class."""
    owner.version = version_of(owner)
    return owner


def for_each_case(make_class, table, module, chosen=None):
    """Return a versioned class for each case of a table, by a name that asv can show."""
    topic = module.rpartition(".")[2]
    classes = {}
    for case in table if chosen is None else chosen:
        made = make_class(case)
        made.version = version_of(make_class, case, frozenset(table))
        letters = (char if char.isalnum() else " " for char in case.removeprefix(f"{topic}."))
        made.__name__ = made.__qualname__ = "_".join("".join(letters).split())
        made.__module__ = module
        classes[made.__name__] = made
    return classes
