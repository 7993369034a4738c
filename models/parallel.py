"""Independent tasks, here or on any executor, with the same results either way."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from circopula.models.progress import quietly, track


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def blas_threads(count: int | None) -> Any:
    """A context that limits BLAS; None leaves it alone."""
    return _libraries().limit(limits=count, user_api="blas")


def seeds(random_seed: Any, count: int) -> list[int]:
    """One seed for each task, fixed before any task runs."""
    return np.random.default_rng(random_seed).integers(2**62, size=count).tolist()


def _run(function: Callable, task: tuple) -> Any:
    with blas_threads(1), quietly():  # sums, and so results, depend on the number of threads
        return function(*task)


def _worker_was_lost(error: BaseException) -> bool:
    lost = {"KilledWorker", "FutureCancelledError", "CancelledError", "CommClosedError"}  # Dask's
    return isinstance(error, BrokenExecutor | CancelledError) or type(error).__name__ in lost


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
