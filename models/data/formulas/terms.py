"""A formula's terms as labelled columns, coded so that none repeats what earlier ones span."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from circopula.models.data.formulas.expressions import FormulaError
from circopula.models.data.formulas.formula import Factor, Term
from circopula.models.data.formulas.functions import (
    Basis,
    Categories,
    Evaluator,
    Value,
    require_columns,
)

# Chosen, not measured: far beyond any real formula, and low enough that a refusal is quick.
MAX_CROSSED_CATEGORIES = 8  # in one term, which then spans 2⁸ blocks
MAX_BLOCKS = 2000

type Evaluated = Mapping[Factor, Categories | Basis]


class CodedFactor(NamedTuple):
    factor: Factor
    reduced: bool
    """Whether it leaves out its first column, as treatment contrasts do."""


class Block(NamedTuple):
    """A product of factors. Its columns are the products of a column from each."""

    factors: tuple[CodedFactor, ...]
    scale: float


def _joined(smaller: Block, larger: Block) -> Block | None:
    """One block for both, if the larger only adds a reduced factor: a + a:b[T.] is a:b in full."""
    if len(smaller.factors) != len(larger.factors) - 1:
        return None
    added = set(larger.factors) - set(smaller.factors)
    if len(added) != 1 or not all(coded.reduced for coded in added):
        return None
    factors = (
        coded._replace(reduced=False) if coded in added else coded for coded in larger.factors
    )
    return Block(tuple(factors), smaller.scale * larger.scale)


def _merged(blocks: list[Block]) -> list[Block]:
    """The blocks, with pairs joined until no more can be."""
    kept: list[Block] = []
    for block in sorted(blocks, key=lambda block: len(block.factors)):
        for smaller in kept:
            if joined := _joined(smaller, block):
                others = [other for other in kept if other is not smaller]
                kept = _merged([*others, joined])
                break
        else:
            kept.append(block)
    return kept


def _span(term: Term, values: Evaluated) -> list[tuple[CodedFactor, ...]]:
    """The products that together span a term, without overlap.

    A factor that spans the intercept is its contrasts plus a constant, so a:b gives a[T.]:b[T.],
    a[T.], b[T.] and the empty product.
    """
    if sum(values[factor].spans_intercept for factor in term.factors) > MAX_CROSSED_CATEGORIES:
        raise FormulaError(f"a term crosses more than {MAX_CROSSED_CATEGORIES} categories")
    choices: list[list[CodedFactor | None]] = []
    for factor in term.factors:
        if values[factor].spans_intercept:
            choices.append([CodedFactor(factor, reduced=True), None])
        else:
            choices.append([CodedFactor(factor, reduced=False)])
    return [tuple(filter(None, chosen)) for chosen in itertools.product(*choices)]


def _blocks(terms: list[Term], values: Evaluated) -> Iterator[Block]:
    """For each term, the blocks that earlier terms do not span. The intercept is left out.

    This is the coding of patsy and formulaic.
    """
    spanned: set[frozenset[CodedFactor]] = {frozenset()}
    for term in terms:
        new = [factors for factors in _span(term, values) if frozenset(factors) not in spanned]
        spanned.update(map(frozenset, new))
        if len(spanned) > MAX_BLOCKS:
            raise FormulaError("it asks for too many interactions")
        yield from _merged([Block(factors, term.scale) for factors in new])


def _factor_labels(coded: CodedFactor, values: Evaluated) -> list[str]:
    """The labels of a factor's columns, such as "site[T.b]"."""
    value = values[coded.factor]
    if isinstance(value, Basis):
        suffixes = list(value.columns)
    else:
        contrast = "T." if coded.reduced else ""
        suffixes = [f"[{contrast}{level}]" for level in value.levels]
    labels = [coded.factor.label + suffix for suffix in suffixes]
    return labels[1:] if coded.reduced else labels


def _factor_matrix(coded: CodedFactor, values: Evaluated) -> np.ndarray:
    """A factor's columns (row, column)."""
    value = values[coded.factor]
    first = 1 if coded.reduced else 0
    if isinstance(value, Basis):
        return np.column_stack(list(value.columns.values()))[:, first:]
    return value.codes[:, None] == np.arange(first, len(value.levels))


def _product_labels(labels_by_factor: list[list[str]]) -> list[str]:
    """The labels of an interaction's columns, with the first factor changing fastest."""
    backwards = itertools.product(*reversed(labels_by_factor))
    return [":".join(reversed(labels)) for labels in backwards]


class Coding:
    """The columns of some terms, with what they learned from the training rows."""

    def __init__(
        self, terms: list[Term], evaluator: Evaluator, columns: Mapping[str, Value], rows: int
    ) -> None:
        self.evaluator = evaluator
        self.factors = list(dict.fromkeys(factor for term in terms for factor in term.factors))
        values = self._evaluated(columns, rows)
        self.blocks: list[Block] = []
        self.labels: list[str] = []
        self.owners: list[tuple[str, ...]] = []
        """For each column, the factors of its term."""
        for block in _blocks(terms, values):
            labels_by_factor = [_factor_labels(coded, values) for coded in block.factors]
            width = math.prod(map(len, labels_by_factor))
            if len(self.labels) + width >= rows:
                raise FormulaError(f"{rows:,} rows leave its terms constant or collinear; drop one")
            if width > 0:  # a factor with one level has no contrasts
                self.blocks.append(block)
                self.labels += _product_labels(labels_by_factor)
                self.owners += [tuple(coded.factor.label for coded in block.factors)] * width

    def _value_of(
        self, factor: Factor, columns: Mapping[str, Value], rows: int
    ) -> Categories | Basis:
        """One factor on these rows. Plain numbers become a basis of one column."""
        try:
            with np.errstate(all="ignore"):
                value = self.evaluator.value(factor.tree, columns)
            if value is None or isinstance(value, str):
                raise FormulaError("it is no column; a name is quoted in backticks")
            if isinstance(value, Categories | Basis):
                return value
            return Basis({"": np.broadcast_to(np.asarray(value, float), rows)})
        except (ValueError, TypeError, IndexError, ArithmeticError) as error:
            raise FormulaError(f"in {factor.label:.200}, {error}".rstrip(".")) from None

    def _evaluated(self, columns: Mapping[str, Value], rows: int) -> Evaluated:
        """Every factor on these rows, as long as they fit in memory."""
        values = {}
        width = 0
        for factor in self.factors:
            value = values[factor] = self._value_of(factor, columns, rows)
            width += len(value.columns) if isinstance(value, Basis) else 1
            require_columns(rows, width)
        return values

    def empty_cells(
        self, term: tuple[str, ...], columns: Mapping[str, Value], rows: int
    ) -> list[str]:
        """The combinations of a term's categories that no row has, such as "a p with b u"."""
        crossed = {
            factor.label: value
            for factor, value in self._evaluated(columns, rows).items()
            if factor.label in term and isinstance(value, Categories)
        }
        if not crossed:
            return []
        occupied = set(zip(*(value.codes.tolist() for value in crossed.values()), strict=True))
        empty = []
        for cell in itertools.product(*(range(len(value.levels)) for value in crossed.values())):
            if cell not in occupied:
                pairs = zip(crossed, cell, strict=True)
                words = [f"{label} {crossed[label].levels[code]}" for label, code in pairs]
                empty.append(" with ".join(words))
        return empty

    def matrix(self, columns: Mapping[str, Value], rows: int) -> np.ndarray:
        """The columns (row, label). Within an interaction the first factor changes fastest."""
        require_columns(rows, len(self.labels))
        values = self._evaluated(columns, rows)
        products = [np.empty((rows, 0))]
        for block in self.blocks:
            product = np.full((rows, 1), float(block.scale))
            for coded in block.factors:
                with np.errstate(all="ignore"):
                    product = _factor_matrix(coded, values)[:, :, None] * product[:, None, :]
                product = product.reshape(rows, -1)
            products.append(product)
        return np.hstack(products)
