"""Threads, processes and interrupts. A hang ends at the subprocess's time limit."""

import sys

import numba
import numpy as np
import pytest

import fastbms as fb
from fastbms._arrays.launch import launch
from fastbms.kernels._runtime.threads import ran_on_threads

from ..support import python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and GNU OpenMP")


@pytest.mark.slow
@pytest.mark.parametrize("layer", ["omp", "workqueue"])
@pytest.mark.parametrize("scenario", ["pools", "first_use_in_threads", "import_after_fork"])
def test_pools_give_the_serial_result(layer, scenario):
    done = python(
        "-m",
        "tests.kernels.concurrency_script",
        scenario,
        NUMBA_THREADING_LAYER=layer,
        NUMBA_NUM_THREADS=3,
        timeout=600,
    )
    assert "Terminating" not in done.stderr


@pytest.mark.slow
def test_ctrl_c_stops_calls_that_would_take_days():
    assert (
        python("-m", "tests.kernels.concurrency_script", "interrupts", timeout=600).stdout.split()
        == ["stopped"] * 4
    )


@pytest.mark.parametrize("threads", range(1, min(2, numba.config.NUMBA_NUM_THREADS) + 1))
def test_launches_honour_the_thread_count(threads):
    used, before = np.zeros(numba.config.NUMBA_NUM_THREADS, int), numba.get_num_threads()
    numba.set_num_threads(threads)
    try:
        launch(note_threads, [], 1, used, cost=1e-6, count=10_000)
    finally:
        numba.set_num_threads(before)
    assert used.sum() == threads


def test_splitting_the_voxels_changes_no_bit():
    lme = np.random.default_rng(0).normal(size=(9, 4, 1000))
    parts = [fb.group.rfx(part).protected_exceedance for part in np.array_split(lme, 7, axis=2)]
    np.testing.assert_array_equal(np.hstack(parts), fb.group.rfx(lme).protected_exceedance)


@numba.njit(nogil=True)
def note_threads(queue, size, threads):
    if ran_on_threads(queue):
        return
    threads[numba.get_thread_id()] = len(np.empty(size))


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two threads")
def test_a_job_runs_on_several_threads_and_reports_their_failure():
    threads = np.zeros(numba.config.NUMBA_NUM_THREADS, int)
    launch(note_threads, [], 1, threads, cost=1e-6, count=10_000)
    assert threads.sum() > 1
    with pytest.raises(MemoryError):
        launch(note_threads, [], 2**56, threads, cost=1e-6, count=10_000)
