"""The reader's error, and helpers that keep its messages short."""

from collections.abc import Collection, Iterable, Sequence

from circopula.spelling import for_caller

_MAX_QUOTED_LENGTH = 40  # characters. Chosen, not measured: a few quotations fit on one line


class ReadError(ValueError):
    """Input that cannot be read, or not without guessing.

    It is a `ValueError`, whose message names the cause and the remedy. Catch it to skip the bad
    files in a batch.

    Examples:
        >>> try:
        ...     cc.read(pd.DataFrame({"heading": [10, 20, 30]}), angle="bearing")
        ... except cc.ReadError as error:
        ...     print(error)
        No column 'bearing' ... The columns are 'heading'.
    """

    def __str__(self) -> str:
        return for_caller(super().__str__())


class CellError(Exception):
    """A bad cell, raised by a parser that does not know where it is. `Table` adds the place."""

    def __init__(self, cell: object, problem: str) -> None:
        super().__init__(problem)
        self.cell = cell
        self.problem = problem


def quote(value: object) -> str:
    """Quote a user's text for a message: on one line, short, with control characters escaped."""
    text = str(value)
    if len(text) > _MAX_QUOTED_LENGTH:
        text = text[: _MAX_QUOTED_LENGTH - 1] + "…"
    return repr(text)


def quote_all(values: Iterable[object], most: int = 20) -> str:
    """Quote the first `most` values, and count the rest."""
    all_values = list(values)
    rest = f" and {len(all_values) - most} more" if len(all_values) > most else ""
    return ", ".join(map(quote, all_values[:most])) + rest


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def short_lines_note(numbers: Sequence[int]) -> str:
    """Return the note for the lines with these numbers, which have too few cells."""
    return (
        f"Took the last cells as blank in {plural(len(numbers), 'short line')}, "
        f"the first being line {numbers[0]}."
    )


def wrong_width_error(
    number: int,
    n_cells: int,
    n_columns: int,
    remedy: str = "Correct or remove that line, or download the file again.",
) -> ReadError:
    return ReadError(
        f"Line {number} has {plural(n_cells, 'cell')} for {plural(n_columns, 'column')}. {remedy}"
    )


def check_choice(flag: str, value: str | None, choices: Collection[str]) -> None:
    if value is not None and value not in choices:
        raise ReadError(f"{flag} must be one of {quote_all(choices)}, not {quote(value)}.")
