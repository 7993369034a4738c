"""One module for each known format, and the lists through which the reader asks them.

A module defines either function, or both, and each goes into its list below:

    read(file: File) -> Table | None    the table, or None if the content is not of this format
    describe(table: Table) -> None      adds what a table with this format's columns leaves unsaid

`describe` sees every table, so a service's columns mean the same in a workbook or a DataFrame.
Both run for each plain CSV, so they decline quickly and import large libraries only after that.
"""

from collections.abc import Callable

from circopula.reading.formats import feather, json, movebank, netcdf, parquet, workbook, xvg
from circopula.reading.formats.services import (
    codar,
    dwd,
    epw,
    isd,
    isd_lite,
    knmi,
    ndbc,
    ndbc_layouts,
    pvgis,
    tmy3,
)
from circopula.reading.tables.files import File
from circopula.reading.tables.table import Table

READERS: tuple[Callable[[File], Table | None], ...] = (
    feather.read,
    json.read,
    netcdf.read,
    parquet.read,
    workbook.read,
    xvg.read,
    codar.read,
    epw.read,
    isd.read,
    isd_lite.read,
    knmi.read,
    ndbc_layouts.read,
    pvgis.read,
    tmy3.read,
)
DESCRIBERS: tuple[Callable[[Table], None], ...] = (
    movebank.describe,
    codar.describe,
    dwd.describe,
    epw.describe,
    isd.describe,
    knmi.describe,
    ndbc.describe,
    pvgis.describe,
    tmy3.describe,
)


def read_known(file: File) -> Table | None:
    """Return the table from the first reader that knows the content, or None if none does."""
    for read in READERS:
        table = read(file)
        if table is not None:
            return table
    return None


def describe_known(table: Table) -> None:
    """Let each format that knows the table's columns declare their units, codes and roles."""
    for describe in DESCRIBERS:
        describe(table)
