"""A kernel's name as text: "ar2", "cycle(24h)", or several such terms joined by "+"."""

import re
from typing import NamedTuple

from circopula.distributions.kernels import AR, Cycle, Independent, Kernel, Unstructured
from circopula.distributions.kernels.positions import Exchangeable, Positional
from circopula.models.specification.families import Choice, Family, family_named

# Kernels that are bases or building blocks, and cannot be asked for by name.
ABSTRACT = {
    "stationary",
    "markov",
    "positional",
    "separable",
    "fromgp",
    "continuous",
    "sum",
    "markovsum",
    "latticecycle",
    "paced",
}
# Chosen, not measured: more than a model needs, yet a name in a file cannot ask for endless work.
MOST_TERMS = 6
MOST_LAGS = 400
# The hours in each unit of a period. The year is the Gregorian one, of 365.2425 days.
HOURS = {"s": 1 / 3600, "min": 1 / 60, "h": 1.0, "d": 24.0, "w": 168.0, "y": 8765.82}

_PERIOD = re.compile(rf"(?P<number>\d{{1,15}}(?:\.\d*)?|\.\d+)(?P<unit>{'|'.join(HOURS)})?")
_CYCLE = re.compile(r"cycle\((?P<period>.*)\)")
_AUTOREGRESSION = re.compile(r"ar\(?(?P<order>\d+)\)?")


class Term(NamedTuple):
    """One kernel of a sum, or the only one."""

    family: Family
    order: int | None = None
    """The order of an autoregression, if it is above 1."""
    period: float | None = None
    """The period of a cycle: in hours if `has_unit`, and otherwise in the times' own unit."""
    has_unit: bool = False
    absent: Family | None = None
    """For "no ar1" and its like, which are independence: the kernel that is left out.

    Its parameters are still shown, as constants.
    """

    def is_a(self, base: type) -> bool:
        return isinstance(self.family, type) and issubclass(self.family, base)

    def is_like(self, other: "Term") -> bool:
        """Whether the two could swap their parameters and leave the sum as it is."""
        return (self.family, self.order, self.period) == (other.family, other.order, other.period)


def _parse_cycle(period: str) -> Term:
    match = _PERIOD.fullmatch(period)
    if not match or not float(match["number"]) > 0:
        raise ValueError(
            "A cycle needs a period above zero, as in cycle(12) or cycle(24h). "
            f"The units are {', '.join(HOURS)}."
        )
    if match["unit"]:
        return Term(Cycle, period=float(match["number"]) * HOURS[match["unit"]], has_unit=True)
    return Term(Cycle, period=float(match["number"]))


def _parse_term(choice: Choice) -> Term:
    if isinstance(choice, str):
        if choice.startswith("no "):
            return Term(Independent, absent=_parse_term(choice.removeprefix("no ")).family)
        text = "".join(choice.lower().split())
        if cycle := _CYCLE.fullmatch(text):
            return _parse_cycle(cycle["period"])
        if autoregression := _AUTOREGRESSION.fullmatch(text):
            order = float(autoregression["order"])  # `int` refuses thousands of digits
            if order > MOST_LAGS:
                raise ValueError(
                    f"An autoregression cannot have more lags than {MOST_LAGS}. For a long memory "
                    'use kernel="ar1+ar1", and for a season "ar1+cycle(24h)".'
                )
            if order > 1:
                return Term(AR, order=int(order))
    family = family_named(choice, Kernel, ABSTRACT)
    if family is AR:
        raise ValueError('Give the autoregression its order in its name: kernel="ar2".')
    if family is Cycle:
        raise ValueError('Give the cycle its period in its name: kernel="cycle(24h)".')
    return Term(family)


def terms_of(choice: Choice) -> list[Term]:
    """Return the terms that a kernel's name joins by "+". A class or a function is one term."""
    names: list[Choice] = [*choice.split("+")] if isinstance(choice, str) else [choice]
    if len(names) > MOST_TERMS:
        raise ValueError(f"A sum of kernels may have {MOST_TERMS} parts, not {len(names)}.")
    terms = [_parse_term(name) for name in names]
    if len(terms) > 1:
        _check_sum(terms)
    return terms


def _check_sum(terms: list[Term]) -> None:
    if any(term.is_a(Independent) or term.is_a(Unstructured) for term in terms):
        raise ValueError(
            'A sum cannot hold "unstructured" or "independent". For noise use nugget=True.'
        )
    # A cycle goes with either sort.
    counts_steps = [term.is_a(Positional) for term in terms if not term.period]
    if any(counts_steps) and not all(counts_steps):
        raise ValueError(
            'A sum cannot mix kernels that count steps, such as "ar1", with those that measure '
            'time or distance. Use "car1" in place of "ar1".'
        )
    for i, term in enumerate(terms):
        has_no_speed = term.order or term.is_a(Exchangeable)  # by which to order two like terms
        if has_no_speed and any(term.is_like(earlier) for earlier in terms[:i]):
            raise ValueError(
                'Two like parts must be a fast and a slow one, as in "ar1+ar1". Drop the repeat.'
            )
