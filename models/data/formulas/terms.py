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

MAX_CROSSED_CATEGORIES = 8
MAX_BLOCKS = 2000

type Evaluated = Mapping[Factor, Categories | Basis]


class Block(NamedTuple):
    """A product of factors, each marked True if it leaves out its first column."""

    factors: tuple[tuple[Factor, bool], ...]
    scale: float


def _merged(blocks: list[Block]) -> list[Block]:
    """Join each block with one that lacks only a reduced factor: a + a:b[T.] is a:b in full."""
    kept: list[Block] = []
    for block in sorted(blocks, key=lambda block: len(block.factors)):
        for other in (other for other in kept if len(other.factors) == len(block.factors) - 1):
            extra = set(block.factors) - set(other.factors)
            if len(extra) == 1 and all(reduced for _, reduced in extra):
                full = tuple((f, r and (f, r) not in extra) for f, r in block.factors)
                rest = [each for each in kept if each is not other]
                kept = _merged([*rest, Block(full, other.scale * block.scale)])
                break
        else:
            kept.append(block)
    return kept


def _blocks(terms: list[Term], values: Evaluated) -> Iterator[Block]:
    """The coding of patsy and formulaic. The intercept is left out."""
    spanned: set[frozenset[tuple[Factor, bool]]] = {frozenset()}
    for term in terms:
        if sum(values[f].spans_intercept for f in term.factors) > MAX_CROSSED_CATEGORIES:
            raise FormulaError(f"a term crosses more than {MAX_CROSSED_CATEGORIES} categories")
        choices = [
            [[(f, True)], []] if values[f].spans_intercept else [[(f, False)]] for f in term.factors
        ]
        span = [tuple(itertools.chain(*chosen)) for chosen in itertools.product(*choices)]
        new = [factors for factors in span if frozenset(factors) not in spanned]
        spanned.update(map(frozenset, new))
        if len(spanned) > MAX_BLOCKS:
            raise FormulaError("it asks for too many interactions")
        yield from _merged([Block(factors, term.scale) for factors in new])


def _suffixes(value: Categories | Basis, reduced: bool) -> list[str]:
    if isinstance(value, Basis):
        return list(value.columns)[reduced:]
    return [f"[{'T.' * reduced}{level}]" for level in value.levels[reduced:]]


def _matrix(value: Categories | Basis, reduced: bool) -> np.ndarray:
    if isinstance(value, Basis):
        return np.column_stack(list(value.columns.values()))[:, reduced:]
    return value.codes[:, None] == np.arange(reduced, len(value.levels))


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
            parts = [[f.label + s for s in _suffixes(values[f], r)] for f, r in block.factors]
            if len(self.labels) + math.prod(map(len, parts)) >= rows:
                raise FormulaError(f"{rows:,} rows leave its terms constant or collinear; drop one")
            if all(parts):
                self.blocks.append(block)
                self.labels += [":".join(each[::-1]) for each in itertools.product(*parts[::-1])]
                term = tuple(factor.label for factor, _ in block.factors)
                self.owners += [term] * math.prod(map(len, parts))

    def _evaluated(self, columns: Mapping[str, Value], rows: int) -> Evaluated:
        values: dict[Factor, Categories | Basis] = {}
        width = 0
        for factor in self.factors:
            try:
                with np.errstate(all="ignore"):
                    value = self.evaluator.value(factor.tree, columns)
                if value is None or isinstance(value, str):
                    raise FormulaError("it is no column; a name is quoted in backticks")
                if not isinstance(value, Categories | Basis):
                    value = Basis({"": np.broadcast_to(np.asarray(value, float), rows)})
            except (ValueError, TypeError, IndexError, ArithmeticError) as error:
                raise FormulaError(f"in {factor.label:.200}, {error}".rstrip(".")) from None
            values[factor] = value
            width += len(value.columns) if isinstance(value, Basis) else 1
            require_columns(rows, width)
        return values

    def empty_cells(
        self, term: tuple[str, ...], columns: Mapping[str, Value], rows: int
    ) -> list[str]:
        """The combinations of a term's categories that no row has, in words."""
        values = self._evaluated(columns, rows).items()
        crossed = {f.label: v for f, v in values if f.label in term and isinstance(v, Categories)}
        seen = set(zip(*(value.codes.tolist() for value in crossed.values()), strict=True))
        return [
            " with ".join(
                f"{label} {crossed[label].levels[code]}"
                for label, code in zip(crossed, cell, strict=True)
            )
            for cell in itertools.product(*(range(len(v.levels)) for v in crossed.values()))
            if crossed and cell not in seen
        ]

    def matrix(self, columns: Mapping[str, Value], rows: int) -> np.ndarray:
        """(row, label). Within an interaction the first factor changes fastest."""
        require_columns(rows, len(self.labels))
        values, found = self._evaluated(columns, rows), [np.empty((rows, 0))]
        for block in self.blocks:
            product = np.full((rows, 1), float(block.scale))
            for factor, reduced in block.factors:
                with np.errstate(all="ignore"):
                    product = _matrix(values[factor], reduced)[:, :, None] * product[:, None, :]
                product = product.reshape(rows, -1)
            found.append(product)
        return np.hstack(found)
