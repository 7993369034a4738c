"""The memory of this process, on any system."""

import threading
from collections.abc import Callable

import psutil

INTERVAL = 0.01  # seconds between looks


def with_peak_memory(work: Callable, *arguments: object) -> tuple:
    """The work's result, and the most bytes that were resident while it ran."""
    process, done, sizes = psutil.Process(), threading.Event(), [0]

    def watch() -> None:
        while not done.wait(INTERVAL):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    try:
        return work(*arguments), max(sizes)
    finally:
        done.set()


def cap_memory(size: int) -> None:
    """Where the system has such a limit."""
    if hasattr(psutil, "RLIMIT_AS"):
        psutil.Process().rlimit(psutil.RLIMIT_AS, (size, size))
