"""Imports, the cache, and the commands that need no extra."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import fastbms as fb
from fastbms.cli import main

from ..cases import CALLS, data
from ..support import ROOT, close, python

SMALL_CALL = "import fastbms as fb; print(fb.models.posterior_probabilities([0.0, 0.0]))"
WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["nibabel", "pandas", "tqdm", "matplotlib", "dask"]))
from fastbms.cli import main
sys.exit(main(sys.argv[1:]))
"""
COUNT_COMPILES = """
from numba.core import event
import fastbms as fb
with event.install_recorder("numba:compile") as compiled:
    {}
print(len(compiled.buffer))
"""


@pytest.mark.slow
def test_importing_compiles_nothing(tmp_path):
    imports = "from fastbms import *; from fastbms.kernels import *; fb.neuro"
    assert python("-c", COUNT_COMPILES.format(imports), NUMBA_CACHE_DIR=tmp_path).stdout == "0\n"


@pytest.mark.slow
def test_four_processes_share_an_empty_cache_and_compile_only_what_they_use(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        outputs = list(
            pool.map(lambda _: python("-c", SMALL_CALL, NUMBA_CACHE_DIR=tmp_path).stdout, range(4))
        )
    assert outputs == ["[0.5 0.5]\n"] * 4
    assert [path.name.split("_job_")[0] for path in tmp_path.rglob("*.nbi")] == [
        "models.probabilities"
    ]


@pytest.mark.slow
def test_warmup_leaves_nothing_to_compile():
    python("-m", "fastbms", "warmup", timeout=900)
    calls = "from tests.cases import *; everything(data(5)); everything(data(9999).astype('i2'))"
    assert python("-c", COUNT_COMPILES.format(calls)).stdout == "0\n"


@pytest.mark.slow
def test_nothing_is_writable():
    # Permissions do not bind root, so refuse the probe with which Numba tests a folder.
    refuse = "import tempfile\ndef refuse(*a, **k): raise PermissionError\n"
    refuse += "tempfile.TemporaryFile = refuse\n"
    check = "; print(fb.kernels.digamma.stats.cache_path)"
    assert python("-c", refuse + SMALL_CALL + check).stdout == "[0.5 0.5]\nNone\n"


@pytest.mark.slow
def test_demo_and_rfx_need_no_extra(tmp_path):
    done = python("-c", WITHOUT_EXTRAS, "demo", "--voxels", "500", "--threads", "1")
    assert "subject 22/22" in done.stderr and "group selection" in done.stdout
    assert sum(map(int, re.findall(r"model \d +(\d+)", done.stdout))) == 500
    assert 90 < float(re.search(r"found in ([\d.]+)%", done.stdout)[1]) <= 100
    (tmp_path / "table.csv").write_text("a,b\n-1.5,-9\n-2,-8\n")
    assert (
        "most frequent model: a"
        in python("-c", WITHOUT_EXTRAS, "rfx", tmp_path / "table.csv").stdout
    )


@pytest.mark.slow
def test_help_needs_no_extra():
    script = "import sys, pydoc; sys.modules['nibabel'] = None; pydoc.help('fastbms')"
    assert "NormalGamma" in python("-c", script).stdout


def test_a_missing_extra_gives_the_install_command():
    done = python("-c", WITHOUT_EXTRAS, "group", "--model", "a", "b", "--out", "c", check=False)
    assert done.returncode == 1 and len(done.stderr.splitlines()) == 1
    assert "fastbms[neuro]" in done.stderr and "pip install" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        (["--version"], 0, fb.__version__),
        (["--help"], 0, "examples:"),
        *(
            ([name, "--help"], 0, f"example:\n  fastbms {name}")
            for name in ("demo", "cvlme", "group", "rfx", "warmup")
        ),
        (["demo", "--threads", "0"], 2, "positive integer"),
        ([], 2, "--help"),
    ],
)
def test_help_and_usage(capsys, arguments, status, text):
    with pytest.raises(SystemExit) as stopped:
        main(arguments)
    assert stopped.value.code == status and text in "".join(capsys.readouterr())


@pytest.mark.slow
def test_the_narrowest_vectors_agree():
    script = "from tests.cases import *; Y = data(21)\n"
    script += "print(CALLS['cv_lme'](Y).sum(), CALLS['exceedance'](Y)[0].sum())"
    narrow = python("-c", script, NUMBA_CPU_NAME="generic").stdout.split()
    native = CALLS["cv_lme"](data(21)).sum(), CALLS["exceedance"](data(21))[0].sum()
    close(list(map(float, narrow)), native, 1e-10)


@pytest.mark.slow
def test_only_a_person_is_told_of_compiling_and_only_once(tmp_path):
    pty = pytest.importorskip("pty")
    script = "import sys; from fastbms.cli import main; import fastbms as fb\n"
    script += (
        "fb.kernels.digamma(1.0); fb.kernels.logsumexp(fb.models.posterior_probabilities([0.0]))"
    )

    def at_a_terminal(cache):
        leader, follower = pty.openpty()
        environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": str(ROOT)}
        subprocess.run([sys.executable, "-c", script], stderr=follower, env=environment, check=True)
        os.write(follower, b"end")
        shown = os.read(leader, 9999).decode()
        os.close(leader)
        os.close(follower)
        return shown

    assert at_a_terminal(tmp_path / "a").count("compiling kernels") == 1
    assert at_a_terminal(tmp_path / "a") == "end"
    assert python("-c", script, NUMBA_CACHE_DIR=tmp_path / "b").stderr == ""
