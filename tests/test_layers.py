"""The import layers of docs/contributing.md, and that nothing lacks a twin or a benchmark."""

import ast
import inspect
import re
import sys
import typing
from functools import cache, partial
from graphlib import TopologicalSorter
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
BASE = {"_arrays", "_cores", "_limits", "_notes", "_options", "_paths"}
ENGINE = {"kernels", "_clusters", "_linear", "_probability"}
NUMERIC = {"numba", "numpy", "scipy"}
IMAGING = {"filelock", "isal", "jinja2", "joblib", "nibabel", "nilearn", "psutil", "tqdm"}
# What each entry of fastbms/ may import, besides itself and the standard library.
MAY_IMPORT = {
    "_cores": {"numba"},
    "_lazy": set(),
    "_paths": set(),
    "_limits": {"_arrays"},
    "_options": {"_arrays"},
    "_notes": {"_arrays", "_options"},
    "reference": {"numpy", "scipy"},
    "kernels": {"_cores", "_lazy", "filelock", "llvmlite", "numba", "numpy"},
    "_arrays": {"_cores", "kernels", "matplotlib", "pandas", "threadpoolctl", "xarray", *NUMERIC},
    "_clusters": {"kernels", "_arrays", "_limits", *NUMERIC},
    "_probability": {"kernels", "_arrays", *NUMERIC},
    "_linear": {"kernels", "_arrays", "_probability", *NUMERIC},
    "_analysis": {"models", *BASE, *ENGINE, *NUMERIC},
    "_tables": {"h5py", "numpy", "scipy", *BASE},
    **{
        topic: {"Evidence", "_analysis", "_tables", "pandas", "xarray"}.union(
            TOPICS, BASE, ENGINE, NUMERIC
        )
        for topic in TOPICS
    },
    "cvBMS": {"_arrays", *TOPICS, *ENGINE, *NUMERIC},
    "plot": {"group", "Evidence", "ModelComparison", "planning", "_arrays", "matplotlib", "numpy"},
    # Its statistics are those of _analysis and of the public functions.
    "neuro": {
        *("AR1", "ARMA11", "VoxelWarning", "__version__", "_analysis", "_lazy", "_tables", "plot"),
        *("AddedWeight", "Evidence", "ModelComparison", "compare"),
        *("distributed", "h5py", "matplotlib", "pandas", *TOPICS, *BASE, *NUMERIC, *IMAGING),
    },
}
ON_TOP = {"__init__", "__main__", "cli"}
# Within neuro/, each part knows only those before it. The commands begin with _subject.
NEURO_ORDER = [
    *("_names", "_settings", "_studyfile", "_sources", "_designs", "_steps", "_store", "_report"),
    *("_subject", "_group", "_plan", "_resume", "_workers", "_jobs", "_cohort", "_recovery"),
    *("_study_group", "_study_report", "_study", "_dry_run", "_demo", "__init__"),
]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text(encoding="utf-8")
    for path in ROOT.glob("fastbms/**/*.py")
}
NEURO = {module: text for module, text in SOURCES.items() if module.startswith("fastbms.neuro.")}


@cache
def imports(module):
    """All of them, also those within functions and those for types alone."""
    found = []
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.Import):
            found += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            found += [f"{source}.{alias.name}" for alias in node.names]
    return found


def is_allowed(module, imported):
    _, home, *within = module.split(".")
    library, *names = imported.split(".")
    if library != "fastbms":
        return library in sys.stdlib_module_names or home in ON_TOP or library in MAY_IMPORT[home]
    target, *inner = names
    if target == home == "neuro":
        return NEURO_ORDER.index(inner[0]) <= NEURO_ORDER.index(within[0])
    if target == home or home == "__init__":  # which gives the top-level names their homes
        return True
    if target in (*TOPICS, "cvBMS", "neuro", "plot") and any(name[0] == "_" for name in inner):
        return False
    return home in ON_TOP or target in MAY_IMPORT[home]


def foreign_private_attributes(text):
    """Those that a file uses on some other object than ``self``, and does not define."""
    nodes = list(ast.walk(ast.parse(text)))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    known = {"_asdict", "_fields", "_replace"}  # which are public, on a NamedTuple
    known.add("_exit")  # and so is this, in os
    known |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    known |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    return [
        ast.unparse(node)
        for node in attributes
        if re.match("_[^_]", node.attr) and node.attr not in known
    ]


@pytest.mark.parametrize(
    ("module", "imported"),
    [
        ("mglm", "glm._cv.cv_lme"),
        ("cli._rfx", "group._methods.Method"),
        ("_linear.plan", "glm.plan"),
        ("_probability.student", "_linear.posterior.solve"),
        ("_arrays.checks", "_tables.grid.Column"),
        ("neuro._sources.load", "neuro._store.folder.Folder"),
        ("neuro._steps.fit", "neuro._store.record.Record"),
        ("neuro._cohort", "neuro._study.run_study"),
        ("neuro._steps.fit", "_linear.designs.Design"),
        ("neuro._steps.findings", "_clusters.correction.Correction"),
        ("neuro._steps.fit", "kernels.glm_cv_lme"),
    ],
)
def test_the_rules_can_fail(module, imported):
    assert not is_allowed(f"fastbms.{module}", f"fastbms.{imported}")


@pytest.mark.slow
def test_neuro_uses_no_private_attribute_of_another_file():
    assert foreign_private_attributes("result._leaders(); pair._replace()") == ["result._leaders"]
    assert [name for text in NEURO.values() for name in foreign_private_attributes(text)] == []


@pytest.mark.slow
def test_no_modules_import_each_other_in_a_circle():
    # A package's __init__ only gathers the names of its modules, and is left out.
    needs = {
        module: {name for full in imports(module) for name in (full, full.rpartition(".")[0])}
        & SOURCES.keys()
        for module in SOURCES
    }
    assert sum(map(len, needs.values())) > 500
    TopologicalSorter(needs).prepare()  # which raises CycleError, with the circle


@pytest.mark.parametrize(
    ("pattern", "homes"),
    [
        (r"\b0\.[1-9]\.0\b|[Vv]ersion 1\b", {"_resume"}),
        (r"\blocked\(|FileLock|\.partial", {"_store.folder", "_store.locks"}),
    ],
)
def test_older_releases_and_locks_are_known_in_one_place(pattern, homes):
    found = {module for module, text in NEURO.items() if re.search(pattern, text)}
    assert found == {f"fastbms.neuro.{home}" for home in homes}


def test_a_subject_s_runs_are_read_while_the_slow_imports_happen():
    script = "import sys, fastbms as fb; fb.neuro.cv_lme_maps, fb.neuro.run_cohort; "
    script += "print({'numba', 'scipy.linalg', 'pandas', 'matplotlib'} & {*sys.modules})"
    assert python("-c", script).stdout == "set()\n"


def test_each_entry_of_the_package_has_a_layer():
    entries = {module.split(".")[1] for module in SOURCES}
    assert entries == {*MAY_IMPORT, *ON_TOP}


def test_each_route_has_one_parallel_loop():
    loops = {module.split(".")[-1] for module, text in SOURCES.items() if " in prange(" in text}
    assert loops == {"shared_loop", "threads"}


@pytest.mark.parametrize("topic", [*TOPICS, "plot"])
def test_public_arguments_have_types_that_say_something(topic):
    module = getattr(fb, topic)
    for function in filter(inspect.isfunction, map(partial(getattr, module), module.__all__)):
        hints = typing.get_type_hints(function)
        assert [
            name for name in inspect.signature(function).parameters if hints[name] is typing.Any
        ] == []


@pytest.mark.slow
def test_layers():
    assert len(SOURCES) > 50
    pairs = [(module, imported) for module in SOURCES for imported in imports(module)]
    assert [pair for pair in pairs if not is_allowed(*pair)] == []


@pytest.mark.slow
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
