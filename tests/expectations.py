"""How a test says which `FitWarning`s it should get. Any other fails it."""

import re
import warnings
from contextlib import contextmanager

from circopula import FitWarning


@contextmanager
def tolerating(*patterns):
    """Allow the warnings that match a pattern. For those that depend on a draw or a parameter."""
    with warnings.catch_warnings():
        for pattern in patterns:
            warnings.filterwarnings("ignore", f"(?s:.*?)(?:{pattern})", FitWarning)
        yield


@contextmanager
def expecting(*patterns):
    """Require a warning for each pattern. Those that match none are raised when the block ends."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        yield
    unseen = set(patterns)
    for each in caught:
        matched = {pattern for pattern in patterns if re.search(pattern, str(each.message))}
        if matched and issubclass(each.category, FitWarning):
            unseen -= matched
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    assert not unseen, f"No FitWarning matched {sorted(unseen)}."


def whatever_the_warnings():
    """For a simulation study, whose figures are of every replicate, warned about or not."""
    return warnings.catch_warnings(action="ignore", category=FitWarning)
