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


def _spelling(name: str) -> str:
    """Return the name in lower case without punctuation, so that "von_mises" finds `VonMises`."""
    return re.sub(r"[\W_]", "", name.lower())


def users_classes(name: str, *bases: type) -> list[type]:
    """Return the imported classes of this name that are not ours.

    Of a class that was defined again, as in a notebook, only the latest counts.
    """
    latest = {}
    for base in bases or (Marginal, Kernel):
        for family in _descendants(base):
            if not is_ours(family) and _spelling(family.__name__) == _spelling(name):
                latest[family.__module__, family.__qualname__] = family
    return list(latest.values())


def _only(candidates: list[type], remedy: str) -> type:
    """Return the one candidate, or raise if there are several."""
    if len(candidates) > 1:
        places = " and ".join(f"{family.__module__}.{family.__qualname__}" for family in candidates)
        raise ValueError(f"{places} share a name. {remedy}")
    return candidates[0]


def _can_be_named(family: type, abstract: set[str]) -> bool:
    if family.__name__.startswith("_"):
        return False
    return not (is_ours(family) and _spelling(family.__name__) in abstract)


def family_named(choice: Choice, base: type, abstract: set[str]) -> Family:
    """Return the subclass of `base` with this name, in any spelling, preferring ours to a user's.

    A class or a function is returned as it is. `abstract` names those of ours that are not offered.
    """
    if not isinstance(choice, str):
        if not callable(choice):
            raise TypeError(
                f"Give the {base.__name__.lower()} by name or as a class, not {choice!r}: "
                "a ready model estimates its parameters."
            )
        return choice
    offered = [family for family in _descendants(base) if _can_be_named(family, abstract)]
    ours = {_spelling(family.__name__): family for family in offered if is_ours(family)}
    name = ALIASES.get(_spelling(choice), _spelling(choice))
    if name in ours:
        return ours[name]
    theirs = [family for family in users_classes(choice, base) if family in offered]
    if theirs:
        return _only(theirs, "Pass the class itself.")
    names = sorted({_spelling(family.__name__) for family in offered})
    raise ValueError(
        f"Unknown {base.__name__.lower()} {choice!r}. Choose from {', '.join(names)}; "
        "a class of your own must be imported first."
    )


def users_class(module: str, qualified_name: str) -> type:
    """Return the user's class that a saved fit names, from those already imported.

    A file is only data, so it may not cause an import.
    """
    name = qualified_name.rpartition(".")[2]
    namesakes = [family for family in users_classes(name) if family.__name__ == name]
    candidates = [
        family
        for family in namesakes
        if family.__module__ == module and family.__qualname__ == qualified_name
    ]
    if not candidates:
        # A script's classes are in __main__ when it is run, and under its name when it is imported.
        candidates = [family for family in namesakes if "__main__" in (module, family.__module__)]
    if not candidates:
        raise ValueError(
            f"The fit uses the class {module}.{qualified_name}, which is not circopula's. "
            "It must be imported first."
        )
    return _only(candidates, "Import only the one that was fitted.")
