"""A formula's terms, by Wilkinson's rules: what `a*b + (1|c)` stands for."""

import ast
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from circopula.models.data.formulas.expressions import FormulaError, Reader, Token, number
from circopula.models.data.formulas.functions import FUNCTIONS

# Chosen, not measured: far beyond any real formula, and low enough that a refusal is quick.
MAX_TERMS = 1000
MAX_PRODUCTS = 100_000  # of two terms, formed while interactions are multiplied out
MAX_FACTOR_TOKENS = 300  # so that evaluating a factor's tree stays within the recursion limit
BRACKETS = {"(": ")", "[": "]"}


@dataclass(frozen=True)
class Factor:
    """A column, a call, or arithmetic in braces."""

    key: str
    """Factors with equal keys are the same factor."""
    label: str = field(compare=False)
    tree: ast.expr = field(compare=False)


@dataclass(frozen=True)
class Term:
    """A product of factors, times a number: 2:a:x has two factors and the scale 2."""

    factors: tuple[Factor, ...]
    scale: float


@dataclass(frozen=True)
class Random:
    """What varies between the levels of a column, or between the combinations of several."""

    grouping: tuple[str, ...]
    intercept: bool
    slopes: list[Term]


@dataclass(frozen=True)
class Formula:
    terms: list[Term]
    """The intercept first, then by the number of factors."""
    random: list[Random]
    columns: list[str]

    @property
    def only_groupings(self) -> set[str]:
        """The columns that random effects vary by, and that no term or slope uses."""
        groupings = {name for random in self.random for name in random.grouping}
        slopes = [slope for random in self.random for slope in random.slopes]
        for term in self.terms + slopes:
            for factor in term.factors:
                groupings -= {n.id for n in ast.walk(factor.tree) if isinstance(n, ast.Name)}
        return groupings


type Product = tuple[Factor | float, ...]
"""A term as it is parsed: its factors and numbers, in the order of mention."""

INTERCEPT: Product = (1,)


def _distinct(products: Iterable[Product]) -> list[Product]:
    """The products without repeats, where b:a repeats a:b."""
    by_parts: dict[frozenset[Factor | float], Product] = {}
    for product in products:
        by_parts.setdefault(frozenset(product), product)
        if len(by_parts) > MAX_TERMS:
            raise FormulaError(f"it has more than {MAX_TERMS:,} terms")
    return list(by_parts.values())


class _Parser(Reader):
    """A recursive descent, with a method for each level of precedence. From the loosest:

    `sum` (+ -), `_product` (* / %in%), `_interaction` (:), `_power` (** ^) and `_atom`.
    Each returns the terms that it has read. Random terms are collected in `random`, by grouping.
    """

    def __init__(self, formula: str) -> None:
        super().__init__(formula)
        self.random: dict[tuple[str, ...], list[Product]] = {}
        self.in_random = False
        self.n_products = 0

    def _crossed(self, left: list[Product], right: list[Product]) -> list[Product]:
        """The interaction of every term on the left with every term on the right."""
        self.n_products += len(left) * len(right)
        if self.n_products > MAX_PRODUCTS:
            raise FormulaError("it asks for too many interactions")
        return _distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)

    def sum(self, terms: list[Product]) -> list[Product]:
        """`terms` with those that follow added or taken away. 0 stands for -1."""
        while True:
            adding = True
            while sign := self.accept("+", "-"):
                if sign == "-":
                    adding = not adding
            if self.peek() == Token("number", "0"):
                self.tokens[self.position] = Token("number", "1")
                adding = not adding
            if adding:
                terms = _distinct(terms + self._product())
            else:
                dropped = set(map(frozenset, self._product()))
                terms = [term for term in terms if frozenset(term) not in dropped]
            if not self.at("+", "-"):
                return terms

    def _product(self) -> list[Product]:
        left = self._interaction()
        while symbol := self.accept("*", "/", "%in%"):
            right = self._interaction()
            if symbol == "*":
                left = _distinct(left + right + self._crossed(left, right))
            elif symbol == "/":
                left = self._nest(right, within=left)
            else:
                left = self._nest(left, within=right)
        return left

    def _nest(self, inner: list[Product], within: list[Product]) -> list[Product]:
        """The terms of nested factors: (a + b)/x is a + b + a:b:x."""
        all_outer = tuple(factor for term in within for factor in term)
        return _distinct(within + self._crossed([all_outer], inner))

    def _interaction(self) -> list[Product]:
        left = self._power()
        while self.accept(":"):
            left = self._crossed(left, self._power())
        return left

    def _power(self) -> list[Product]:
        with self.nested():
            base = self._atom()
            if not self.accept("**", "^"):
                return base
            match self._power():
                case [(int(order),)] if order > 0:
                    return self._interactions_up_to(order, base)
            raise FormulaError("a power of terms must be a positive whole number; try I(x^0.5)")

    def _interactions_up_to(self, order: int, base: list[Product]) -> list[Product]:
        terms = base
        for _ in range(order - 1):
            higher = self._crossed(terms, base)
            if higher == terms:  # the order may far exceed the number of factors
                break
            terms = higher
        return terms

    def _atom(self) -> list[Product]:
        if self.at("(") and self._holds_bar():
            return self._random()
        if bracket := self.accept(*BRACKETS):
            terms = self.sum([])
            self.expect(BRACKETS[bracket])
            return terms
        if self.peek().kind == "number":
            return [(number(self.take().text),)]
        return [(self._factor(),)]

    def _holds_bar(self) -> bool:
        """Whether the bracket that opens here has a | of its own."""
        depth = 0
        for ahead in range(len(self.tokens) - self.position):
            if self.at("(", "[", "{", ahead=ahead):
                depth += 1
            elif self.at(")", "]", "}", ahead=ahead):
                depth -= 1
            if depth == 0:
                return False
            if depth == 1 and self.at("|", ahead=ahead):
                return True
        return False

    def _random(self) -> list[Product]:
        """Read a random term into `random`. Among the fixed terms it stands for the intercept."""
        if self.in_random:
            raise FormulaError("one random term is inside another; nest groups as (1|site/animal)")
        self.expect("(")
        self.in_random = True
        products = self.sum([INTERCEPT])
        self.in_random = False
        if not products:
            raise FormulaError("a random term is empty")
        self.expect("|")
        self.accept("|")  # the effects are independent in any case, as || asks
        for grouping in self._groupings():
            # b:a is the same grouping as an earlier a:b.
            key = next((other for other in self.random if set(other) == set(grouping)), grouping)
            self.random[key] = _distinct(self.random.get(key, []) + products)
        self.expect(")")
        return [INTERCEPT]

    def _groupings(self) -> Iterator[tuple[str, ...]]:
        """Read what follows the bar. a:b is one grouping, and a/b two: a and a:b."""
        columns: dict[str, None] = {}
        while True:
            if self.peek().kind not in ("name", "quoted"):
                raise self.unexpected()
            column = self.take().text
            columns[column] = None
            self.columns[column] = None
            if not self.accept(":"):
                yield tuple(columns)
                if not self.accept("/"):
                    return

    def _factor(self) -> Factor:
        start = self.position
        if self.accept("{"):
            tree = self.arithmetic()
            self.expect("}")
        else:
            tree = self.operand()
        tokens = self.tokens[start : self.position]
        if len(tokens) > MAX_FACTOR_TOKENS:
            raise FormulaError(f"a term has more than {MAX_FACTOR_TOKENS} names and signs")
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and ast.unparse(node.func) not in FUNCTIONS:
                raise FormulaError(f"there is no function {ast.unparse(node.func)}")
        key = ast.dump(tree)
        if self.format1 and any(token.kind == "quoted" for token in tokens):
            key = f"{start}{key}"  # there, each mention of a quoted name is a factor of its own
        return Factor(key, ast.unparse(tree), tree)


def _terms(products: list[Product]) -> list[Term]:
    """The products as terms: the intercept first, and then by the number of factors."""
    if INTERCEPT not in products:
        raise FormulaError("it drops the intercept")
    terms: dict[frozenset[Factor], Term] = {}
    for product in products:
        factors = tuple(part for part in product if isinstance(part, Factor))
        scale = math.prod(part for part in product if not isinstance(part, Factor))
        first_mention = terms.setdefault(frozenset(factors), Term(factors, scale))
        if first_mention.scale != scale:
            raise FormulaError("a number is no term; put arithmetic inside I(), as in I(2*x)")
    return sorted(terms.values(), key=lambda term: len(term.factors))


def parse(formula: str, name: str = "formula") -> Formula:
    """Read a formula, or raise a `ValueError` that calls it `name`."""
    try:
        if not isinstance(formula, str):
            raise FormulaError("it is not text")
        parser = _Parser(formula)
        parser.accept("~")
        products = parser.sum([INTERCEPT])
        if parser.peek().kind != "end":
            raise parser.unexpected()
        random = []
        for grouping, varying in parser.random.items():
            _, *slopes = _terms([INTERCEPT, *varying])
            random.append(Random(grouping, INTERCEPT in varying, slopes))
        return Formula(_terms(products), random, list(parser.columns))
    except FormulaError as error:
        raise FormulaError(
            f"Cannot read {name}={formula!r:.200}: {error}. Write terms like 'x + C(site) + "
            "circular(tide) + (1|animal)', keep the intercept, and quote odd names in backticks. "
            f"Functions: {', '.join(sorted(FUNCTIONS))}."
        ) from None
