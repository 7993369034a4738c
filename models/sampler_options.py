"""The options that `fit`, `fit_each`, `select` and `cross_validate` pass on to the sampler."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import TypedDict


class SamplerOptions(TypedDict, total=False):
    """As `CopulaModel.sample` describes them. None leaves each at its default there."""

    draws: int | None
    tune: int | None
    chains: int | None
    cores: int | None
    target_accept: float | None
    progressbar: bool | None
    compile: bool | None


def with_sampler_options[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Make a function's `**sampler: Unpack[SamplerOptions]` act as ordinary keywords do.

    `help` then lists them, and a misspelt one is a TypeError.
    """
    signature = inspect.signature(function)
    *parameters, _ = signature.parameters.values()
    for name, annotation in SamplerOptions.__annotations__.items():
        keyword = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
        parameters.append(keyword.replace(annotation=annotation))
    signature = signature.replace(parameters=parameters)

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in kwargs:
            if name not in signature.parameters:
                raise TypeError(
                    f"{function.__qualname__}() got an unexpected keyword argument {name!r}"
                )
        return function(*args, **kwargs)

    vars(checked)["__signature__"] = signature
    return checked
