"""Inner interfaces that only save time. When one fails, the work goes on without it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

LOG = logging.getLogger("circopula")


@contextmanager
def shortcut(name: str) -> Iterator[None]:
    """Any error in the block, a failed import too, is logged and ends only the block."""
    try:
        yield
    except Exception as error:
        LOG.info("Going on without %s: %r", name, error)
