"""Each kernel's docstring names a twin that exists."""

import ast
import pkgutil
import re

import pytest

from fastbms import kernels

from ..support import ROOT

DECORATORS = {"compact_job", "job", "kernel", "public"}
ONLY_MOVE_DATA = {"data.gather_job", "data.keep_finite_job", "data.touch_job"}
TWIN = re.compile(r"``((?:reference|scipy)\.[\w.]+)``")


def read_docstrings():
    folder = ROOT / "fastbms" / "kernels"
    docstrings = {}
    for path in sorted(folder.rglob("*.py")):
        module = ".".join(path.relative_to(folder).with_suffix("").parts)
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            decorators = map(ast.unparse, getattr(node, "decorator_list", []))
            if DECORATORS.intersection(text.partition("(")[0] for text in decorators):
                docstrings[f"{module}.{node.name}"] = ast.get_docstring(node) or ""
    return docstrings


DOCSTRINGS = read_docstrings()


def test_all_public_kernels_are_found():
    assert set(kernels.__all__) <= {name.rpartition(".")[2] for name in DOCSTRINGS}


@pytest.mark.parametrize("kernel", sorted(DOCSTRINGS.keys() - ONLY_MOVE_DATA))
def test_a_kernel_names_its_twin(kernel):
    twins = TWIN.findall(DOCSTRINGS[kernel])
    assert twins
    for twin in twins:
        full_name = twin if twin.startswith("scipy.") else f"fastbms.{twin}"
        assert callable(pkgutil.resolve_name(full_name))


@pytest.mark.parametrize("kernel", sorted(ONLY_MOVE_DATA))
def test_a_job_without_a_twin_says_why(kernel):
    assert "only moves data" in DOCSTRINGS[kernel]
