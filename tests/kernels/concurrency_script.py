"""Run by test_concurrency in a process of its own, under one threading layer."""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numba
import numpy as np


def work(_=None):
    from tests import cases

    return cases.everything(cases.data(3000))


def settings():
    method = multiprocessing.get_start_method(allow_none=True)
    return (
        method,
        np.geterr(),
        dict(os.environ),
        signal.getsignal(signal.SIGINT),
        list(warnings.filters),
    )


def pools():
    import scipy.linalg
    import scipy.special  # noqa: F401

    numba.set_num_threads(1)
    before, serial = settings(), work()
    assert numba.get_num_threads() == 1
    numba.set_num_threads(3)
    results = [work()]
    assert (settings(), numba.get_num_threads()) == (before, 3)
    assert numba.threading_layer() == os.environ["NUMBA_THREADING_LAYER"]
    with ThreadPoolExecutor(8) as threads:
        results += threads.map(work, range(16))
    for method in "fork", "spawn":
        with multiprocessing.get_context(method).Pool(2) as pool:
            results += pool.map(work, range(2))
    results += joblib.Parallel(2)(joblib.delayed(work)() for _ in range(2))
    for result in results:
        np.testing.assert_array_equal(result, serial)


def first_use_in_threads():
    import fastbms as fb

    sys.setswitchinterval(1e-5)
    names = ["glm", "mglm", "poisson", "group", "cvBMS", "NormalGamma", "dirichlet", "ttest"]
    with ThreadPoolExecutor(8) as threads:
        assert all(threads.map(lambda name: getattr(fb, name), names))
        first, *others = threads.map(work, range(8))
    for other in others:
        np.testing.assert_array_equal(other, first)


def import_after_fork():
    numba.njit(parallel=True)(lambda x: (x + 1).sum())(np.ones(99))
    assert "fastbms" not in sys.modules
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply(work), work())


def interrupts():
    import fastbms as fb

    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    work()
    huge = np.broadcast_to(np.random.default_rng(0).normal(size=(500, 9, 1)), (500, 9, 10**6))
    for call in (
        lambda: fb.dirichlet.exceedance_by_sampling([1, 2, 3], samples=10**12),
        lambda: fb.group.rfx(huge[:22, :, 0], method="gibbs", samples=10**11),
        lambda: fb.group.rfx(huge[:22, :, :5000], method="gibbs"),
        lambda: fb.group.rfx(huge),
    ):
        threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            call()
        except KeyboardInterrupt:
            print("stopped")
        else:
            sys.exit("a call ended before its interrupt")


if __name__ == "__main__":
    globals()[sys.argv[1]]()
