"""From a table and the roles of its columns to tidy observations."""

import fnmatch
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from circopula.reading.cells.text import label, name_key, plain
from circopula.reading.columns.quantities import settle_direction, shared_quantity
from circopula.reading.columns.speeds import pair_speeds
from circopula.reading.columns.times import read_times
from circopula.reading.columns.typical_years import as_typical_year
from circopula.reading.errors import ReadError, check_choice, quote, quote_all
from circopula.reading.roles.angles import (
    FLAGGED,
    PERIODS,
    AngleColumn,
    flagged_rows,
    from_components,
    read_angles,
    read_components,
)
from circopula.reading.roles.calms import leave_out_calms
from circopula.reading.roles.codes import leave_out_hidden_code, note_lone_negative
from circopula.reading.roles.conventions import check_range, settle_convention, settle_units
from circopula.reading.roles.repeats import CONFLICTS, Roles
from circopula.reading.roles.scales import SCALED
from circopula.reading.roles.tidying import REASON, tidy
from circopula.reading.roles.tracks import SPEED, STEP, TRACKS, along_tracks
from circopula.reading.roles.unused import note_unused_places
from circopula.reading.roles.wide import melt
from circopula.reading.sources import Source, read_table
from circopula.reading.tables.picking import Where, parse_where
from circopula.reading.tables.table import Missing, Table, unused_name
from circopula.spelling import for_caller

type Names = str | Sequence[str] | None


@dataclass(frozen=True, eq=False)
class Observations:
    """Angles in a tidy long table, with an account of every row of the source.

    Attributes:
        frame: Sorted by group, time and site. Angles are in `units`, and NaN where missing.
        angles: The angle columns of `frame`; `linear`, `time`, `group`, `coords` and
            `covariates` name its other columns.
        lonlat: Whether `coords` are longitude and latitude.
        n_rows: Rows of the source in long form: `n_used` plus all of `left_out`.
        n_used: Rows of `frame` with an angle.
        n_missing: Rows of `frame` without one, whatever the reason.
        left_out: How many rows went unused for each reason.
        assumptions: All that was inferred, in plain sentences.
        quantity: "wind", "waves" or "current", if the source shows what the angles are of.
        time_zone: "UTC" or an offset such as "-09:00", if the source shows that of `time`.
        no_leap: Whether the calendar of `time` lacks 29 February, as in climate models.
        track: "heading" or "turn", if the angles were made from positions.
        doubts: Those of the `assumptions` that deserve a look.
    """

    frame: pd.DataFrame
    angles: tuple[str, ...]
    linear: tuple[str, ...]
    time: str | None
    group: str | None
    coords: tuple[str, ...]
    lonlat: bool
    covariates: tuple[str, ...]
    units: str
    convention: str
    direction: str
    n_rows: int
    n_used: int
    n_missing: int
    left_out: dict[str, int]
    assumptions: tuple[str, ...]
    quantity: str | None = None
    time_zone: str | None = None
    no_leap: bool = False
    track: str | None = None
    doubts: tuple[str, ...] = ()
    # Whether `assumptions` state the units, convention and direction, so a report need not.
    _assumptions_describe_angles: bool = field(default=False, repr=False)


def read_observations(
    source: Source,
    *,
    angle: Names = None,
    u: str | None = None,
    v: str | None = None,
    time: Names = None,
    group: str | None = None,
    x: str | None = None,
    y: str | None = None,
    lon: str | None = None,
    lat: str | None = None,
    covariates: Names = (),
    linear: Names = (),
    track: str | None = None,
    wide: bool = False,
    units: str | None = None,
    convention: str | None = None,
    direction: str | None = None,
    calm: str | None = None,
    speed: str | None = None,
    missing: Missing | float = (),
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    where: Where = None,
    conflicts: str | None = None,
    flagged: str | None = None,
) -> Observations:
    """Read angles, and the times, sites and covariates that go with them.

    Args:
        source: A path, or a pandas or xarray object.
        angle: One column or several; "dir*" stands for all that match.
        u: The eastward component, given with the northward `v` in place of `angle`.
        time: One column, or several that make up a date and time.
        group: The column that tells series apart.
        x: With `y`, planar coordinates.
        lon: With `lat`, coordinates in degrees.
        covariates: Numeric or categorical columns.
        linear: Responses that are not angles, such as wave height. With `u` and `v`, "speed" is
            their length, unless the source has such a column.
        track: "heading" or "turn": make that angle from successive positions within each group,
            and the columns `step` and `speed`, which `linear` and `covariates` may name.
        wide: The `angle` columns hold one variable: successive times of each row or, if there
            is a `time` column, one series each.
        units: "degrees", "radians" or "hours"; "tens", "tenths", "gon", "points8", "points16"
            and "points32" become degrees.
        convention: "compass" (clockwise from north) or "math" (anticlockwise from east).
        direction: "from" or "towards".
        calm: "zero" if an angle of 0 means calm, "none" if it is a direction.
        speed: A column that is 0 in calms.
        missing: Further words or numbers that mean no measurement.
        dayfirst: Whether 01/02/2024 is in February.
        decimal: As for `read_table`, as are `encoding`, `sheet` and `where`.
        conflicts: Of rows that disagree at one time and site, keep the "first" or the "last" in
            the source, or "drop" them all.
        flagged: "keep" the readings that the source marks as bad, or "drop" them, as by default.

    Returns:
        The tidy table, with an account of every row and of all that was assumed.

    Raises:
        ReadError: If the source cannot be read, or not without guessing.

    Examples:
        >>> table = pd.DataFrame({"hour": [0, 1, 2], "dir": ["350", "calm", "NNE"]})
        >>> found = cc.read(table, angle="dir", time="hour")
        >>> found.frame["dir"].tolist(), found.left_out
        ([350.0, nan, 22.5], {'calm': 1})
    """
    check_choice("--units", units, [*PERIODS, *SCALED])
    check_choice("--conflicts", conflicts, CONFLICTS)
    check_choice("--convention", convention, ("compass", "math"))
    check_choice("--direction", direction, ("from", "towards"))
    check_choice("--calm", calm, ("zero", "none"))
    check_choice("--track", track, TRACKS)
    check_choice("--flagged", flagged, ("keep", "drop"))
    components = _pair("--u", u, "--v", v)
    planar, spherical = _pair("--x", x, "--y", y), _pair("--lon", lon, "--lat", lat)
    if planar and spherical:
        raise ReadError("Give either --x and --y or --lon and --lat, not both.")
    if components and (_listed(angle) or wide):
        raise ReadError("--u and --v take the place of --angle, and cannot be --wide.")
    if wide and (_listed(linear) or speed):
        raise ReadError("--wide reads angles alone. For --linear or --speed, use a long table.")
    if track and (components or _listed(angle) or wide):
        raise ReadError("--track makes the angles, so leave out --angle, --u, --v and --wide.")
    derived = [STEP, SPEED] if track else [SPEED] if components else []
    missing = [missing] if isinstance(missing, str | int | float) else list(missing)
    asked = (angle, u, v, time, group, x, y, lon, lat, covariates, linear, speed)
    wanted = [name for names in (*asked, list(parse_where(where))) for name in _listed(names)]
    wanted = [name for name in wanted if name not in derived]
    table = read_table(
        source, sheet=sheet, encoding=encoding, decimal=decimal, columns=wanted, where=where
    )
    if flagged == "keep":
        table.declare(table.columns, bad={})
    if not (components or _listed(angle) or wide or track or table.defaults.angle):
        components = _default_pair(table, ("--u", "--v"), table.defaults.components)
    if not (planar or spherical or wide) and (track or not group):
        spherical = _default_pair(table, ("--lon", "--lat"), table.defaults.lonlat)
    if track and not (planar or spherical):
        raise ReadError(f"--track needs --x and --y, or --lon and --lat. {table.listing()}")
    if not track:
        derived = [SPEED] if components and SPEED not in table else []

    def find(flag: str, names: Names) -> tuple[str, ...]:
        found = (name if name in derived else table.find(name, flag) for name in _listed(names))
        return tuple(dict.fromkeys(found))

    time_columns = find("--time", time) or table.defaults.time
    if time_columns and not _listed(time):
        table.note(f"Time was taken from {quote_all(time_columns)}.", routine=True)
    group = table.find(group, "--group") if group is not None else None
    speed = table.find(speed, "--speed") if speed is not None else None
    coords = tuple(table.find(name, flag) for flag, name in (planar or spherical).items())
    linear, covariates = find("--linear", linear), find("--covariate", covariates)
    names = [] if components or track else _angle_names(table, _listed(angle))
    for name in [*names, *linear]:
        if [*names, *linear, *time_columns, group, *coords, *covariates].count(name) > 1:
            raise ReadError(f"Column {quote(name)} is a response, so it can have no other role.")

    frame = pd.DataFrame(index=table.cells.index)
    if track:
        units = units if units in PERIODS else "degrees"
        convention, direction = settle_convention(table, [], units, convention), "towards"
        columns = []
    elif components:
        names = [table.find(name, flag) for flag, name in components.items()]
        if units is None:
            table.note(
                "Angles from --u (east) and --v (north) are in degrees (or --units).", routine=True
            )
        units = units if units in PERIODS else "degrees"
        convention = settle_convention(table, [], units, convention)
        direction = settle_direction(table, names, units, direction, are_components=True)
        east, north = read_components(table, names, missing)
        name = unused_name("direction", table.columns)
        columns = [from_components(name, east, north, units, convention, direction)]
        columns[0].leave_out(flagged_rows(table, names), FLAGGED)
        _require_angles(columns)
        if derived:
            frame[SPEED] = np.hypot(east, north)
    else:
        columns = [read_angles(table, name, missing, units) for name in names]
        for variable in [columns] if wide else [[column] for column in columns]:
            _require_angles(variable)
        if not wide:
            pair_speeds(table, names, speed)
        are_given = units is not None
        units = settle_units(table, columns, "degrees" if units in SCALED else units, pooled=wide)
        for column in columns:
            leave_out_hidden_code(table, column, PERIODS[units], sure=not missing)
            note_lone_negative(table, column)
            check_range(table, column, units, are_given)
        convention = settle_convention(table, columns, units, convention)
        direction = settle_direction(table, names, units, direction, are_components=False)
    for column in columns:
        leave_out_calms(table, column, units, calm, speed, missing)

    if not (time_columns or coords or wide):
        note_unused_places(table, [*names, *linear, *covariates, group])
    time = None
    if group:
        frame[group] = _groups(table, group)
    if time_columns:
        time = time_columns[0]
        if len(time_columns) > 1:
            time = unused_name("time", [*names, group, *coords, *linear, *covariates])
        frame[time] = as_typical_year(table, read_times(table, time_columns, dayfirst))
    flagged_rows(table, [*linear, *(coords if track else ())])
    if spherical:
        frame[list(coords)] = table.lonlat(*coords)
    for name in (*coords, *linear, *covariates):
        if name not in frame and name not in derived:
            read = table.covariate if name in covariates else table.numbers
            frame[name] = read(name, None if name in coords else missing)

    angles: tuple[str, ...]
    if track:
        angles = (track,)
    elif wide:
        frame, angles, time, group = melt(table, frame, columns, time, group, coords, dayfirst)
    else:
        angles = tuple(column.name for column in columns)
        frame = frame.assign(**{REASON: columns[0].reasons})
        for column in columns:
            frame[column.name] = column.values

    n_rows = len(frame)
    roles = Roles(angles, time, group, coords, bool(spherical), linear, covariates)
    if track:
        frame, left_out = along_tracks(table, frame, roles, conflicts, units, convention)
        coords, spherical = (), {}
    else:
        frame, left_out = tidy(table, frame, roles, conflicts)
    n_used = n_rows - sum(left_out.values())
    if not n_used:
        reasons = ", ".join(f"{reason}: {count:,}" for reason, count in left_out.items())
        raise ReadError(f"No row can be used ({reasons}). Check the columns that you named.")
    notes = dict.fromkeys(table.assumptions)
    return Observations(
        frame=frame,
        angles=angles,
        linear=linear,
        time=time,
        group=group,
        coords=coords,
        lonlat=bool(spherical),
        covariates=covariates,
        units=units,
        convention=convention,
        direction=direction,
        n_rows=n_rows,
        n_used=n_used,
        n_missing=len(frame) - n_used,
        left_out=left_out,
        assumptions=tuple(map(for_caller, notes)),
        doubts=tuple(for_caller(note) for note in notes if note not in table.routine),
        quantity=shared_quantity(table, names, bool(components)),
        track=track,
        no_leap=table.clock.no_leap and time_columns == table.defaults.time,
        time_zone=table.clock.zone if time and frame[time].dtype.kind == "M" else None,
        _assumptions_describe_angles=table.stated_in_notes == {"units", "convention", "direction"},
    )


def _listed(names: Names) -> list[str]:
    if names is None:
        return []
    return [label(name) for name in ([names] if isinstance(names, str | int) else names)]


def _pair(flag: str, name: str | None, other_flag: str, other: str | None) -> dict[str, str]:
    if name is None and other is None:
        return {}
    if name is None or other is None or name == other:
        raise ReadError(f"{flag} and {other_flag} go together. Give each a column of its own.")
    return {flag: name, other_flag: other}


def _default_pair(
    table: Table, flags: tuple[str, str], columns: tuple[str, str] | None
) -> dict[str, str]:
    if columns:
        table.note(f"{' and '.join(flags)} were taken to be {quote_all(columns)}.", routine=True)
    return dict(zip(flags, columns or (), strict=False))


def _angle_names(table: Table, asked: list[str]) -> list[str]:
    if not asked:
        if only := table.columns[0] if len(table.columns) == 1 else table.defaults.angle:
            return [only]
        raise ReadError(f"Give --angle (or --u and --v). {table.listing()}")
    names = []
    for name in asked:
        pattern = "*" in name and name not in table
        matches = [c for c in table.columns if pattern and fnmatch.fnmatch(plain(c), plain(name))]
        names += matches or [table.find(name, "--angle")]
    return list(dict.fromkeys(names))


def _require_angles(columns: Sequence[AngleColumn]) -> None:
    if all(np.isnan(column.values).all() for column in columns):
        names = quote_all((column.name for column in columns), 3)
        raise ReadError(f"Every value of {names} is missing or calm. Name another column.")


def _groups(table: Table, column: str) -> np.ndarray:
    labels = table.labels(column)
    distinct = set(labels) - {None}
    spellings = Counter(name_key(name) for name in distinct)
    if alike := sorted(name for name in distinct if spellings[name_key(name)] > 1):
        table.note(
            f"Groups {quote_all(alike, 6)} differ only in case or punctuation, and were kept apart."
        )
    return labels
