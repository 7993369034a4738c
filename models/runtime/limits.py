"""Refuse at once what cannot fit in memory."""

from pathlib import Path

import psutil


class TooLargeError(MemoryError):
    """A job needs more memory than this machine has."""


def _memory() -> int:
    """The machine's memory, or the container's if that is less."""
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if limit.exists() else ""
    return min(psutil.virtual_memory().total, int(text) if text.isdigit() else 2**62)


def require_memory(size: float, job: str, remedy: str) -> None:
    """Raise unless `size` bytes fit, with a fifth of the memory to spare."""
    if size > 0.8 * (memory := _memory()):
        raise TooLargeError(
            f"{job} would need about {size / 1e9:,.1f} GB, and this machine has "
            f"{memory / 1e9:,.1f} GB. {remedy}"
        )
