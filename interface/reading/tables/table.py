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
    row_word: str = "row"
    decimal: str | None = None
    assumptions: list[str] = field(default_factory=list)
    routine: set[str] = field(default_factory=set)
    # Those of "units", "convention" and "direction" that a note states as a fact of the angles.
    stated_in_notes: set[str] = field(default_factory=set)
    declared: defaultdict[str, Declared] = field(default_factory=lambda: defaultdict(Declared))
    defaults: Defaults = field(default_factory=Defaults)
    clock: Clock = field(default_factory=Clock)
    aliases: dict[str, str] = field(default_factory=dict)  # the column for a further name
    dimensions: tuple[str, ...] = ()  # of a grid: together they tell its rows apart
    doubt: str = ""  # why text beyond ASCII cannot be trusted

    def declare(self, columns: Iterable[str], **facts: Any) -> None:
        """The same facts of several columns. They are fields of `Declared`."""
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
        """The table's spelling of `name`, which may differ in case, spacing and a unit."""
        matches = self._matches(name)
        where = f" for {flag}" if flag else ""
        if not matches:
            raise ReadError(
                f"No column {quote(name)}{where}. {self.listing()}"
                + (f"\n{self.doubt}" if self.doubt and not name.isascii() else "")
            )
        if len(matches) > 1:
            raise ReadError(
                f"{quote(name)}{where} matches several columns. Name one of {quote_all(matches)}."
            )
        return matches[0]

    def listing(self) -> str:
        """The columns in a sentence. One that has only a position goes by its other name."""
        other = {column: alias for alias, column in self.aliases.items()}
        names = (other.get(c, c) if re.fullmatch(r"column\d+", c) else c for c in self.columns)
        return f"The columns are {quote_all(names)}."

    def numbers(self, name: str, missing: Missing | None = ()) -> Floats:
        """Measurements, with NaN for blanks, `missing` and codes far beyond the other values."""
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
        """Longitude and latitude in degrees, one row a site. "4.4°W" is −4.4."""
        return np.column_stack([self._degrees(lon, "ew", 360), self._degrees(lat, "ns", 90)])

    def labels(self, name: str, missing: Missing | None = ()) -> NDArray[np.object_]:
        """Text, with None for blanks."""
        absent = ABSENT_WORDS | set(map(plain, missing or ()))

        def to_labels(cells: Sequence[object]) -> NDArray[np.object_]:
            if self.doubt and not all(label(cell).isascii() for cell in cells):
                raise ReadError(self.doubt)
            return np.array([None if plain(c) in absent else label(c) for c in cells], object)

        return self.parse(self.find(name), to_labels)

    def covariate(self, name: str, missing: Missing | None = ()) -> Floats | NDArray[np.object_]:
        """Numbers if most cells are, so that one typing error does not make categories."""
        column = self.find(name)
        cells = self.cells[column]
        if isinstance(cells.dtype, pd.CategoricalDtype):
            return self.labels(column, missing)
        declared = set(map(plain, missing or ()))
        texts = [t for t in map(plain, cells[:5000]) if not is_missing(t) and t not in declared]
        n_numbers = sum(bool(re.fullmatch(r"[-+(]?[\d.,' ]+(?:e[-+]?\d+)?[-)]?", t)) for t in texts)
        if 2 * n_numbers > len(texts) or cells.dtype.kind in "fiu":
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
        """A column's numbers, with only blanks, declared codes and flagged readings as NaN.

        `missing` is None for a column to which that flag does not apply.
        """
        words = set(map(plain, missing or ()))
        remedy = "Correct it, or " + (
            "leave it blank" if missing is None else "give it to --missing"
        )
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
        for code in [*codes, self.declared[column].missing_code or math.nan]:
            values[(values == code) | (values == float(np.float32(code)))] = np.nan
        values[self.is_bad(column)] = np.nan
        return values

    def is_bad(self, column: str) -> NDArray[np.bool_]:
        """For each row: whether the source flags its reading in this column."""
        found = np.zeros(len(self), bool)
        for rows in self.declared[column].bad.values():
            found |= self.cells.index.isin(rows)
        return found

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
        """A label stands for each row that its merged cell spans, but a reading does not."""
        if not self.declared[column].copies:
            return values
        copied = self.cells.index.isin(self.declared[column].copies)
        self.note(
            f"A merged cell of {quote(column)} is one reading, so the "
            f"{plural(int(copied.sum()), 'further cell')} that it spans counted as missing."
        )
        return np.where(copied, np.nan, values)

    def refuse_any(self, column: str, wrong: NDArray[np.bool_], problem: str) -> None:
        if wrong.any():
            raise self._error(column, int(np.argmax(wrong)), problem)

    def note(self, sentence: str, routine: bool = False) -> None:
        """A `routine` note leaves no doubt, or none beyond the units and senses of the angles."""
        if routine:
            self.routine.add(sentence)
        if sentence not in self.assumptions:
            self.assumptions.append(sentence)

    def _error(self, column: str, position: int, problem: str) -> ReadError:
        place = f"{self.row_word.capitalize()} {self.cells.index[position]}"
        cell = self.cells[column].iloc[position]
        return ReadError(f"{place}, column {quote(column)}: {quote(cell)} {problem}.")

    def _matches(self, name: str) -> list[str]:
        if label(name) in self.columns:
            return [label(name)]
        key = name_key(name)
        exact = [column for column in self.columns if name_key(column) == key]
        return (
            exact
            or [column for column in self.columns if key in name_keys(column)]
            or list(
                dict.fromkeys(c for alias, c in self.aliases.items() if key in name_keys(alias))
            )
        )

    def _decimal_marks(self) -> set[str]:
        top = self.cells.head(1000).to_numpy().ravel()
        return marks_shown(plain(cell) for cell in top if isinstance(cell, str))

    def _degrees(self, name: str, hemispheres: str, limit: float) -> Floats:
        def signed(text: str) -> str | float:
            if match := re.fullmatch(
                rf"([{hemispheres}]) ?(\d.*)|(\d.*?) ?([{hemispheres}])", text
            ):
                sign = "-" if (match[1] or match[4]) in "ws" else ""
                text = sign + (match[2] or match[3])
            degrees = degrees_minutes_seconds(text)
            return text.rstrip("° ") if degrees is None else degrees

        column = self.find(name)
        values = self.floats(column, signed)
        values[np.isin(np.abs(values), (999, 9999))] = np.nan
        if re.search(
            r"(?<![a-z])rad(?:ians?)?(?![a-z])", plain(f"{column} {self.declared[column].unit}")
        ):
            self.note(f"{quote(column)} was converted from radians to degrees.")
            values = np.degrees(values).round(10)
        self.refuse_any(
            column,
            np.abs(values) > limit,
            f"is beyond {limit}°. Check --lon and --lat; projected coordinates are --x and --y",
        )
        return values


def _refuse_unreadable(cells: Sequence[object]) -> None:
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
    return unused_name(name + "_", taken) if name in taken else name
