"""The import layers of docs/architecture.md, and that nothing lacks a twin or a benchmark."""

import ast
import inspect
import sys
from importlib.util import resolve_name

import pytest

import fastbms as fb
from asv_bench.benchmarks._cases import CASES

from .support import ROOT, python

UPPER = "fastbms.cvBMS", "fastbms.neuro", "fastbms.cli", "fastbms._tables", "fastbms.__"


def imports(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def is_allowed(module, imported):
    if imported.split(".")[0] in sys.stdlib_module_names or module.startswith(UPPER):
        return True
    if module.startswith("fastbms.kernels"):
        return imported.startswith(
            ("numba", "llvmlite", "numpy", "fastbms.kernels", "fastbms._lazy")
        )
    if module.startswith("fastbms.reference"):
        return imported.startswith(("numpy", "scipy", "fastbms.reference"))
    lower = not imported.startswith((*UPPER, "fastbms.reference"))
    return lower and imported.startswith(("numba", "numpy", "scipy", "fastbms"))


def test_layers():
    modules = {
        ".".join(path.relative_to(ROOT).parts): path for path in ROOT.glob("fastbms/**/*.py")
    }
    assert len(modules) > 50
    assert [
        (m, name)
        for m, path in modules.items()
        for name in imports(path)
        if not is_allowed(m, name)
    ] == []


def test_twins_do_not_load_numba():
    assert (
        python("-c", "import sys, fastbms.reference; print('numba' in sys.modules)").stdout
        == "False\n"
    )


@pytest.mark.parametrize("topic", fb.reference.__all__)
def test_each_function_has_a_twin_with_its_arguments_and_a_benchmark(topic):
    def arguments(function):
        return [
            (p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()
        ]

    module = getattr(fb, topic)
    for name in set(module.__all__) - {"plan"}:
        if inspect.isfunction(function := getattr(module, name)):
            assert arguments(function) == arguments(getattr(getattr(fb.reference, topic), name))
            assert f"{topic}.{name}" in CASES
