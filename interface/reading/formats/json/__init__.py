"""JSON, JSON Lines and GeoJSON.

`text` parses the file, `tables` finds whatever could be a table in it, one of those is chosen here,
and `converting` makes it a `Table`.
"""

from typing import NamedTuple

from circopula.reading.cells.text import plain
from circopula.reading.errors import ReadError, plural, quote, quote_all
from circopula.reading.formats.json.converting import to_table
from circopula.reading.formats.json.tables import Candidate, find_tables
from circopula.reading.formats.json.text import is_json, parse
from circopula.reading.tables.files import File
from circopula.reading.tables.table import Table


def read(file: File) -> Table | None:
    if not is_json(file):
        return None
    try:
        chosen = _choose(list(find_tables(parse(file), file.wanted)), file)
        table = to_table(chosen)
    except MemoryError:
        raise ReadError(
            "The JSON is too large for the memory. Save it as Parquet or CSV."
        ) from None
    table.assumptions = [*file.notes, *table.assumptions]
    return table


class _Merit(NamedTuple):
    """What speaks for a candidate, the weightiest first."""

    is_relevant: bool  # it has a wanted column, or none is wanted
    is_surely_a_table: bool
    n_wanted_columns: int
    n_rows: int


def _merit(candidate: Candidate, file: File) -> _Merit:
    n_matching = candidate.n_matching(file.wanted)
    is_relevant = n_matching > 0 or not file.wanted
    return _Merit(is_relevant, not candidate.doubtful, n_matching, candidate.n_rows)


def _choose(candidates: list[Candidate], file: File) -> Candidate:
    if not candidates:
        raise ReadError(
            "The JSON has no table with rows of data. Save a list of records, or of each column."
        )
    if file.sheet is not None:
        candidates = _with_title(candidates, file.sheet)
    best = max(candidates, key=lambda candidate: _merit(candidate, file))
    _refuse_unequal_lists(best, candidates, file)
    if file.sheet is None:
        _note_choice(best, candidates, file)
    return best


def _with_title(candidates: list[Candidate], title: str | int) -> list[Candidate]:
    matching = [candidate for candidate in candidates if plain(candidate.title) == plain(title)]
    if not matching:
        titles = dict.fromkeys(other.title for other in candidates if not other.doubtful)
        raise ReadError(f"No table {quote(title)}. Give --sheet one of {quote_all(titles)}.")
    return matching


def _refuse_unequal_lists(best: Candidate, candidates: list[Candidate], file: File) -> None:
    """Raise if a wanted column lies beside the chosen ones, but has another length."""
    for other in candidates:
        if other.path != best.path or other.doubtful or other.n_rows == best.n_rows:
            continue
        for name in file.wanted:
            if other.n_matching([name]) and not best.n_matching([name]):
                raise ReadError(
                    f"The list {quote(name)} has {plural(other.n_rows, 'value')}, but others "
                    f"have {best.n_rows:,}. Make them one length, with null for gaps."
                )


def _note_choice(best: Candidate, candidates: list[Candidate], file: File) -> None:
    """Say which table was read, unless it is in the usual place and has no rival."""
    rivals = [
        other.title
        for other in candidates
        if other.path not in ((), best.path)
        and other.n_rows > 1
        and not other.doubtful
        and _merit(other, file).is_relevant
    ]
    if not rivals and best.path in ((), ("features",)):
        return
    place = quote(best.title) if best.path else "at its top level"
    sentence = f"Read the JSON's table {place}"
    if rivals:
        sentence += f"; --sheet names another, such as {quote_all(dict.fromkeys(rivals), 5)}"
    file.notes.append(f"{sentence}.")
