"""What a fit's reader should be told, in plain words."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple


class FitWarning(UserWarning):
    """A result should not be trusted as it stands. The message says why.

    It is raised for doubtful data, and for the serious ones among a fit's `findings`, such as a
    failure to converge. To stop a script at the first, turn it into an error.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=cc.FitWarning):
        ...     try:
        ...         cc.TimeSeriesModel([0.1, 0.9, 2.2, 3.0, 4.1, 5.2], units="degrees")
        ...     except cc.FitWarning as warning:
        ...         print(warning)
        No angle exceeds 2π: are these degrees really radians?
    """


class Finding(NamedTuple):
    topic: str
    """convergence, wall, seam, marginal, prior, slope, design, rounding, numerics or method."""
    text: str
    serious: bool = False
    """Serious findings are raised as `FitWarning` too."""


def warn(text: str) -> None:
    """A `FitWarning` at the caller's own line, however deep it arises."""
    warnings.warn(text, FitWarning, 2, skip_file_prefixes=(os.path.dirname(__file__),))


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Show no warning. When the block ends, the list has the text of each `FitWarning`."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", FitWarning)
        yield texts
    texts += [str(warning.message) for warning in raised if warning.category is FitWarning]


@contextmanager
def extra(what: str) -> Iterator[None]:
    """Work on top of a finished result. Its failure is a warning, and the result is kept."""
    try:
        yield
    except Warning:  # the caller's filter made it an error
        raise
    except Exception as error:
        warn(f"{what} could not be computed, so the result comes without. {error!r}")
