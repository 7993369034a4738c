"""Progress on standard error, for work that turns out to be long."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Protocol

from rich import progress as bars
from rich.console import Console

from circopula.distributions.backend.interrupts import clean_interrupts

# All chosen, not measured: quick work should show nothing, and an estimate should not mislead.
SECONDS_BEFORE_BAR = 1.0
SECONDS_BETWEEN_LINES = 15.0  # where standard error is a file
LEAST_SHARE_TIMED = 0.1  # of the work, before its pace is trusted
LONGEST_PAUSE = 10  # in usual steps; after a longer one the pace no longer holds
MOST_SECONDS_SHOWN = 100  # a longer time is given in minutes

_busy: ContextVar[bool] = ContextVar("busy", default=False)
_hidden: ContextVar[bool] = ContextVar("hidden", default=False)


class Progress(Protocol):
    def advance(self, steps: int = 1) -> None: ...


class Silent:
    def advance(self, steps: int = 1) -> None:
        pass


def time_left(done: float, total: float | None, elapsed: float) -> str:
    """Word the time left at the pace so far; "" if the total is unknown or was underestimated."""
    if not total or not 0 < done < total:
        return ""
    seconds = max(elapsed * (total - done) / done, 1)
    if seconds < MOST_SECONDS_SHOWN:
        return f"about {seconds:.0f} s left"
    return f"about {seconds / 60:.0f} min left"


class Pace:
    """Estimates the time left. The first report only starts the clock: it includes compilation."""

    def __init__(self, total: int | None) -> None:
        self.total = total
        self.done = 0
        self.untimed = 0  # the steps of the first report
        self.first_time = 0.0
        self.latest_time = 0.0

    def record(self, steps: int, now: float) -> None:
        if not self.done:
            self.first_time = now
            self.untimed = steps
        self.done += steps
        self.latest_time = now

    def time_left(self, now: float) -> str:
        timed = self.done - self.untimed
        if not self.total or timed < max(LEAST_SHARE_TIMED * self.total, 1):
            return ""
        elapsed = self.latest_time - self.first_time
        longest_pause = SECONDS_BEFORE_BAR + LONGEST_PAUSE * elapsed / timed
        if now - self.latest_time > longest_pause:  # it is compiling again
            return ""
        return time_left(timed, self.total - self.untimed, elapsed)


class _TimeLeft(bars.ProgressColumn):
    def __init__(self, pace: Pace) -> None:
        super().__init__()
        self.pace = pace

    def render(self, task: bars.Task) -> str:
        return self.pace.time_left(time.monotonic())


class _Bar:
    """A live bar on a terminal or in a notebook, and a line now and then in a log file."""

    def __init__(self, title: str, total: int | None) -> None:
        console = Console(stderr=True)
        self.pace = Pace(total)
        self.bar = bars.Progress(
            "{task.description}",
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
            _TimeLeft(self.pace),
            console=console,
            transient=True,
            redirect_stdout=False,
        )
        self.task = self.bar.add_task(title, total=total)
        self.done = threading.Event()
        self.in_notebook = console.is_jupyter
        if self.in_notebook:  # without widgets, rich would print a warning in place of the bar
            self.live = find_spec("ipywidgets") is not None
        else:
            self.live = console.is_terminal

    def advance(self, steps: int = 1) -> None:
        self.pace.record(steps, time.monotonic())
        self.bar.advance(self.task, steps)

    def show(self) -> None:
        """Show the progress until `done` is set. This runs on a thread of its own."""
        began = time.monotonic()
        if self.live:
            if not self.done.wait(SECONDS_BEFORE_BAR):
                with self.bar:
                    self.done.wait()
        elif not self.in_notebook:
            while not self.done.wait(SECONDS_BETWEEN_LINES):
                print(self._log_line(time.monotonic() - began), file=sys.stderr)

    def _log_line(self, elapsed: float) -> str:
        task = self.bar.tasks[0]
        left = self.pace.time_left(time.monotonic())
        if not left:
            return f"{task.description}: {elapsed:.0f} s"
        return f"{task.description}: {task.percentage:.0f}%, {elapsed:.0f} s, {left}"


def inside_other_work() -> bool:
    """Whether this is one step of a larger job, such as a fold of a cross-validation."""
    return _busy.get()


@contextmanager
def quietly() -> Iterator[None]:
    """Show no bars inside, and mark the work as a step of the caller's, which shows its own."""
    token = _busy.set(True)
    try:
        yield
    finally:
        _busy.reset(token)


@contextmanager
def hidden() -> Iterator[None]:
    """Show no bars inside, at the user's wish. Unlike `quietly`, it implies no larger job."""
    token = _hidden.set(True)
    try:
        yield
    finally:
        _hidden.reset(token)


@contextmanager
def track(title: str, total: int | None, wanted: bool | None = None) -> Iterator[Progress]:
    """Show a bar for the outermost work, unless `wanted` is False. Ctrl-C ends it cleanly."""
    if wanted is False or _busy.get() or _hidden.get():
        with clean_interrupts:
            yield Silent()
        return
    bar = _Bar(title, total)
    thread = threading.Thread(target=bar.show, daemon=True)
    thread.start()
    try:
        with clean_interrupts, quietly():
            yield bar
    finally:
        bar.done.set()
        thread.join()
