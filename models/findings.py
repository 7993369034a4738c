"""What a fit's reader should be told, in plain words."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple


class FitWarning(UserWarning):
    """A result that should not be trusted as it stands."""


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
def extra(what: str) -> Iterator[None]:
    """Work on top of a finished result. Its failure is a warning, and the result is kept."""
    try:
        yield
    except Warning:  # the caller's filter made it an error
        raise
    except Exception as error:
        warn(f"{what} could not be computed, so the result comes without. {error!r}")
