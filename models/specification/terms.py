"""A kernel's name as text: "ar2", "cycle(24h)", or several such terms joined by "+"."""

import re
from typing import NamedTuple

from circopula.distributions.kernels import AR, Cycle, Independent, Kernel, Unstructured
from circopula.distributions.kernels.positions import Exchangeable, Positional
from circopula.models.specification.families import Choice, Family, family_named

ABSTRACT = {"stationary", "markov", "positional", "separable", "fromgp"}
ABSTRACT |= {"continuous", "sum", "markovsum", "latticecycle"}
MOST_TERMS = 6
MOST_LAGS = 400
HOURS = {"s": 1 / 3600, "min": 1 / 60, "h": 1.0, "d": 24.0, "w": 168.0, "y": 8765.82}


class Term(NamedTuple):
    family: Family
    order: int | None = None
    """Of an autoregression, if above 1."""
    period: float | None = None
    """Of a cycle: in hours if it has a unit."""
    has_unit: bool = False
    absent: Family | None = None
    """Of "no ar1" and its like: independence, with this kernel's parameters shown as constants."""

    def is_a(self, base: type) -> bool:
        return isinstance(self.family, type) and issubclass(self.family, base)

    def is_like(self, other: "Term") -> bool:
        """Whether the two could swap their parameters."""
        return self[:3] == other[:3]


def _cycle(period: str) -> Term:
    found = re.fullmatch(rf"(\d{{1,15}}(?:\.\d*)?|\.\d+)({'|'.join(HOURS)})?", period)
    if not found or not float(found[1]) > 0:
        raise ValueError(
            "A cycle needs a period above zero, as in cycle(12) or cycle(24h). "
            f"The units are {', '.join(HOURS)}."
        )
    return Term(Cycle, None, float(found[1]) * HOURS.get(found[2], 1.0), bool(found[2]))


def _term(choice: Choice) -> Term:
    if isinstance(choice, str) and choice.startswith("no "):
        return Term(Independent, absent=_term(choice.removeprefix("no ")).family)
    text = "".join(choice.lower().split()) if isinstance(choice, str) else ""
    if found := re.fullmatch(r"cycle\((.*)\)", text):
        return _cycle(found[1])
    if (found := re.fullmatch(r"ar\(?(\d+)\)?", text)) and float(found[1]) > 1:
        if float(found[1]) > MOST_LAGS:
            raise ValueError(
                f"An autoregression cannot have more lags than {MOST_LAGS}. For a long memory "
                'use kernel="ar1+ar1", and for a season "ar1+cycle(24h)".'
            )
        return Term(AR, int(found[1]))
    family = family_named(choice, Kernel, ABSTRACT)
    if family is AR:
        raise ValueError('Give the autoregression its order in its name: kernel="ar2".')
    if family is Cycle:
        raise ValueError('Give the cycle its period in its name: kernel="cycle(24h)".')
    return Term(family)


def terms_of(choice: Choice) -> list[Term]:
    names: list[Choice] = [*choice.split("+")] if isinstance(choice, str) else [choice]
    if len(names) > MOST_TERMS:
        raise ValueError(f"A sum of kernels may have {MOST_TERMS} parts, not {len(names)}.")
    terms = [*map(_term, names)]
    if len(terms) > 1:
        _check_sum(terms)
    return terms


def _check_sum(terms: list[Term]) -> None:
    if any(term.is_a(Independent) or term.is_a(Unstructured) for term in terms):
        raise ValueError(
            'A sum cannot hold "unstructured" or "independent". For noise use nugget=True.'
        )
    stepped = [term.is_a(Positional) for term in terms if not term.period]
    if any(stepped) and not all(stepped):
        raise ValueError(
            'A sum cannot mix kernels that count steps, such as "ar1", with those that measure '
            'time or distance. Use "car1" in place of "ar1".'
        )
    for i, term in enumerate(terms):
        if (term.order or term.is_a(Exchangeable)) and any(map(term.is_like, terms[:i])):
            raise ValueError(
                'Two like parts must be a fast and a slow one, as in "ar1+ar1". Drop the repeat.'
            )
