"""A damaged, full or shared cache of kernels costs only time."""

import pickle

import pytest

from ..support import python

CALL = "import fastbms as fb; print(round(fb.kernels.logsumexp(__import__('numpy').ones(1)), 6))"
HITS = "; print(len(fb.kernels.logsumexp.stats.cache_hits))"


def run(cache, before="", **environment):
    return python("-c", before + CALL + HITS, NUMBA_CACHE_DIR=cache, **environment).stdout.split()


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_file_is_replaced(tmp_path, suffix):
    run(tmp_path)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    for kept in 0, path.stat().st_size // 2:
        path.write_bytes(path.read_bytes()[:kept])
        assert run(tmp_path) == ["1.0", "0"]
    assert run(tmp_path) == ["1.0", "1"]


@pytest.mark.slow
def test_a_full_disk(tmp_path):
    pytest.importorskip("resource")
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000)); "
    assert run(tmp_path, limit, PYTHONDONTWRITEBYTECODE=1) == ["1.0", "0"]
    assert not list(tmp_path.rglob("*.nbc"))
    assert [run(tmp_path)[1] for _ in range(2)] == ["0", "1"]


@pytest.mark.slow
def test_two_processors_share_no_file(tmp_path):
    run(tmp_path)
    run(tmp_path, NUMBA_CPU_NAME="generic")
    assert len(list(tmp_path.rglob("*.nbi"))) == 2


@pytest.mark.slow
def test_a_file_of_another_signature_is_not_used(tmp_path):
    """Two processes that save at once can both pick the file number 1."""
    python("-c", CALL.replace("ones(1)", "ones(1, 'f4')"), NUMBA_CACHE_DIR=tmp_path / "other")
    run(tmp_path / "ours")
    (other,), (ours,) = (list((tmp_path / name).rglob("*.nbc")) for name in ("other", "ours"))
    assert pickle.loads(other.read_bytes())
    ours.write_bytes(other.read_bytes())
    assert run(tmp_path / "ours") == ["1.0", "0"]
