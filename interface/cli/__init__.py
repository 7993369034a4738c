"""The command line. Verbs import the library when they run, so that `--help` is immediate."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from circopula.cli import verbs
from circopula.cli.effects import effects
from circopula.cli.fit import fit
from circopula.spelling import as_flags, command_line
from circopula.version import __version__

INPUT_ERRORS = (ValueError, TypeError, OSError, MemoryError, ArithmeticError)

app = typer.Typer(
    help="Copula models for correlated angles.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for verb in (fit, verbs.predict, verbs.backtest, effects, verbs.report, verbs.study):
    app.command()(verb)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"circopula {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def _show_warning(message: Warning | str, category: type, *_: object, **__: object) -> None:
    """Print our own warnings in a line each. Those of other libraries mean nothing to the user."""
    if category.__module__.startswith("circopula"):
        print(f"warning: {as_flags(str(message))}", file=sys.stderr)


def _in_one_line(error: Exception) -> str:
    """An error's first two lines. One that bad input does not explain also gets its class."""
    lines = as_flags(str(error)).strip().splitlines()[:2]
    message = " ".join(lines)
    if lines and isinstance(error, INPUT_ERRORS):
        return message
    return f"unexpected {type(error).__name__} (CIRCOPULA_DEBUG=1 shows where): {message}"


def main(arguments: Sequence[str] | None = None) -> None:
    """Errors are a line or two on standard error; CIRCOPULA_DEBUG=1 shows the traceback."""
    # Imports and compilers make millions of objects that live on, and the collector revisits them.
    gc.set_threshold(100_000, 20, 20)
    with warnings.catch_warnings(), command_line():
        warnings.showwarning = _show_warning
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):  # a console that lacks ° or μ must not stop a fit
                stream.reconfigure(errors="replace")
        try:
            app(arguments, prog_name="circopula")
        except Exception as error:
            if os.environ.get("CIRCOPULA_DEBUG"):
                raise
            print(f"error: {_in_one_line(error)}", file=sys.stderr)
            sys.exit(1)
