"""The tokens of a formula, and the arithmetic inside its calls and braces.

The tree is made of `ast` nodes, for their printer alone: Python never reads or runs the text.
"""

import ast
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

# A formula may come from a saved file, so limits bound the work that it can ask for. They are
# chosen, not measured: far beyond any real formula, and within Python's own recursion limit.
MAX_LENGTH = 20_000  # characters
MAX_DEPTH = 50  # of brackets, signs and powers

TOKEN = re.compile(
    r"""(?P<space>\s+)
    | `(?P<quoted>[^`]*)`
    | (?P<text>'[^'\\]*'|"[^"\\]*")
    | (?P<number>0[xob][0-9a-f_]+|(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9][0-9_]*)(?:e[-+]?[0-9]+)?)
    | (?P<name>[^\W\d][\w.]*)
    | (?P<symbol>%in%|\*\*|//|<<|>>|[-+*/%@&|^~:,=(){}\[\]])""",
    re.VERBOSE | re.IGNORECASE,
)
CONSTANTS = {"True": True, "False": False, "None": None}
UNARY = {"-": ast.USub, "+": ast.UAdd, "~": ast.Invert}
# Each sign's precedence, as in Python, and its node.
BINARY: dict[str, tuple[int, type[ast.operator]]] = {
    "|": (1, ast.BitOr),
    "^": (2, ast.BitXor),  # only in a Format1Formula
    "&": (3, ast.BitAnd),
    "<<": (4, ast.LShift),
    ">>": (4, ast.RShift),
    "+": (5, ast.Add),
    "-": (5, ast.Sub),
    "*": (6, ast.Mult),
    "/": (6, ast.Div),
    "//": (6, ast.FloorDiv),
    "%": (6, ast.Mod),
    "@": (6, ast.MatMult),
}


class FormulaError(ValueError):
    """Why a formula cannot be read or evaluated."""


class Format1Formula(str):
    """A formula from a file of format 1, to be read as it was when it was fitted.

    In arithmetic `^` is exclusive or, whole numbers overflow, and each mention of a name in
    backticks is a variable of its own.
    """


class Token(NamedTuple):
    kind: str
    text: str


def _tokens(formula: str) -> Iterator[Token]:
    if len(formula) > MAX_LENGTH:
        raise FormulaError(f"it is longer than {MAX_LENGTH:,} characters")
    position = 0
    while position < len(formula):
        match = TOKEN.match(formula, position)
        if not match:
            raise FormulaError(f"{formula[position]!r} has no meaning there")
        position = match.end()
        kind = str(match.lastgroup)
        if kind != "space":
            yield Token(kind, match[kind])


def number(text: str) -> int | float:
    is_whole = re.fullmatch(r"[0-9_]+|0[xobXOB].*", text)
    try:
        return int(text, 0) if is_whole else float(text)
    except ValueError:
        raise FormulaError(f"{text[:20]} is not a number") from None


class Reader:
    """A cursor on a formula's tokens that reads arithmetic, and notes the columns it meets."""

    def __init__(self, formula: str) -> None:
        self.tokens = list(_tokens(formula))
        self.position = 0
        self.depth = 0
        self.format1 = isinstance(formula, Format1Formula)
        self.columns: dict[str, None] = {}  # a set, in the order of first mention

    def peek(self, ahead: int = 0) -> Token:
        index = self.position + ahead
        return self.tokens[index] if index < len(self.tokens) else Token("end", "")

    def at(self, *symbols: str, ahead: int = 0) -> bool:
        token = self.peek(ahead)
        return token.kind == "symbol" and token.text in symbols

    def take(self) -> Token:
        self.position += 1
        return self.peek(-1)

    def accept(self, *symbols: str) -> str | None:
        """Take the next token and return its text, if it is one of these symbols."""
        return self.take().text if self.at(*symbols) else None

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise self.unexpected()

    def unexpected(self) -> FormulaError:
        kind, text = self.peek()
        return FormulaError("it ends too soon" if kind == "end" else f"{text!r} is out of place")

    @contextmanager
    def nested(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise FormulaError(f"it is nested more than {MAX_DEPTH} deep")
        yield
        self.depth -= 1

    def arithmetic(self, tighter_than: int = 0) -> ast.expr:
        """Read an expression, up to the first operator whose precedence is not `tighter_than`."""
        left = self._signed()
        while self.at(*BINARY):
            precedence, operator = BINARY[self.peek().text]
            if precedence <= tighter_than:
                break
            self.take()
            with self.nested():
                left = ast.BinOp(left, operator(), self.arithmetic(precedence))
        return left

    def _signed(self) -> ast.expr:
        """Read an operand with its signs and powers. As in R, -x^2^3 is -(x^(2^3))."""
        with self.nested():
            if sign := self.accept(*UNARY):
                return ast.UnaryOp(UNARY[sign](), self._signed())
            base = self.operand()
            if self.accept("**") or (not self.format1 and self.accept("^")):
                return ast.BinOp(base, ast.Pow(), self._signed())
            return base

    def operand(self) -> ast.expr:
        """Read a constant, a column, a call, or arithmetic in brackets."""
        if self.accept("("):
            inner = self.arithmetic()
            self.expect(")")
            return inner
        if self.peek().kind in ("symbol", "end"):
            raise self.unexpected()
        kind, text = self.take()
        if kind == "number":
            return ast.Constant(number(text))
        if kind == "text":
            return ast.Constant(text[1:-1])
        if kind == "name" and self.accept("("):
            return self._call(text)
        if kind == "name" and text in CONSTANTS:
            return ast.Constant(CONSTANTS[text])
        self.columns[text] = None
        return ast.Name(text, ast.Load())

    def _call(self, function: str) -> ast.Call:
        """Read the arguments that follow the opening bracket."""
        call = ast.Call(ast.Name(function, ast.Load()), [], [])
        while not self.accept(")"):
            if self.peek().kind == "name" and self.at("=", ahead=1):
                keyword = self.take().text
                self.expect("=")
                if any(earlier.arg == keyword for earlier in call.keywords):
                    raise FormulaError(f"{keyword}= is given twice")
                call.keywords.append(ast.keyword(keyword, self.arithmetic()))
            elif call.keywords:
                raise self.unexpected()
            else:
                call.args.append(self.arithmetic())
            if not self.at(")"):
                self.expect(",")
        return call
