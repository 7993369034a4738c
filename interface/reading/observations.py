"""From a table and the roles of its columns to tidy observations."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from circopula.reading.cells.text import name_key
from circopula.reading.columns.quantities import shared_quantity
from circopula.reading.columns.times import read_times
from circopula.reading.columns.typical_years import as_typical_year
from circopula.reading.errors import ReadError, check_choice, quote_all
from circopula.reading.roles.angles import PERIODS, note_flagged_rows
from circopula.reading.roles.assigning import (
    Assignment,
    Names,
    Request,
    as_column_names,
    assign_columns,
    column_pair,
)
from circopula.reading.roles.calms import leave_out_calms
from circopula.reading.roles.repeats import CONFLICTS, Roles
from circopula.reading.roles.responses import (
    AngleFlags,
    Responses,
    responses_from_columns,
    responses_from_components,
    responses_of_track,
)
from circopula.reading.roles.scales import SCALED
from circopula.reading.roles.tidying import REASON, tidy
from circopula.reading.roles.tracks import SPEED, TRACKS, along_tracks
from circopula.reading.roles.unused import note_unused_places
from circopula.reading.roles.wide import melt
from circopula.reading.sources import Source, read_table
from circopula.reading.tables.picking import Where, parse_where
from circopula.reading.tables.table import Missing, Table, unused_name
from circopula.spelling import for_caller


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
        >>> wind = cc.read(table, angle="dir", time="hour")
        >>> wind.frame["dir"].tolist(), wind.left_out
        ([350.0, nan, 22.5], {'calm': 1})
    """
    check_choice("--units", units, [*PERIODS, *SCALED])
    check_choice("--conflicts", conflicts, CONFLICTS)
    check_choice("--convention", convention, ("compass", "math"))
    check_choice("--direction", direction, ("from", "towards"))
    check_choice("--calm", calm, ("zero", "none"))
    check_choice("--track", track, TRACKS)
    check_choice("--flagged", flagged, ("keep", "drop"))
    request = Request(
        angles=as_column_names(angle),
        components=column_pair("--u", u, "--v", v),
        time=as_column_names(time),
        group=group,
        planar=column_pair("--x", x, "--y", y),
        spherical=column_pair("--lon", lon, "--lat", lat),
        covariates=as_column_names(covariates),
        linear=as_column_names(linear),
        speed=speed,
        track=track,
        wide=wide,
    )
    missing = [missing] if isinstance(missing, str | int | float) else list(missing)

    wanted = request.wanted_columns(list(parse_where(where)))
    table = read_table(
        source, sheet=sheet, encoding=encoding, decimal=decimal, columns=wanted, where=where
    )
    if flagged == "keep":
        table.declare(table.columns, bad={})
    assigned = assign_columns(table, request)

    flags = AngleFlags(units, convention, direction, missing)
    if track:
        responses = responses_of_track(table, flags)
    elif assigned.are_components:
        responses = responses_from_components(table, assigned, flags)
    else:
        responses = responses_from_columns(table, assigned, flags, wide)
    for column in responses.columns:
        leave_out_calms(table, column, responses.units, calm, assigned.speed, missing)

    frame, roles = _long_frame(table, request, assigned, responses, missing, dayfirst)
    n_rows = len(frame)
    if track:
        frame, left_out = along_tracks(
            table, frame, roles, conflicts, responses.units, responses.convention
        )
        roles = roles._replace(coords=(), lonlat=False)  # a track is a series, and not a field
    else:
        frame, left_out = tidy(table, frame, roles, conflicts)
    n_used = n_rows - sum(left_out.values())
    if not n_used:
        reasons = ", ".join(f"{reason}: {count:,}" for reason, count in left_out.items())
        raise ReadError(f"No row can be used ({reasons}). Check the columns that you named.")

    notes = dict.fromkeys(table.assumptions)
    has_dates = roles.time and frame[roles.time].dtype.kind == "M"
    return Observations(
        frame=frame,
        angles=tuple(roles.angles),
        linear=assigned.linear,
        time=roles.time,
        group=roles.group,
        coords=tuple(roles.coords),
        lonlat=roles.lonlat,
        covariates=assigned.covariates,
        units=responses.units,
        convention=responses.convention,
        direction=responses.direction,
        n_rows=n_rows,
        n_used=n_used,
        n_missing=len(frame) - n_used,
        left_out=left_out,
        assumptions=tuple(map(for_caller, notes)),
        doubts=tuple(for_caller(note) for note in notes if note not in table.routine),
        quantity=shared_quantity(table, assigned.angles, assigned.are_components),
        track=track,
        no_leap=table.clock.no_leap and assigned.time == table.defaults.time,
        time_zone=table.clock.zone if has_dates else None,
        _assumptions_describe_angles=table.stated_in_notes == {"units", "convention", "direction"},
    )


def _long_frame(
    table: Table,
    request: Request,
    assigned: Assignment,
    responses: Responses,
    missing: Missing,
    dayfirst: bool | None,
) -> tuple[pd.DataFrame, Roles]:
    """Read the other columns, and join them with the angles. The rows are not yet tidied."""
    if not (assigned.time or assigned.coords or request.wide):
        used = [*assigned.angles, *assigned.linear, *assigned.covariates, assigned.group]
        note_unused_places(table, used)

    frame = pd.DataFrame(index=table.cells.index)
    if assigned.computed and responses.speeds is not None:
        frame[SPEED] = responses.speeds
    if assigned.group:
        frame[assigned.group] = _read_groups(table, assigned.group)
    time = _name_of_time(assigned)
    if time:
        frame[time] = as_typical_year(table, read_times(table, assigned.time, dayfirst))
    note_flagged_rows(table, assigned.linear)
    if request.track:
        note_flagged_rows(table, assigned.coords)
    _add_sites_and_measurements(table, frame, assigned, missing)

    roles = Roles(
        angles=[column.name for column in responses.columns],
        time=time,
        group=assigned.group,
        coords=assigned.coords,
        lonlat=assigned.lonlat,
        linear=assigned.linear,
        covariates=assigned.covariates,
    )
    if request.track:
        return frame, roles._replace(angles=[request.track])
    if request.wide:
        return melt(table, frame, responses.columns, roles, dayfirst)
    frame[REASON] = responses.columns[0].reasons
    for column in responses.columns:
        frame[column.name] = column.values
    return frame, roles


def _name_of_time(assigned: Assignment) -> str | None:
    """Return the time column's own name, or a new one if several columns make up the time."""
    if len(assigned.time) <= 1:
        return assigned.time[0] if assigned.time else None
    taken = [
        *assigned.angles,
        assigned.group,
        *assigned.coords,
        *assigned.linear,
        *assigned.covariates,
    ]
    return unused_name("time", taken)


def _add_sites_and_measurements(
    table: Table, frame: pd.DataFrame, assigned: Assignment, missing: Missing
) -> None:
    """Read the coordinates, linear responses and covariates that `frame` does not hold yet."""
    if assigned.lonlat:
        frame[list(assigned.coords)] = table.lonlat(*assigned.coords)
    for name in (*assigned.coords, *assigned.linear, *assigned.covariates):
        if name in frame or name in assigned.computed:
            continue
        codes = None if name in assigned.coords else missing  # --missing does not apply to sites
        if name in assigned.covariates:
            frame[name] = table.covariate(name, codes)
        else:
            frame[name] = table.numbers(name, codes)


def _read_groups(table: Table, column: str) -> np.ndarray:
    """Return each row's label, and note any labels that may be one group spelt in two ways."""
    labels = table.labels(column)
    distinct = set(labels) - {None}
    spellings = Counter(name_key(name) for name in distinct)
    if alike := sorted(name for name in distinct if spellings[name_key(name)] > 1):
        table.note(
            f"Groups {quote_all(alike, 6)} differ only in case or punctuation, and were kept apart."
        )
    return labels
