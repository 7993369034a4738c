"""Ctrl-C that arrives as a KeyboardInterrupt, wherever it lands.

Numba calls back into Python as it hands over an array, and so does LLVM as it compiles. An
exception raised there is lost, becomes a SystemError, or crashes the interpreter.
"""

import _thread
import signal
import threading
import traceback
from types import FrameType

CALLED_BY_MACHINE_CODE = ("numba.core.serialize", "llvmlite")
# Chosen, not measured: too short a wait for a person to notice.
RETRY_SECONDS = 0.02


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _would_do_harm(frame: FrameType | None) -> bool:
    """Whether raising here would cross machine code, or upset this file's bookkeeping."""
    modules = (str(caller.f_globals.get("__name__")) for caller, _ in traceback.walk_stack(frame))
    return any(module.startswith((*CALLED_BY_MACHINE_CODE, __name__)) for module in modules)


class _CleanInterrupts:
    """A context, cheap to nest, that holds Ctrl-C back until it is safe, at latest to its end.

    Only the main thread gets signals. A handler of the caller's own is left alone.
    """

    def __init__(self) -> None:
        self._depth = 0
        self._installed = False  # whether our handler has replaced Python's
        self._pressed = False
        self._retry: threading.Timer | None = None

    def _handle(self, _: int, frame: FrameType | None) -> None:
        """Raise at once if that is safe, and otherwise send the signal again shortly."""
        self._pressed = True
        self._cancel_retry()
        if not _would_do_harm(frame):
            raise KeyboardInterrupt
        self._retry = threading.Timer(RETRY_SECONDS, _thread.interrupt_main)
        self._retry.start()

    def _cancel_retry(self) -> None:
        if self._retry is not None:
            self._retry.cancel()

    def __enter__(self) -> None:
        if not _in_main_thread():
            return
        if not self._depth and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._handle)
            self._installed = True
        self._depth += 1

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if not _in_main_thread():
            return
        self._depth -= 1
        if not self._depth and self._installed:
            self._installed = False
            signal.signal(signal.SIGINT, signal.default_int_handler)
        self._cancel_retry()
        pressed, self._pressed = self._pressed, False
        if pressed and not isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt from None


clean_interrupts = _CleanInterrupts()
