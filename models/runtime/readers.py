"""How a fit reads files, which is not known here: the package sets it when it is imported."""

from collections.abc import Callable
from typing import Any

_readers: list[Callable[..., Any]] = []


def register(reader: Callable[..., Any]) -> None:
    """`reader(fit, source)` returns the angles that the source holds, and their covariates."""
    _readers[:] = [reader]


def read_later(fit: object, source: object) -> Any:
    return _readers[0](fit, source)
