"""A formula's terms, by Wilkinson's rules: what `a*b + (1|c)` stands for."""

import ast
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from circopula.models.data.formulas.expressions import FormulaError, Reader, Token, number
from circopula.models.data.formulas.functions import FUNCTIONS

MAX_TERMS = 1000
MAX_PRODUCTS = 100_000
MAX_FACTOR_TOKENS = 300
BRACKETS = {"(": ")", "[": "]"}


@dataclass(frozen=True)
class Factor:
    """A column, a call, or arithmetic in braces."""

    key: str
    label: str = field(compare=False)
    tree: ast.expr = field(compare=False)


@dataclass(frozen=True)
class Term:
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
        terms = [*self.terms, *(term for each in self.random for term in each.slopes)]
        nodes = (node for term in terms for each in term.factors for node in ast.walk(each.tree))
        used = {node.id for node in nodes if isinstance(node, ast.Name)}
        return {name for each in self.random for name in each.grouping} - used


type Product = tuple[Factor | float, ...]


def _distinct(products: Iterable[Product]) -> list[Product]:
    found: dict[frozenset[Factor | float], Product] = {}
    for product in products:
        found.setdefault(frozenset(product), product)
        if len(found) > MAX_TERMS:
            raise FormulaError(f"it has more than {MAX_TERMS:,} terms")
    return list(found.values())


class _Parser(Reader):
    def __init__(self, formula: str) -> None:
        super().__init__(formula)
        self.random: dict[tuple[str, ...], list[Product]] = {}
        self.in_random = False
        self.products = 0

    def _crossed(self, left: list[Product], right: list[Product]) -> list[Product]:
        self.products += len(left) * len(right)
        if self.products > MAX_PRODUCTS:
            raise FormulaError("it asks for too many interactions")
        return _distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)

    def sum(self, terms: list[Product]) -> list[Product]:
        """`terms` with those that follow added or taken away. 0 stands for -1."""
        while True:
            adding = True
            while sign := self.accept("+", "-"):
                adding ^= sign == "-"
            if self.peek() == Token("number", "0"):
                self.tokens[self.position], adding = Token("number", "1"), not adding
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
            else:
                outer, inner = (left, right) if symbol == "/" else (right, left)
                whole = tuple(factor for term in outer for factor in term)
                left = _distinct(outer + self._crossed([whole], inner))
        return left

    def _interaction(self) -> list[Product]:
        left = self._power()
        while self.accept(":"):
            left = self._crossed(left, self._power())
        return left

    def _power(self) -> list[Product]:
        with self.nested():
            terms = base = self._atom()
            if not self.accept("**", "^"):
                return base
            match self._power():
                case [(int(order),)] if order > 0:
                    for _ in range(order - 1):
                        if terms == (terms := self._crossed(terms, base)):
                            break
                    return terms
            raise FormulaError("a power of terms must be a positive whole number; try I(x^0.5)")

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
            depth += self.at("(", "[", "{", ahead=ahead) - self.at(")", "]", "}", ahead=ahead)
            if depth == 0 or (depth == 1 and self.at("|", ahead=ahead)):
                return depth == 1
        return False

    def _random(self) -> list[Product]:
        if self.in_random:
            raise FormulaError("one random term is inside another; nest groups as (1|site/animal)")
        self.expect("(")
        self.in_random = True
        products = self.sum([(1,)])
        self.in_random = False
        if not products:
            raise FormulaError("a random term is empty")
        self.expect("|")
        self.accept("|")  # the effects are independent in any case, as || asks
        for grouping in self._groupings():
            same = next((g for g in self.random if set(g) == set(grouping)), grouping)
            self.random[same] = _distinct(self.random.get(same, []) + products)
        self.expect(")")
        return [(1,)]

    def _groupings(self) -> Iterator[tuple[str, ...]]:
        """a:b is one grouping, and a/b two: a and a:b."""
        columns: dict[str, None] = {}
        while True:
            if self.peek().kind not in ("name", "quoted"):
                raise self.unexpected()
            column = self.take().text
            columns[column] = self.columns[column] = None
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
        apart = self.format1 and any(token.kind == "quoted" for token in tokens)
        return Factor(f"{start if apart else ''}{ast.dump(tree)}", ast.unparse(tree), tree)


def _terms(products: list[Product]) -> list[Term]:
    if (1,) not in products:
        raise FormulaError("it drops the intercept")
    terms: dict[frozenset[Factor], Term] = {}
    for product in products:
        factors = tuple(part for part in product if isinstance(part, Factor))
        term = Term(factors, math.prod(part for part in product if not isinstance(part, Factor)))
        if terms.setdefault(frozenset(factors), term).scale != term.scale:
            raise FormulaError("a number is no term; put arithmetic inside I(), as in I(2*x)")
    return sorted(terms.values(), key=lambda term: len(term.factors))


def parse(formula: str, name: str = "formula") -> Formula:
    """Read a formula, or raise a `ValueError` that calls it `name`."""
    try:
        if not isinstance(formula, str):
            raise FormulaError("it is not text")
        parser = _Parser(formula)
        parser.accept("~")
        products = parser.sum([(1,)])
        if parser.peek().kind != "end":
            raise parser.unexpected()
        random = [
            Random(grouping, (1,) in varying, _terms([(1,), *varying])[1:])
            for grouping, varying in parser.random.items()
        ]
        return Formula(_terms(products), random, list(parser.columns))
    except FormulaError as error:
        raise FormulaError(
            f"Cannot read {name}={formula!r:.200}: {error}. Write terms like 'x + C(site) + "
            "circular(tide) + (1|animal)', keep the intercept, and quote odd names in backticks. "
            f"Functions: {', '.join(sorted(FUNCTIONS))}."
        ) from None
