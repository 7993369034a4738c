"""Refuse at once what cannot fit in memory."""

from pathlib import Path

import psutil

CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")  # bytes, or "max" if there is none
# Chosen, not measured: the rest is for Python, the data and the error of a job's own estimate.
USABLE_SHARE = 0.8


class TooLargeError(MemoryError):
    """A job needs more memory than this machine has."""


def _memory() -> int:
    """Return the bytes of the machine's memory, or of the container's if that is less."""
    total = psutil.virtual_memory().total
    limit = CONTAINER_LIMIT.read_text().strip() if CONTAINER_LIMIT.exists() else ""
    return min(total, int(limit)) if limit.isdigit() else total


def require_memory(size: float, job: str, remedy: str) -> None:
    """Raise unless `size` bytes fit, with some of the memory to spare."""
    memory = _memory()
    if size > USABLE_SHARE * memory:
        raise TooLargeError(
            f"{job} would need about {size / 1e9:,.1f} GB, and this machine has "
            f"{memory / 1e9:,.1f} GB. {remedy}"
        )
