"""From text to rows of cells, finding the separator."""

import csv
import io
import re
from collections import Counter
from itertools import accumulate, islice
from statistics import mode

from circopula.reading import limits
from circopula.reading.errors import ReadError

type Rows = dict[int, list]  # cells by line number

_SEPARATORS = "\t;|,"  # in order of trust, since a comma may be a decimal mark
_COMMENT = re.compile(r"(?:#+|%+)(?: +|$)")
_SPACED_CELL = re.compile(r'"([^"]*)"|((?:\S|(?<=\d)[\xa0\u202f](?=\d{3}[.,]))+)')
_SPACED_SUFFIX = re.compile(r"(?<=\d) (?:°|deg|rad|h|[ap]m)\s*$", re.IGNORECASE)
_DATE_THEN_CLOCK = re.compile(r"(?<!\S)(\d+[-/.]\d+[-/.]\d+ +\d+:\d\S*)")
_COMMA_NUMBER = re.compile(r"[-+−]?[\d.]*,\d+(?:[eE][-+]?\d+)?°?")
# Chosen, not measured: enough lines to reach well below any titles.
_LINES_SAMPLED = 500
_MAX_LINES_FROM_HEADER_TO_DATA = 3  # the names, and two lines of units or descriptions


def split_rows(text: str) -> tuple[Rows, bool]:
    """Return the rows, and whether mere spaces separate their cells."""
    limits.check_shape(text.count("\n"), max(map(text.count, _SEPARATORS)))
    lines = text.split("\n")
    limits.check_lines(lines)
    limits.check_unbroken(text, limits.MAX_CELL_LENGTH)
    lines = _without_comments(lines)
    # Excel's way to declare a separator.
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0], re.IGNORECASE):
        return _split_at(declared[1], ["", *lines[1:]]), False
    sample = list(islice(filter(str.strip, lines), _LINES_SAMPLED))
    if separator := _find_separator(sample):
        return _split_at(separator, lines), False

    _refuse_enormous_quoted_cell(text)
    lower_half = sample[len(sample) // 2 :]
    widths = [len(_split_spaced(_SPACED_SUFFIX.sub("", line))) for line in lower_half]
    if not widths or mode(widths) <= 1:  # a single column
        return {i: [line.strip().strip('"')] for i, line in enumerate(lines, 1)}, False
    limits.check_shape(len(lines), len(lines) * min(widths))
    # Rows further down may be wider. Each cell takes at least two characters.
    if len(text) > 2 * limits.MAX_CELLS:
        for n_cells in accumulate(len(line.split()) for line in lines):
            limits.check_shape(0, n_cells)
    return _split_at_spaces(lines), True


def _refuse_enormous_quoted_cell(text: str) -> None:
    """Refuse such a cell, whose lines would otherwise pass for a table without separators."""
    opening_quote = rf'"(?<![^{_SEPARATORS}\n]")'  # at the start of a cell
    if quoted := re.search(rf'{opening_quote}[^"]{{{limits.MAX_CELL_LENGTH + 1}}}', text):
        limits.check_cell_length(len(quoted[0]), "A quoted cell")


def _without_comments(lines: list[str]) -> list[str]:
    """Blank the comments, except the last two above the table: they may name its columns."""
    # The test of the first character spares most lines the pattern.
    comments = [i for i, line in enumerate(lines) if line[:1] in "#%" and _COMMENT.match(line)]
    start = next((i for i, line in enumerate(lines) if line and not _COMMENT.match(line)), 0)
    kept = [i for i in comments if i < start][-2:]
    for i in comments:
        lines[i] = _COMMENT.sub("", lines[i], count=1) if i in kept else ""
    return ["" if line.startswith("```") else line for line in lines]  # a Markdown fence


def _find_separator(sample: list[str]) -> str | None:
    """Return the separator that gives most lines the same number of cells, if any does."""
    unquoted = [re.sub(r'"[^"]*"', "q", line) for line in sample]
    best = None
    most_lines = 0
    for separator in _SEPARATORS:
        counts = [line.count(separator) for line in unquoted]
        if not _runs_through_the_data(counts):
            continue
        usual_count, n_lines = Counter(filter(None, counts)).most_common(1)[0]
        if separator == "," and counts[0] == 0:
            usual_lines = [line for line in unquoted if line.count(",") == usual_count]
            if _commas_are_decimal(usual_lines):
                continue
        if n_lines > most_lines:
            best, most_lines = separator, n_lines
    return best


def _runs_through_the_data(counts: list[int]) -> bool:
    """Whether a character with these counts, line by line, could separate the data's cells.

    It must be in half of the lower lines, or in one of them as often as in the first line.
    """
    lower_half = counts[len(counts) // 2 :]
    n_lines_with_it = sum(count > 0 for count in lower_half)
    if not n_lines_with_it:
        return False
    return n_lines_with_it >= len(lower_half) / 2 or (counts[0] > 0 and counts[0] in lower_half)


def _commas_are_decimal(lines: list[str]) -> bool:
    """Whether every comma in these lines stands within a number like 12,5."""
    words = (word for line in lines for word in re.split(r"[\s;|]", line))
    return all(_COMMA_NUMBER.fullmatch(word) for word in words if "," in word)


def _split_at(separator: str, lines: list[str], strict: bool = True) -> Rows:
    """Split as CSV: strictly at first, and leniently if the quoting is sloppy."""
    reader = csv.reader(
        io.StringIO("\n".join(lines)), delimiter=separator, skipinitialspace=True, strict=strict
    )
    rows: Rows = {}
    line = 1
    try:
        for cells in reader:
            # Sloppy quoting is harmless unless it swallows the lines that follow.
            if not strict and reader.line_num > line:
                raise csv.Error
            rows[line] = list(map(str.strip, cells))
            line = reader.line_num + 1
    except csv.Error:
        if strict:
            return _split_at(separator, lines, strict=False)
        raise ReadError(
            f"Line {line} has an unclosed quotation mark or an enormous cell. Correct that line."
        ) from None
    return rows


def _split_spaced(line: str) -> list[str]:
    """Split at spaces, except within quotation marks and between a number's thousands."""
    if '"' not in line and line.isascii():
        return line.split()
    return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]


def _split_at_spaces(lines: list[str]) -> Rows:
    rows = {i: _split_spaced(line) for i, line in enumerate(lines, 1)}
    first = next((i for i, line in enumerate(lines, 1) if _DATE_THEN_CLOCK.search(line)), None)
    if first is None:
        return rows
    # "2024-03-01 06:00" is one cell when a row above has one name too few for it to be two.
    width = len(rows[first])
    above = range(max(first - _MAX_LINES_FROM_HEADER_TO_DATA, 1), first)
    widths_above = {len(rows[i]) for i in above}
    if width not in widths_above and width - 1 in widths_above:
        for i, line in enumerate(lines[first - 1 :], first):
            rows[i] = _split_spaced(_DATE_THEN_CLOCK.sub(r'"\1"', line))
    return rows
