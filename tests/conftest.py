import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest


def quick_compiler_has_failed():
    pipeline = sys.modules.get("fastbms.kernels._runtime.pipeline")
    return bool(pipeline and pipeline._Attempt.has_failed)


@pytest.fixture(autouse=True)
def stays_on_the_quick_route():
    """A kernel that the quick compiler cannot take would only make all later ones slower."""
    had_failed = quick_compiler_has_failed()
    yield
    assert quick_compiler_has_failed() == had_failed


@pytest.fixture
def rng():
    return np.random.default_rng(2026)


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("FASTBMS_TEST_DATA")
    if not folder:
        pytest.skip("needs outside data: set FASTBMS_TEST_DATA to the folder that holds them")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def known(data_folder):
    return json.loads((data_folder / "known_values.json").read_text())


@pytest.fixture(scope="session")
def haxby(data_folder):
    from docs.examples.haxby import load

    return load(data_folder / "haxby_pymvpa")
