"""Marginal and kernel classes by name. Ours and a user's never stand in for each other."""

import re
from collections.abc import Callable, Iterator

from circopula.distributions.kernels import Kernel
from circopula.distributions.marginals import Marginal

ALIASES = {"mixture": "vonmisesmixture", "car1": "continuousar1"}

type Family = Callable
"""A class of marginal or kernel, or a user's function that builds one inside the model."""
type Choice = str | Family


def _descendants(base: type) -> Iterator[type]:
    children: list[type] = base.__subclasses__()
    for child in children:
        yield child
        yield from _descendants(child)


def is_ours(family: Family) -> bool:
    return family.__module__.partition(".")[0] == "circopula"


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def users_classes(name: str, *bases: type) -> list[type]:
    """The imported classes of this name that are not ours; of one defined again, the latest."""
    every = (family for base in bases or (Marginal, Kernel) for family in _descendants(base))
    named = (f for f in every if not is_ours(f) and _key(f.__name__) == _key(name))
    return list({(family.__module__, family.__qualname__): family for family in named}.values())


def _only(candidates: list[type], remedy: str) -> type:
    if len(candidates) > 1:
        places = " and ".join(f"{family.__module__}.{family.__qualname__}" for family in candidates)
        raise ValueError(f"{places} share a name. {remedy}")
    return candidates[0]


def family_named(choice: Choice, base: type, abstract: set[str]) -> Family:
    """The subclass of `base` with this name, in any spelling; a class or function is itself."""
    if not isinstance(choice, str):
        if not callable(choice):
            raise TypeError(
                f"Give the {base.__name__.lower()} by name or as a class, not {choice!r}: "
                "a ready model estimates its parameters."
            )
        return choice
    public = [f for f in _descendants(base) if f.__name__[0] != "_"]
    public = [f for f in public if not (is_ours(f) and _key(f.__name__) in abstract)]
    ours = {_key(family.__name__): family for family in public if is_ours(family)}
    if (key := ALIASES.get(_key(choice), _key(choice))) in ours:
        return ours[key]
    if theirs := [family for family in users_classes(choice, base) if family in public]:
        return _only(theirs, "Pass the class itself.")
    names = sorted({_key(family.__name__) for family in public})
    raise ValueError(
        f"Unknown {base.__name__.lower()} {choice!r}. Choose from {', '.join(names)}; "
        "a class of your own must be imported first."
    )


def users_class(module: str, qualified_name: str) -> type:
    """The user's class that a file names, among those imported: a file imports nothing."""
    name = qualified_name.rpartition(".")[2]
    named = [family for family in users_classes(name) if family.__name__ == name]
    same = [f for f in named if (f.__module__, f.__qualname__) == (module, qualified_name)]
    # A script's classes are in __main__ when it is run, and under its name when it is imported.
    moved = [family for family in named if "__main__" in (module, family.__module__)]
    if not (same or moved):
        raise ValueError(
            f"The fit uses the class {module}.{qualified_name}, which is not circopula's. "
            "It must be imported first."
        )
    return _only(same or moved, "Import only the one that was fitted.")
