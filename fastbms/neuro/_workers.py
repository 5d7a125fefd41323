"""Run tasks side by side, each on its share of the cores: in our own processes, or any executor's.

Our processes are joblib's. Each has a pool to itself, since a pool fails all of its tasks once one
of its processes is killed.
"""

from __future__ import annotations

import gc
import logging
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from operator import methodcaller
from queue import LifoQueue
from typing import Generic, Protocol, Self, TypeAlias, TypeVar, runtime_checkable

import numpy as np
from tqdm import tqdm

from .._cores import Share, numba_threads, sharing
from .._notes import held_back, show
from ._sources.load import release_free_memory

_Value = TypeVar("_Value")
Task: TypeAlias = Callable[[], _Value]
_BLAS_VARIABLES = (
    *("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
    "OMP_NUM_THREADS",
)
_NUMBER_CODES = np.typecodes["AllInteger"] + np.typecodes["Float"]


@runtime_checkable
class Client(Protocol):
    """A Dask client."""

    def get_executor(self) -> Executor: ...


class WorkerDied(RuntimeError):
    """A task's process has died."""

    def __init__(self, cause: BrokenProcessPool) -> None:
        # That is the signal by which the system frees memory. joblib names it only in its message.
        self.may_lack_memory = "SIGKILL" in str(cause)
        super().__init__("its worker " + ("was killed" if self.may_lack_memory else "crashed"))


@dataclass(frozen=True)
class _Answer(Generic[_Value]):
    """A task's value, with what it would have told the user.

    The value stays pickled until it is delivered. Otherwise a pool's thread would import its
    modules, which can deadlock with this thread's own imports.
    """

    pickled: bytes
    messages: list[str]
    raised: list[tuple[str, type[Warning], str, int]] = field(default_factory=list)

    def deliver(self) -> _Value:
        for message in self.messages:
            show(message)
        for warning in self.raised:
            warnings.warn_explicit(*warning)
        return pickle.loads(self.pickled)


def usable_cores() -> int:
    """The cores that affinity, a container's quota and Numba's settings leave to this thread."""
    import joblib

    return int(min(joblib.cpu_count(), numba_threads()))


@contextmanager
def within(share: Share) -> Iterator[None]:
    """Keep kernels and readers within a share of the cores, and BLAS on one thread.

    The matrices are small, and between them BLAS's idle threads would spin on the cores. Its
    rounding then also does not depend on the share.
    """
    from .._arrays.linalg import one_blas_thread

    with sharing(share), one_blas_thread():
        yield


def _answer(task: Task[_Value], share: Share) -> _Answer[_Value]:
    with within(share), held_back() as messages:
        return _Answer(pickle.dumps(task()), messages)


def _dask_tasks_here() -> int:
    """How many tasks Dask runs at once on this machine; 0 unless this is one of them."""
    if "distributed" not in sys.modules:
        return 0
    from distributed import get_client, get_worker
    from distributed.comm import get_address_host

    try:
        host = get_address_host(get_worker().address)
    except ValueError:
        return 0
    workers = get_client().nthreads()
    return sum(workers[address] for address in workers if get_address_host(address) == host)


def _answer_elsewhere(task: Task[_Value], pool_size: int) -> _Answer[_Value]:
    """Run a task on the user's executor. Only there can its machine's cores be counted."""
    tasks_here = _dask_tasks_here() or pool_size
    return _answer(task, Share(max(1, usable_cores() // tasks_here), tasks_here > 1))


def _answer_in_worker(task: Task[_Value], threads: int) -> _Answer[_Value]:
    try:
        with warnings.catch_warnings(record=True) as caught:
            answer = _answer(task, Share(threads, has_neighbours=True))
    finally:
        release_free_memory()
    raised = [(str(each.message), each.category, each.filename, each.lineno) for each in caught]
    return replace(answer, raised=raised)


def _end_with_parent(lifeline: Connection) -> None:
    """Wait until the pipe closes. A killed study's lock is gone, so its workers must not write."""
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(1)


def _set_up_worker(lifeline: Connection, log_level: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the parent ends its workers
    threading.Thread(target=_end_with_parent, args=(lifeline,), daemon=True).start()
    logging.getLogger("fastbms").setLevel(log_level)
    tqdm.set_lock(threading.RLock())  # its own is a semaphore, which an ended worker would leak
    gc.set_threshold(100_000)  # the imports make many objects that live to the end


def _shield_new_processes() -> None:
    """Block Ctrl-C in this thread. Its children inherit that, and so are quiet while they start."""
    if hasattr(signal, "pthread_sigmask"):
        resource_tracker.ensure_running()  # which would unblock it again
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])


def _reduce_dtype(dtype: np.dtype[np.generic]) -> str | tuple[object, ...]:
    """Keep a stated byte order, which NumPy would drop. The digest of an image in memory has it."""
    if dtype.isnative and dtype.byteorder in "<>":
        return methodcaller("newbyteorder", dtype.byteorder), (dtype.newbyteorder("="),)
    return dtype.__reduce__()


class _Worker:
    """One process, which starts with its first task, and anew with the next after it has died."""

    def __init__(self, threads: int, lifeline: Connection, log_level: int) -> None:
        from joblib.externals.loky import ProcessPoolExecutor

        self.threads = threads
        self.is_busy = False
        limits = dict.fromkeys(_BLAS_VARIABLES, "1") | {"NUMBA_NUM_THREADS": str(threads)}
        self._new_pool = partial(
            ProcessPoolExecutor,
            max_workers=1,
            env=limits,
            job_reducers={type(np.dtype(code)): _reduce_dtype for code in _NUMBER_CODES},
            initializer=_set_up_worker,
            initargs=(lifeline, log_level),
        )
        self._pool = self._new_pool()
        self._lock = threading.Lock()  # so that no process starts after `end`
        self._has_ended = False

    def _submit(self, task: Task[_Value]) -> Future[_Answer[_Value]]:
        with self._lock:
            try:
                return self._pool.submit(_answer_in_worker, task, self.threads)
            except BrokenProcessPool:
                if self._has_ended:
                    raise
                self._pool = self._new_pool()
                return self._pool.submit(_answer_in_worker, task, self.threads)

    def run(self, task: Task[_Value]) -> _Answer[_Value]:
        self.is_busy = True
        try:
            return self._submit(task).result()
        except BrokenProcessPool as error:
            raise WorkerDied(error) from error
        finally:
            self.is_busy = False

    def end(self) -> None:
        with self._lock:
            if not self._has_ended:
                self._has_ended = True
                self._pool.shutdown(kill_workers=True)


class Workers:
    """Processes that share these cores. Leaving the block ends them at once, whatever they do."""

    def __init__(self, count: int, cores: int) -> None:
        self.count = count
        self._pipe = multiprocessing.Pipe(duplex=False)
        # Notes come back with the answers. The level is for the line that kernels are compiling.
        levels = [logging.getLogger("fastbms").getEffectiveLevel()] + [logging.ERROR] * (count - 1)
        self._workers = [
            _Worker(len(range(at, cores, count)), self._pipe[0], level)
            for at, level in enumerate(levels)
        ]
        self._idle: LifoQueue[_Worker] = LifoQueue()
        for worker in reversed(self._workers):
            self._idle.put(worker)
        self._waiters = self._new_waiters(count)

    @staticmethod
    def _new_waiters(count: int) -> ThreadPoolExecutor:
        """Threads that each take a task to an idle worker, and wait for its answer."""
        return ThreadPoolExecutor(count, initializer=_shield_new_processes)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._waiters.shutdown(wait=False, cancel_futures=True)
        with ThreadPoolExecutor(self.count) as pool:
            list(pool.map(_Worker.end, self._workers))
        self._waiters.shutdown()
        for end in self._pipe:
            end.close()

    def _run(self, task: Task[_Value]) -> _Answer[_Value]:
        worker = self._idle.get()
        try:
            return worker.run(task)
        finally:
            self._idle.put(worker)

    def submit(self, task: Task[_Value]) -> Future[_Answer[_Value]]:
        return self._waiters.submit(self._run, task)

    def make_room(self) -> None:
        """End one worker while all are idle, so that this process has cores for work of its own."""
        self._waiters.shutdown()
        self._idle.get().end()
        self._waiters = self._new_waiters(self.count - 1)

    def busy_threads(self) -> int:
        return sum(worker.threads for worker in self._workers if worker.is_busy)

    def meanwhile(self, task: Task[_Value]) -> Task[_Value]:
        """Start a task, and return a function that gives its value.

        If no worker has taken it up by then, or the worker fails, this process does it itself.
        """
        future = self.submit(task)

        def value() -> _Value:
            if not future.cancel():
                with suppress(Exception):  # a fault of the task itself will recur below
                    return future.result().deliver()
            return task()

        return cache(value)


def _delivered(future: Future[_Answer[_Value]]) -> _Value:
    return future.result().deliver()


def as_ready(
    tasks: Mapping[str, Task[_Value]],
    pool: Workers | Executor | Client | None,
    meanwhile: Task[object] | None,
) -> Iterator[tuple[str, Task[_Value]]]:
    """Yield each task's name in its turn, with a function that returns its value or raises.

    ``meanwhile`` is called once our own workers have all the tasks, and otherwise not at all.
    """
    if pool is None:
        yield from tasks.items()
        return
    if isinstance(pool, Client):
        pool = pool.get_executor()
    # The standard library's pools have no public name for their size.
    pool_size = min(getattr(pool, "_max_workers", None) or 1, len(tasks))
    futures: dict[Future[_Answer[_Value]], str] = {}
    try:
        for name, task in tasks.items():
            try:
                if isinstance(pool, Workers):
                    future = pool.submit(task)
                else:
                    future = pool.submit(partial(_answer_elsewhere, task, pool_size))
            except RuntimeError as error:  # the pool broke while it was being filled
                future = Future()
                future.set_exception(error)
            futures[future] = name
        if meanwhile and isinstance(pool, Workers):
            meanwhile()
        for future in as_completed(futures):
            yield futures.pop(future), partial(_delivered, future)
    finally:
        for future in futures:
            future.cancel()
