"""All that a formula can compute: the table of functions, and the operators."""

import ast
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from circopula.models.data.formulas.expressions import FormulaError
from circopula.models.data.units import Units
from circopula.models.runtime.limits import require_memory

# Chosen, not measured: far beyond any real formula, and low enough that a refusal is quick.
MAX_DEGREE = 100  # of a polynomial or a spline
MAX_BASIS = 1000  # columns from one call
BYTES_PER_ENTRY = 32.0  # of a design matrix: a double, and room for three working copies
# Half the range of an int64, since the size of a result is only estimated, in floating point.
LARGEST_WHOLE = 2**62


@dataclass(frozen=True)
class Categories:
    codes: np.ndarray
    """Each row's place in `levels`."""
    levels: list[str]
    spans_intercept: bool = True
    """Whether its columns sum to a constant, so that one must be left out."""


@dataclass(frozen=True)
class Basis:
    """Several columns, each under the suffix that it adds to the label, such as "[cos]"."""

    columns: dict[str, np.ndarray]
    spans_intercept: bool = False
    is_matrix: bool = False
    """What is computed from it has its columns numbered from 0."""


type Numbers = np.ndarray | float
type Value = Numbers | Categories | Basis | str | None


@dataclass
class Call:
    """One call in a formula. `learned` is filled from the training rows, and then held."""

    units: Units
    wraps: bool
    """Whole numbers overflow, as they did in format 1."""
    learned: dict[str, Any] = field(default_factory=dict)


def _formulaic_transforms() -> ModuleType:
    from formulaic import transforms  # slow to import, and few formulas need it

    return transforms


def _as_numbers(value: Value) -> np.ndarray:
    if not isinstance(value, np.ndarray | np.generic | int | float):
        raise FormulaError("it needs a number or a column of numbers")
    array = np.asarray(value)
    return array.astype(float) if array.dtype == object else array  # beyond 64 bits


def _whole_number(value: Value, name: str, most: int) -> int:
    if not isinstance(value, int | np.integer) or not 0 <= value <= most:
        raise FormulaError(f"{name} must be a whole number, at most {most:,}")
    return int(value)


def require_columns(rows: int, columns: int) -> None:
    """Refuse a design matrix that would not fit in memory."""
    size = BYTES_PER_ENTRY * rows * columns
    require_memory(size, f"{columns:,} columns of covariates", "Use fewer terms.")


def _map_columns(data: Value, call: Call, function: Callable[[np.ndarray, dict], Value]) -> Value:
    """Apply `function(column, learned)` to one column, or to each column of a basis."""
    if not isinstance(data, Basis):
        return function(_as_numbers(data), call.learned)
    columns: dict[str, np.ndarray] = {}
    for index, (suffix, column) in enumerate(data.columns.items()):
        mapped = function(column, call.learned.setdefault(suffix, {}))
        parts = mapped.columns if isinstance(mapped, Basis) else {"": _as_numbers(mapped)}
        outer = f"[{index}]" if data.is_matrix else suffix
        columns |= {outer + inner: values for inner, values in parts.items()}
        if len(columns) > MAX_BASIS:
            raise FormulaError(f"it has more than {MAX_BASIS:,} columns")
        require_columns(column.size, len(columns))
    return Basis(columns, is_matrix=data.is_matrix)


def _identity(call: Call, data: Value) -> Value:
    return data


def _elementwise(function: np.ufunc) -> Callable[[Call, Value], Value]:
    return lambda call, data: _map_columns(data, call, lambda x, _: function(x))


def _categories(
    call: Call,
    data: Value,
    contrasts: None = None,
    *,
    levels: None = None,
    spans_intercept: bool = True,
) -> Categories:
    if contrasts is not None or levels is not None:
        raise FormulaError("to choose the first level, make the column a pandas Categorical")
    if isinstance(data, Categories):
        return Categories(data.codes, data.levels, bool(spans_intercept))
    values = _as_numbers(data)
    known = call.learned.setdefault("levels", pd.Categorical(values).categories)
    codes = known.get_indexer(values)
    if (codes < 0).any():
        raise FormulaError(f"it has the level {values[codes < 0][0]}, which the fit has not seen")
    return Categories(codes, [str(level) for level in known], bool(spans_intercept))


def _circular(call: Call, angle: Value) -> Value:
    def cos_and_sin(x: np.ndarray, _: dict) -> Basis:
        radians = call.units.to_radians(x)
        return Basis({"[cos]": np.cos(radians), "[sin]": np.sin(radians)})

    return _map_columns(angle, call, cos_and_sin)


def _standardised(x: np.ndarray, learned: dict, *options: Numbers) -> np.ndarray:
    return _formulaic_transforms().scale(x, *options, _state=learned)


def _scale(
    call: Call, data: Value, center: Value = True, scale: Value = True, ddof: Value = 1
) -> Value:
    options = [
        option if isinstance(option, bool) else _as_numbers(option)
        for option in (center, scale, ddof)
    ]
    return _map_columns(data, call, lambda x, learned: _standardised(x, learned, *options))


def _center(call: Call, data: Value) -> Value:
    return _scale(call, data, scale=False)


def _poly(call: Call, data: Value, degree: Value = 1, raw: bool = False) -> Value:
    order = _whole_number(degree, "the degree", MAX_DEGREE)

    def polynomials(x: np.ndarray, learned: dict) -> Basis:
        require_columns(x.size, order)
        if raw:
            powers = (_operate(np.power, x, k + 1, call.wraps) for k in range(order))
            return Basis({f"[{k}]": column for k, column in enumerate(powers)}, is_matrix=True)
        matrix = np.asarray(_formulaic_transforms().poly(x, order, _state=learned))
        return Basis({f"[{k + 1}]": matrix[:, k] for k in range(order)}, is_matrix=True)

    return _map_columns(data, call, polynomials)


def _bs(
    call: Call,
    data: Value,
    df: Value = None,
    knots: None = None,
    degree: Value = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "raise",
) -> Value:
    if knots is not None:
        raise FormulaError("give df=, and the knots are put at quantiles")
    size = None if df is None else _whole_number(df, "df", MAX_BASIS)
    order = _whole_number(degree, "the degree", MAX_DEGREE)
    spans_intercept = bool(include_intercept)
    bounds = [
        None if end is None else float(_as_numbers(end)) for end in (lower_bound, upper_bound)
    ]

    def splines(x: np.ndarray, learned: dict) -> Basis:
        require_columns(x.size, (size or 0) + order)
        columns = _formulaic_transforms().basis_spline(
            x, size, None, order, spans_intercept, *bounds, extrapolation, _state=learned
        )
        return Basis({f"[{k}]": column for k, column in columns.items()}, spans_intercept)

    return _map_columns(data, call, splines)


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "C": _categories,
    "I": _identity,
    "circular": _circular,
    "log": _elementwise(np.log),
    "exp": _elementwise(np.exp),
    "sqrt": _elementwise(np.sqrt),
    "center": _center,
    "scale": _scale,
    "poly": _poly,
    "bs": _bs,
}
OPERATORS: dict[type[ast.AST], np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.MatMult: np.matmul,
    ast.BitAnd: np.bitwise_and,
    ast.BitOr: np.bitwise_or,
    ast.BitXor: np.bitwise_xor,
    ast.LShift: np.left_shift,
    ast.RShift: np.right_shift,
    ast.UAdd: np.positive,
    ast.Invert: np.invert,
}
CAN_OVERFLOW = (np.add, np.subtract, np.multiply, np.power)


def _operate_on_integers(operator: np.ufunc, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The result in 64-bit integers, or in floats if it is too large or is a negative power."""
    if operator in CAN_OVERFLOW:
        in_floats = operator(left.astype(float), right.astype(float))
        is_negative_power = operator is np.power and (right < 0).any()
        if is_negative_power or not (abs(in_floats) < LARGEST_WHOLE).all():
            return in_floats
    return operator(left.astype("int64"), right.astype("int64"))


def _operate(operator: np.ufunc, left: Value, right: Value, wraps: bool) -> np.ndarray:
    """Apply an operator to numbers or columns. With `wraps`, columns of integers may overflow."""
    operands = _as_numbers(left), _as_numbers(right)
    are_integers = all(operand.dtype.kind in "iub" for operand in operands)
    has_a_column = any(operand.ndim for operand in operands)
    if are_integers and not (wraps and has_a_column):
        return _operate_on_integers(operator, *operands)
    # As Python numbers, constants leave a column its precision.
    return operator(*(operand if operand.ndim else operand.item() for operand in operands))


class Evaluator:
    """Computes trees on columns, and holds what each call in them has learned."""

    def __init__(self, units: Units, wraps: bool) -> None:
        self.units, self.wraps = units, wraps
        self.calls: dict[str, Call] = {}

    def value(self, tree: ast.expr, columns: Mapping[str, Value]) -> Value:
        new_call = Call(self.units, self.wraps)
        match tree:
            case ast.Constant(value=int() | float() | str() | None as constant):
                return constant
            case ast.Name(id=name):
                return columns[name]
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return self._binary(np.subtract, 0, self.value(operand, columns))
            case ast.UnaryOp(op=op, operand=operand):
                return _elementwise(OPERATORS[type(op)])(new_call, self.value(operand, columns))
            case ast.BinOp(left=left, op=op, right=right):
                operands = self.value(left, columns), self.value(right, columns)
                return self._binary(OPERATORS[type(op)], *operands)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=keywords):
                values = [self.value(argument, columns) for argument in arguments]
                options = {str(word.arg): self.value(word.value, columns) for word in keywords}
                call = self.calls.setdefault(ast.dump(tree), new_call)
                # Wrong arguments fail here, with a message that names none of our functions.
                inspect.signature(FUNCTIONS[name]).bind(call, *values, **options)
                return FUNCTIONS[name](call, *values, **options)
        raise FormulaError("it is not arithmetic")

    def _binary(self, operator: np.ufunc, left: Value, right: Value) -> Value:
        """Apply an operator, column by column where either side is a basis."""
        call = Call(self.units, self.wraps)
        if isinstance(left, Basis) and isinstance(right, Basis):
            if len(left.columns) != len(right.columns):
                raise FormulaError("its two sides have different numbers of columns")
            others = iter(right.columns.values())
            return _map_columns(
                left, call, lambda x, _: _operate(operator, x, next(others), self.wraps)
            )
        if isinstance(right, Basis):
            return _map_columns(right, call, lambda x, _: _operate(operator, left, x, self.wraps))
        return _map_columns(left, call, lambda x, _: _operate(operator, x, right, self.wraps))
