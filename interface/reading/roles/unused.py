"""Point out times and positions that the source has and the caller did not name."""

import re
from collections.abc import Container

from circopula.reading.cells.text import name_key
from circopula.reading.errors import quote
from circopula.reading.tables.table import Table

_LONGITUDE = re.compile(r"(?:location|decimal)?(?:lon|long|lng|longitude)")
_LATITUDE = re.compile(r"(?:location|decimal)?(?:lat|latitude)")
_TIME = re.compile(r"(?:date|time|datetime|timestamp)(?:utc)?")


def note_unused_places(table: Table, used: Container[str | None]) -> None:
    """Note the flags that would use the columns named like a time or a position.

    They are not taken unasked, since rows with a date may well be independent trials.
    """

    def named(pattern: re.Pattern[str]) -> list[str]:
        unused = (name for name in table.columns if name not in used)
        return [quote(name) for name in unused if pattern.fullmatch(name_key(name))]

    times = named(_TIME)
    longitudes = named(_LONGITUDE)
    latitudes = named(_LATITUDE)
    advice = [f"--time {times[0]}"] if times else []
    if longitudes and latitudes:
        advice.append(f"--lon {longitudes[0]} and --lat {latitudes[0]}")
    if advice:
        table.note(
            "The source's times or places were not used, which can make the intervals too short. "
            f"To use them give {', or '.join(advice)}."
        )
