"""Build graphs without PyTensor's note of the Python stack on each variable.

Taking the notes is a third of the work, and they would only point into this library.
"""

import threading
from contextlib import ContextDecorator

import pytensor


class _Untraced(ContextDecorator):
    """The setting belongs to the process, so only the last of its holders may restore it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._usual_limit = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._usual_limit = pytensor.config.traceback__limit
                pytensor.config.traceback__limit = 0
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                pytensor.config.traceback__limit = self._usual_limit


untraced = _Untraced()
