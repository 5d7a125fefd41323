import json
import os
from pathlib import Path

import numpy as np
import pytest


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
