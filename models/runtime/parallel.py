"""Independent tasks, here or on any executor, with the same results either way."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from hashlib import sha256
from itertools import zip_longest
from typing import Any, Literal

import numpy as np
from threadpoolctl import ThreadpoolController

from circopula.models.findings import warn
from circopula.models.runtime.progress import quietly, track

type Seed = int | Sequence[int] | np.random.Generator | np.random.RandomState | None
type PredictionSeed = int | Literal["fit"] | None

WORKER_DIED = (
    "A worker died, so its task now runs in this process. If the task itself killed the worker, "
    "by its memory for instance, it may end this process too: see the workers' logs."
)


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def _give_up_control() -> None:
    """Let other threads set limits, by entering and leaving a context that changes nothing.

    threadpoolctl heeds only the thread that last set a limit, until that leaves a context.
    """
    with _libraries().limit(limits=None):
        pass


class _BlasLimit:
    """The limit belongs to the process, so only the last of its holders may lift it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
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
    """Return a context that limits BLAS, and may overlap with others. None leaves BLAS alone."""
    return nullcontext() if count is None else _BLAS.held(count)


def generator(random_seed: Seed) -> np.random.Generator:
    """Return a generator that can spawn others, which a `RandomState`'s own stream cannot."""
    if isinstance(random_seed, np.random.RandomState):
        return np.random.default_rng(random_seed.randint(2**31 - 1, size=4))
    return np.random.default_rng(random_seed)


def seed_for(random_seed: PredictionSeed, fitted: Iterable[np.ndarray]) -> int | None:
    """Return the seed of a prediction.

    For "fit" it is a digest of the `fitted` numbers, so one fit repeats its draws and two differ.
    """
    if not isinstance(random_seed, str):
        return random_seed
    if random_seed != "fit":
        raise ValueError(f'random_seed must be a whole number, None or "fit", not {random_seed!r}.')
    digest = sha256()
    for array in fitted:
        numbers = np.asarray(array, dtype="<f8")
        digest.update(np.nan_to_num(numbers, nan=0.5).tobytes())  # a NaN's bytes can vary
    return int.from_bytes(digest.digest()[:7])  # seven bytes fit in a signed 64-bit integer


def seeds(random_seed: Seed, count: int) -> list[int]:
    """Return one seed for each task, fixed before any task runs."""
    return generator(random_seed).integers(2**62, size=count).tolist()


def _run[T](function: Callable[..., T], task: tuple) -> T:
    with blas_threads(1), quietly():  # sums, and so results, depend on the number of threads
        return function(*task)


def _itself[T](value: T) -> T:
    return value


def _submitter(executor: Any, function: Callable) -> Callable[[tuple], Future]:
    """Return a function that submits one task.

    On Dask, `function` and all that it holds are sent once, and each task refers to them.
    """
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    client: Any = getattr(executor, "_client", None)
    if hasattr(client, "scatter"):  # the executor of a Dask client
        # As a task and not by `scatter`, so that Dask can make it again if its worker dies.
        function = client.submit(_itself, function, pure=False)
    return lambda task: executor.submit(_run, function, task)


def _worker_died(error: BaseException | None) -> bool:
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"  # Dask's


@_BLAS.held(1)  # by the caller, whose own limit a worker thread could not change
def run_tasks(
    function: Callable, tasks: Sequence[tuple], executor: Executor | None, title: str
) -> list:
    """Return `function(*task)` for each task, in order.

    Bind what the tasks share with `functools.partial`. A task whose workers died runs here, after
    a warning. One that was cancelled ends the job.
    """
    futures: list[Future] = []
    results = []
    try:
        if executor:
            submit = _submitter(executor, function)
            with suppress(BrokenExecutor):  # the rest run here
                for task in tasks:
                    futures.append(submit(task))
        with track(title, len(tasks)) as progress:
            for task, future in zip_longest(tasks, futures):
                if future and not _worker_died(future.exception()):
                    results.append(future.result())
                else:
                    if executor:
                        warn(WORKER_DIED)
                    results.append(_run(function, task))
                progress.advance()
    finally:
        for future in futures:
            future.cancel()
    return results
