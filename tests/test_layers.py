"""The import layers of docs/contributing.md, and that nothing lacks a twin or a benchmark."""

import ast
import inspect
import sys
import typing
from functools import partial
from importlib.util import resolve_name

import pytest

import fastbms as fb
from asv_bench.benchmarks._cases import CASES

from .support import ROOT, python

TOPICS = [
    "ar",
    "correlation",
    "dirichlet",
    "glm",
    "group",
    "mglm",
    "models",
    "planning",
    "poisson",
    "simulate",
    "ttest",
]
ENGINE = {"kernels", "_arrays", "_clusters", "_linear", "_probability"}
NUMERIC = {"numba", "numpy", "scipy"}
# What each entry of fastbms/ may import, besides itself and the standard library.
MAY_IMPORT = {
    "_lazy": set(),
    "_paths": set(),
    "_notes": set(),
    "_options": {"_arrays"},
    "reference": {"numpy", "scipy"},
    "kernels": {"_lazy", "llvmlite", "numba", "numpy"},
    "_arrays": {"kernels", "matplotlib", "pandas", "threadpoolctl", "xarray", *NUMERIC},
    "_clusters": {"kernels", "_arrays", *NUMERIC},
    "_linear": ENGINE | NUMERIC,
    "_analysis": {"_notes", "_options", *ENGINE, *NUMERIC},
    "_probability": {"kernels", "_arrays", *NUMERIC},
    **{
        topic: {
            *TOPICS,
            "Evidence",
            *ENGINE,
            *NUMERIC,
            "_analysis",
            "_notes",
            "_options",
            "_tables",
            "pandas",
            "xarray",
        }
        for topic in TOPICS
    },
    "cvBMS": {*TOPICS, *ENGINE, *NUMERIC},
    "plot": {"group", "Evidence", "ModelComparison", "planning", "_arrays", "matplotlib", "numpy"},
    "_tables": {"_arrays", "_notes", "_options", "_paths", "h5py", "numpy", "scipy"},
}
ON_TOP = {"__init__", "__main__", "cli", "neuro"}
# Within neuro/, each room knows only those before it.
NEURO_ORDER = ["_readers", "_outputs", "_subject", "_group", "_cohort", "_study"]


def imports(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def is_allowed(module, imported):
    (_, home, *within), names = module.split("."), imported.split(".")
    if names[0] != "fastbms":
        return names[0] in sys.stdlib_module_names or home in ON_TOP or names[0] in MAY_IMPORT[home]
    target, inner = names[1], names[2:]
    if target == home:
        ranks = [NEURO_ORDER.index(room) for room in (inner[0], within[0]) if room in NEURO_ORDER]
        return home != "neuro" or ranks == sorted(ranks)
    if home == "__init__":  # it gives the top-level names their homes
        return True
    if target in (*TOPICS, "cvBMS", "neuro", "plot") and any(name[0] == "_" for name in inner):
        return False
    return home in ON_TOP or target in MAY_IMPORT[home]


def test_the_rules_can_fail():
    assert not is_allowed("fastbms.mglm._cv.py", "fastbms.glm._cv.cv_lme")
    assert not is_allowed("fastbms.cli._rfx.py", "fastbms.group._problem.Method")
    assert not is_allowed("fastbms._linear.planner.py", "fastbms.glm.plan")
    assert not is_allowed("fastbms.neuro._readers.runs.py", "fastbms.neuro._outputs.folder.Folder")
    assert not is_allowed("fastbms.neuro._cohort.py", "fastbms.neuro._study.run.run_study")
    assert not is_allowed("fastbms._probability.student.py", "fastbms._linear.solver.solve")
    assert not is_allowed("fastbms._arrays.checks.py", "fastbms._tables.grid.Grid")


def test_each_entry_of_the_package_has_a_layer():
    entries = {
        path.relative_to(ROOT).parts[1].removesuffix(".py") for path in ROOT.glob("fastbms/**/*.py")
    }
    assert entries == {*MAY_IMPORT, *ON_TOP}


def test_each_route_has_one_parallel_loop():
    loops = {
        path.name for path in ROOT.glob("fastbms/**/*.py") if " in prange(" in path.read_text()
    }
    assert loops == {"plain_loop.py", "shared_loop.py"}


@pytest.mark.parametrize("topic", [*TOPICS, "plot"])
def test_public_arguments_have_types_that_say_something(topic):
    module = getattr(fb, topic)
    for function in filter(inspect.isfunction, map(partial(getattr, module), module.__all__)):
        hints = typing.get_type_hints(function)
        assert [
            name for name in inspect.signature(function).parameters if hints[name] is typing.Any
        ] == []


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
    if inspect.isfunction(module):
        assert arguments(module) == arguments(getattr(fb.reference, topic)) and topic in CASES
        return
    for name in set(module.__all__) - {"plan"}:
        if inspect.isfunction(function := getattr(module, name)):
            assert arguments(function) == arguments(getattr(getattr(fb.reference, topic), name))
            assert f"{topic}.{name}" in CASES
