"""From the column names that the user gave to the table's own, each with its role."""

import fnmatch
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from circopula.reading.cells.text import label, plain
from circopula.reading.errors import ReadError, quote, quote_all
from circopula.reading.roles.tracks import SPEED, STEP
from circopula.reading.tables.table import Table

type Names = str | Sequence[str] | None
type Pair = dict[str, str]  # two columns by their flags, like {"--u": "east", "--v": "north"}


def as_column_names(names: Names) -> list[str]:
    """Return none, one or several names as a list, spelt as a table's columns are."""
    if names is None:
        return []
    if isinstance(names, str | int):
        return [label(names)]
    return [label(name) for name in names]


def column_pair(flag: str, name: str | None, other_flag: str, other: str | None) -> Pair:
    """Return two columns that go together. The result is empty if neither was named."""
    if name is None and other is None:
        return {}
    if name is None or other is None or name == other:
        raise ReadError(f"{flag} and {other_flag} go together. Give each a column of its own.")
    return {flag: name, other_flag: other}


@dataclass(frozen=True)
class Request:
    """The columns as the user named them. Flags that contradict each other are refused."""

    angles: list[str]
    components: Pair
    time: list[str]
    group: str | None
    planar: Pair
    spherical: Pair
    covariates: list[str]
    linear: list[str]
    speed: str | None
    track: str | None
    wide: bool

    def __post_init__(self) -> None:
        if self.planar and self.spherical:
            raise ReadError("Give either --x and --y or --lon and --lat, not both.")
        if self.components and (self.angles or self.wide):
            raise ReadError("--u and --v take the place of --angle, and cannot be --wide.")
        if self.wide and (self.linear or self.speed):
            raise ReadError("--wide reads angles alone. For --linear or --speed, use a long table.")
        if self.track and (self.components or self.angles or self.wide):
            raise ReadError("--track makes the angles, so leave out --angle, --u, --v and --wide.")

    def wanted_columns(self, filters: Sequence[str]) -> list[str]:
        """Return every name to look for in the source, with the columns of `--where` last."""
        names = [
            *self.angles,
            *self.components.values(),
            *self.time,
            *as_column_names(self.group),
            *self.planar.values(),
            *self.spherical.values(),
            *self.covariates,
            *self.linear,
            *as_column_names(self.speed),
            *filters,
        ]
        computed = _computed_columns(self.track, bool(self.components))
        return [name for name in as_column_names(names) if name not in computed]


class Assignment(NamedTuple):
    """The columns in the table's own spelling, with its defaults where the user named none."""

    angles: list[str]  # or their two components; none for a track
    are_components: bool
    time: tuple[str, ...]
    group: str | None
    coords: tuple[str, ...]
    lonlat: bool
    covariates: tuple[str, ...]
    linear: tuple[str, ...]
    speed: str | None
    computed: list[str]  # which the reader makes, and `linear` and `covariates` may name


def assign_columns(table: Table, request: Request) -> Assignment:
    """Find each column of the request in the table. A note names any default that is taken."""
    components = _components_or_default(table, request)
    spherical = _lonlat_or_default(table, request)
    positions = request.planar or spherical
    if request.track and not positions:
        raise ReadError(f"--track needs --x and --y, or --lon and --lat. {table.listing()}")
    computed = _computed_columns(request.track, bool(components) and SPEED not in table)

    def find_all(flag: str, names: list[str]) -> tuple[str, ...]:
        columns = (name if name in computed else table.find(name, flag) for name in names)
        return tuple(dict.fromkeys(columns))

    time = find_all("--time", request.time) or table.defaults.time
    if time and not request.time:
        table.note(f"Time was taken from {quote_all(time)}.", routine=True)
    group = None if request.group is None else table.find(request.group, "--group")
    speed = None if request.speed is None else table.find(request.speed, "--speed")
    coords = tuple(_find_pair(table, positions))
    linear = find_all("--linear", request.linear)
    covariates = find_all("--covariate", request.covariates)
    angles = [] if components or request.track else _find_angles(table, request.angles)

    in_any_role = [*angles, *linear, *time, group, *coords, *covariates]
    for response in [*angles, *linear]:
        if in_any_role.count(response) > 1:
            raise ReadError(
                f"Column {quote(response)} is a response, so it can have no other role."
            )
    return Assignment(
        angles=_find_pair(table, components) if components else angles,
        are_components=bool(components),
        time=time,
        group=group,
        coords=coords,
        lonlat=bool(spherical),
        covariates=covariates,
        linear=linear,
        speed=speed,
        computed=computed,
    )


def _computed_columns(track: str | None, speed_from_components: bool) -> list[str]:
    if track:
        return [STEP, SPEED]
    return [SPEED] if speed_from_components else []


def _components_or_default(table: Table, request: Request) -> Pair:
    has_other_angles = request.angles or request.wide or request.track or table.defaults.angle
    if request.components or has_other_angles:
        return request.components
    return _default_pair(table, ("--u", "--v"), table.defaults.components)


def _lonlat_or_default(table: Table, request: Request) -> Pair:
    # Groups ask for separate series, and not for a field. A track needs positions all the same.
    wants_series = request.wide or (request.group and not request.track)
    if request.planar or request.spherical or wants_series:
        return request.spherical
    return _default_pair(table, ("--lon", "--lat"), table.defaults.lonlat)


def _default_pair(table: Table, flags: tuple[str, str], columns: tuple[str, str] | None) -> Pair:
    if not columns:
        return {}
    table.note(f"{' and '.join(flags)} were taken to be {quote_all(columns)}.", routine=True)
    return dict(zip(flags, columns, strict=False))


def _find_pair(table: Table, pair: Pair) -> list[str]:
    return [table.find(name, flag) for flag, name in pair.items()]


def _find_angles(table: Table, names: list[str]) -> list[str]:
    """Return the columns with these names or patterns, or else the table's only or usual angle."""
    if not names:
        default = table.columns[0] if len(table.columns) == 1 else table.defaults.angle
        if not default:
            raise ReadError(f"Give --angle (or --u and --v). {table.listing()}")
        return [default]
    angles = []
    for name in names:
        matches = []
        if "*" in name and name not in table:
            pattern = plain(name)
            matches = [
                column for column in table.columns if fnmatch.fnmatch(plain(column), pattern)
            ]
        angles += matches or [table.find(name, "--angle")]
    return list(dict.fromkeys(angles))
