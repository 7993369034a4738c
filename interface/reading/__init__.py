"""Read tables of angles from the files and objects that people have."""

from .errors import ReadError
from .observations import Observations, read_observations
from .sources import Source, read_table
from .table import Table

read = read_observations

__all__ = [
    "Observations",
    "ReadError",
    "Source",
    "Table",
    "read",
    "read_observations",
    "read_table",
]
