"""Independent tasks, here or on any executor, with the same results either way."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from circopula.models.runtime.progress import quietly, track

type Seed = int | Sequence[int] | np.random.Generator | np.random.RandomState | None


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _give_up_control() -> None:
    """threadpoolctl heeds only the thread that last set a limit, until that leaves a context."""
    with _libraries().limit(limits=None):
        pass


class _BlasLimit:
    """The limit belongs to the process, so only the last of its holders may lift it."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._restore: Callable[[], None] = lambda: None

    @contextmanager
    def held(self, count: int) -> Iterator[None]:
        with self._lock:
            limit = _libraries().limit(limits=count, user_api="blas")
            _give_up_control()
            if not self._holders:
                self._restore = limit.restore_original_limits
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._restore()
                    _give_up_control()


_BLAS = _BlasLimit()


def blas_threads(count: int | None) -> AbstractContextManager[None]:
    """A context that limits BLAS, and may overlap with others; None leaves it alone."""
    return nullcontext() if count is None else _BLAS.held(count)


def generator(random_seed: Seed) -> np.random.Generator:
    """A generator that can spawn others, which a `RandomState`'s own stream cannot."""
    if isinstance(random_seed, np.random.RandomState):
        return np.random.default_rng(random_seed.randint(2**31 - 1, size=4))
    return np.random.default_rng(random_seed)


def seeds(random_seed: Seed, count: int) -> list[int]:
    """One seed for each task, fixed before any task runs."""
    return generator(random_seed).integers(2**62, size=count).tolist()


def _run[T](function: Callable[..., T], task: tuple) -> T:
    with blas_threads(1), quietly():  # sums, and so results, depend on the number of threads
        return function(*task)


def _worker_was_lost(error: BaseException) -> bool:
    lost = {"KilledWorker", "FutureCancelledError", "CancelledError", "CommClosedError"}  # Dask's
    return isinstance(error, BrokenExecutor | CancelledError) or type(error).__name__ in lost


@_BLAS.held(1)  # by the caller, whose own limit a worker thread could not change
def run_tasks(
    function: Callable, tasks: Sequence[tuple], executor: Executor | None, title: str
) -> list:
    """`function(*task)` for each task, in order. A task whose worker dies runs again here."""
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)  # type: ignore[union-attr]
    futures: list[Future | None] = [None] * len(tasks)
    results = []
    try:
        for i, task in enumerate(tasks if executor else []):
            futures[i] = executor.submit(_run, function, task) if executor else None
    except BrokenExecutor:
        pass  # the rest run here
    try:
        with track(title, len(tasks)) as progress:
            for task, future in zip(tasks, futures, strict=True):
                try:
                    results.append(future.result() if future else _run(function, task))
                except BaseException as error:
                    if future is None or not _worker_was_lost(error):
                        raise
                    results.append(_run(function, task))
                progress.advance()
    finally:
        for future in filter(None, futures):
            future.cancel()
    return results
