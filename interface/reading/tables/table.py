"""A table of raw cells, with columns found by name and read as numbers, times or labels."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from circopula.reading import limits
from circopula.reading.cells.numeric import (
    Floats,
    degrees_minutes_seconds,
    marks_shown,
    outlying_codes,
    parse_numbers,
)
from circopula.reading.cells.text import (
    ABSENT_WORDS,
    Unreadable,
    calm_as_zero,
    is_missing,
    label,
    name_key,
    name_keys,
    plain,
)
from circopula.reading.errors import CellError, ReadError, plural, quote, quote_all

type Missing = Sequence[str | float]

# Chosen, not measured: enough rows to outvote a few slips, and few enough to take no time.
_ROWS_SAMPLED_FOR_COVARIATE = 5000
_ROWS_SAMPLED_FOR_DECIMAL_MARK = 1000

_LOOKS_LIKE_A_NUMBER = re.compile(r"[-+(]?[\d.,' ]+(?:e[-+]?\d+)?[-)]?")
_RADIANS = re.compile(r"(?<![a-z])rad(?:ians?)?(?![a-z])")


@dataclass
class Declared:
    """What the source says of one column."""

    unit: str = ""
    description: str = ""  # such as CF's long name
    direction: str | None = None  # "from" or "towards": of a bearing, or of a component's angle
    convention: str | None = None  # "compass" or "math"
    speed: str | None = None  # the column that is 0 in an angle's calms
    zero_is_calm: bool = False  # because north is written as 360
    missing_code: float | None = None
    copies: Collection[int] = ()  # the rows that a merged cell filled
    bad: dict[str, pd.Index] = field(default_factory=dict)  # rows, by the flag that marks them


@dataclass
class Defaults:
    """The columns to take for a role if the user names none."""

    angle: str | None = None
    components: tuple[str, str] | None = None  # east and north
    time: tuple[str, ...] = ()
    lonlat: tuple[str, str] | None = None


@dataclass
class Clock:
    """What is known of the times."""

    zone: str | None = None  # "UTC", or like "-09:00"
    no_leap: bool = False  # whether the calendar lacks 29 February
    dated: bool | None = None  # whether times written as numbers are dates
    day_zero: str = "1899-12-30"  # of a spreadsheet's serial dates


@dataclass(eq=False)
class Table:
    """Cells as they were saved, and what their source says of them.

    Reading a column adds what was inferred to `assumptions`.
    """

    cells: pd.DataFrame  # indexed by line or row number, for messages
    row_word: str = "row"  # what messages call one: "line", "row" or "record"
    decimal: str | None = None  # the decimal mark, if the user or the format gives it
    assumptions: list[str] = field(default_factory=list)
    routine: set[str] = field(default_factory=set)  # those of the assumptions that leave no doubt
    # Those of "units", "convention" and "direction" that a note states as a fact of the angles.
    stated_in_notes: set[str] = field(default_factory=set)
    declared: defaultdict[str, Declared] = field(default_factory=lambda: defaultdict(Declared))
    defaults: Defaults = field(default_factory=Defaults)
    clock: Clock = field(default_factory=Clock)
    aliases: dict[str, str] = field(default_factory=dict)  # the column for a further name
    dimensions: tuple[str, ...] = ()  # of a grid: together they tell its rows apart
    doubt: str = ""  # why text beyond ASCII cannot be trusted

    def declare(self, columns: Iterable[str], **facts: Any) -> None:
        """Set the same fields of `Declared` for several columns."""
        for column in columns:
            self.declared[column] = replace(self.declared[column], **facts)

    def declare_units(self, units: Mapping[str, object]) -> None:
        for column, unit in units.items():
            if isinstance(unit, str):
                self.declared[label(column)].unit = unit

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.cells.columns)

    def __len__(self) -> int:
        return len(self.cells)

    def __contains__(self, name: str) -> bool:
        return bool(self._matches(name))

    def find(self, name: str, flag: str | None = None) -> str:
        """Return the table's spelling of `name`, which may differ in case, spacing and a unit."""
        matches = self._matches(name)
        where = f" for {flag}" if flag else ""
        if not matches:
            message = f"No column {quote(name)}{where}. {self.listing()}"
            if self.doubt and not name.isascii():
                message += f"\n{self.doubt}"
            raise ReadError(message)
        if len(matches) > 1:
            raise ReadError(
                f"{quote(name)}{where} matches several columns. Name one of {quote_all(matches)}."
            )
        return matches[0]

    def listing(self) -> str:
        """Name the columns in a sentence. One that has only a position goes by its alias."""
        alias_of = {
            column: alias
            for alias, column in self.aliases.items()
            if re.fullmatch(r"column\d+", column)
        }
        names = (alias_of.get(column, column) for column in self.columns)
        return f"The columns are {quote_all(names)}."

    def numbers(self, name: str, missing: Missing | None = ()) -> Floats:
        """Read measurements, with NaN for blanks, `missing` and codes far beyond the rest."""
        column = self.find(name)
        values = self.floats(column, calm_as_zero, missing)
        if self.declared[column].missing_code is not None:
            return values
        sure, doubtful = outlying_codes(values)
        for code in sure:
            count = plural(int((values == code).sum()), "row")
            self.note(f"{code:g} in {quote(column)} was taken for a missing code ({count}).")
        for code in doubtful:
            self.note(f"{code:g} in {quote(column)} was kept; if it is a code, give --missing.")
        return np.where(np.isin(values, sure), np.nan, values)

    def lonlat(self, lon: str, lat: str) -> Floats:
        """Read longitude and latitude in degrees, with shape (row, 2). "4.4°W" is −4.4."""
        longitudes = self._coordinate(lon, hemispheres="ew", limit=360)
        latitudes = self._coordinate(lat, hemispheres="ns", limit=90)
        return np.column_stack([longitudes, latitudes])

    def labels(self, name: str, missing: Missing | None = ()) -> NDArray[np.object_]:
        """Read text, with None for blanks."""
        absent = ABSENT_WORDS | set(map(plain, missing or ()))

        def to_labels(cells: Sequence[object]) -> NDArray[np.object_]:
            if self.doubt and not all(label(cell).isascii() for cell in cells):
                raise ReadError(self.doubt)
            labels = [None if plain(cell) in absent else label(cell) for cell in cells]
            return np.array(labels, object)

        return self.parse(self.find(name), to_labels)

    def covariate(self, name: str, missing: Missing | None = ()) -> Floats | NDArray[np.object_]:
        """Read numbers if most cells are, and else labels. So one slip makes no categories."""
        column = self.find(name)
        cells = self.cells[column]
        if isinstance(cells.dtype, pd.CategoricalDtype):
            return self.labels(column, missing)
        if cells.dtype.kind in "fiu" or _are_mostly_numbers(cells, missing):
            return self.numbers(column, missing)
        labels = self.labels(column, missing)
        n_levels = len(set(labels) - {None})
        self.note(
            f"{quote(column)} was read as categories, with {plural(n_levels, 'level')}.",
            routine=True,
        )
        return labels

    def floats(
        self,
        column: str,
        unwrap: Callable[[str], str | float] = str,
        missing: Missing | None = None,
        expected: str = "a number",
    ) -> Floats:
        """Read a column's numbers, with only blanks, declared codes and flagged readings as NaN.

        Args:
            column: In the table's own spelling.
            unwrap: Turns a cell's text into a value, or into the text of its number alone.
            missing: The user's further codes; None for a column to which that flag does not apply.
            expected: What a cell should have been, for the error.
        """
        words = set(map(plain, missing or ()))
        if missing is None:
            remedy = "Correct it, or leave it blank"
        else:
            remedy = "Correct it, or give it to --missing"
        if self.cells[column].dtype.kind in "fiu":
            values = self.cells[column].to_numpy(float, na_value=np.nan, copy=True)
            if words & {"inf", "-inf", "infinity"}:
                values[np.isinf(values)] = np.nan
        else:

            def to_numbers(cells: Sequence[object]) -> Floats:
                kept = [None if plain(cell) in words else cell for cell in cells]
                problem = f"is not {expected}. {remedy}"
                return parse_numbers(kept, self.decimal, self._decimal_marks, unwrap, problem)

            values = self.parse(column, to_numbers)
        self.refuse_any(column, np.isinf(values), f"is not a finite number. {remedy}")
        codes = [pd.to_numeric(word.replace(",", "."), errors="coerce") for word in words]
        codes.append(self.declared[column].missing_code or math.nan)
        for code in codes:  # also as stored in single precision
            values[(values == code) | (values == float(np.float32(code)))] = np.nan
        values[self.is_bad(column)] = np.nan
        return values

    def is_bad(self, column: str) -> NDArray[np.bool_]:
        """Mark the rows whose reading in this column the source flags as bad."""
        bad = np.zeros(len(self), bool)
        for rows in self.declared[column].bad.values():
            bad |= self.cells.index.isin(rows)
        return bad

    def parse(self, column: str, parser: Callable[[list[object]], np.ndarray]) -> np.ndarray:
        """Apply `parser` to the distinct cells of a column, and say where it fails."""
        codes, distinct = pd.factorize(self.cells[column], use_na_sentinel=False)
        cells = [label(cell) if isinstance(cell, bytes) else cell for cell in distinct.tolist()]
        try:
            _refuse_unreadable(cells)
            return parser(cells)[codes]
        except CellError as error:
            position = next(i for i, cell in enumerate(cells) if cell is error.cell)
            raise self._error(column, int(np.argmax(codes == position)), error.problem) from None

    def counted_once(self, column: str, values: Floats) -> Floats:
        """Return the values with NaN in the rows that a merged cell merely spans.

        A label stands for each of those rows, but a reading does not.
        """
        if not self.declared[column].copies:
            return values
        copied = self.cells.index.isin(self.declared[column].copies)
        self.note(
            f"A merged cell of {quote(column)} is one reading, so the "
            f"{plural(int(copied.sum()), 'further cell')} that it spans counted as missing."
        )
        return np.where(copied, np.nan, values)

    def refuse_any(self, column: str, wrong: NDArray[np.bool_], problem: str) -> None:
        """Raise an error that names the first `wrong` row and its cell, if there is one."""
        if wrong.any():
            raise self._error(column, int(np.argmax(wrong)), problem)

    def note(self, sentence: str, routine: bool = False) -> None:
        """Add a sentence to the `assumptions`, once.

        A `routine` one leaves no doubt, or none beyond the units and senses of the angles.
        """
        if routine:
            self.routine.add(sentence)
        if sentence not in self.assumptions:
            self.assumptions.append(sentence)

    def _error(self, column: str, position: int, problem: str) -> ReadError:
        place = f"{self.row_word.capitalize()} {self.cells.index[position]}"
        cell = self.cells[column].iloc[position]
        return ReadError(f"{place}, column {quote(column)}: {quote(cell)} {problem}.")

    def _matches(self, name: str) -> list[str]:
        """Return the columns that match a name in the strictest way that any does."""
        if label(name) in self.columns:
            return [label(name)]
        key = name_key(name)
        if same_key := [column for column in self.columns if name_key(column) == key]:
            return same_key
        if same_without_unit := [column for column in self.columns if key in name_keys(column)]:
            return same_without_unit
        by_alias = (column for alias, column in self.aliases.items() if key in name_keys(alias))
        return list(dict.fromkeys(by_alias))

    def _decimal_marks(self) -> set[str]:
        top = self.cells.head(_ROWS_SAMPLED_FOR_DECIMAL_MARK).to_numpy().ravel()
        return marks_shown(plain(cell) for cell in top if isinstance(cell, str))

    def _coordinate(self, name: str, hemispheres: str, limit: float) -> Floats:
        """Read a longitude or a latitude in degrees, and refuse any beyond ±`limit`."""
        column = self.find(name)
        values = self.floats(column, lambda text: _signed_degrees(text, hemispheres))
        values[np.isin(np.abs(values), (999, 9999))] = np.nan
        if _RADIANS.search(plain(f"{column} {self.declared[column].unit}")):
            self.note(f"{quote(column)} was converted from radians to degrees.")
            values = np.degrees(values).round(10)
        self.refuse_any(
            column,
            np.abs(values) > limit,
            f"is beyond {limit}°. Check --lon and --lat; projected coordinates are --x and --y",
        )
        return values


def _signed_degrees(text: str, hemispheres: str) -> str | float:
    """Turn "4.4°w" or "w 4.4" into the text "-4.4", and "36°30′n" into the value 36.5."""
    letter = f"[{hemispheres}]"
    if match := re.fullmatch(rf"({letter}) ?(\d.*)|(\d.*?) ?({letter})", text):
        letter_before, number_after, number_before, letter_after = match.groups()
        sign = "-" if (letter_before or letter_after) in "ws" else ""
        text = sign + (number_after or number_before)
    degrees = degrees_minutes_seconds(text)
    return text.rstrip("° ") if degrees is None else degrees


def _are_mostly_numbers(cells: pd.Series, missing: Missing | None) -> bool:
    words = set(map(plain, missing or ()))
    texts = map(plain, cells[:_ROWS_SAMPLED_FOR_COVARIATE])
    filled = [text for text in texts if not is_missing(text) and text not in words]
    n_numbers = sum(1 for text in filled if _LOOKS_LIKE_A_NUMBER.fullmatch(text))
    return 2 * n_numbers > len(filled)


def _refuse_unreadable(cells: Sequence[object]) -> None:
    """Raise for a cell whose value the file lacks, or one that is too long."""
    kinds = set(map(type, cells))
    if Unreadable in kinds:
        cell = next(cell for cell in cells if isinstance(cell, Unreadable))
        raise CellError(cell, cell.problem)
    if str in kinds:
        texts = cells if len(kinds) == 1 else [cell for cell in cells if isinstance(cell, str)]
        limits.check_cell_length(max(map(len, map(str, texts))))


def distinct_names(names: Iterable[str]) -> list[str]:
    """Name blank columns by position, and number repeats so that neither is picked by mistake."""
    named = [name or f"column{i}" for i, name in enumerate(names, 1)]
    repeated = pd.Index(named).duplicated(keep=False)
    return [f"{name} ({i + 1})" if repeated[i] else name for i, name in enumerate(named)]


def unused_name(name: str, taken: Container[str | None]) -> str:
    """Add underscores to a name until it is not `taken`."""
    while name in taken:
        name += "_"
    return name


def fit_to_width(cells: list, width: int) -> list:
    """Return a row's cells, cut or padded with blanks to this many."""
    if len(cells) == width:
        return cells
    return cells[:width] + [""] * (width - len(cells))
