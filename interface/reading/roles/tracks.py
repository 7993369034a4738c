"""Headings or turns, steps and speeds from successive positions."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from circopula.reading.cells.numeric import Floats
from circopula.reading.errors import ReadError, plural, quote
from circopula.reading.roles.angles import PERIODS
from circopula.reading.roles.repeats import Roles
from circopula.reading.roles.tidying import REASON, tidy
from circopula.reading.tables.table import Table

TRACKS = ("heading", "turn")
STEP, SPEED = "step", "speed"
# Times the usual time between fixes: halfway to the 2 that one missed fix would make.
_MAX_RELATIVE_DURATION = 1.5


class _Steps(NamedTuple):
    """The steps from each row to the next. Bearings are in degrees, clockwise from north."""

    length: Floats
    setting_out: Floats
    arriving: Floats  # on the ellipsoid, a straight path changes its bearing


def _steps_between(here: Floats, there: Floats, lonlat: bool) -> _Steps:
    """Return the steps between positions of shape (row, 2). On the ellipsoid they are in metres."""
    if not lonlat:
        east, north = (there - here).T
        bearing = np.degrees(np.arctan2(east, north))
        return _Steps(np.hypot(east, north), bearing, bearing)
    import pyproj  # slow to import, and seldom needed

    forwards, back, length = pyproj.Geod(ellps="WGS84").inv(*here.T, *there.T)
    return _Steps(length, forwards, back + 180)


def _durations(table: Table, times: pd.Series, continues: np.ndarray) -> Floats:
    """Return the time to the next row: in seconds for dates, and otherwise in the times' unit.

    It is NaN across a gap, and where the next row does not continue the track.
    """
    elapsed = times.shift(-1) - times
    if times.dtype.kind == "M":
        elapsed = elapsed.dt.total_seconds()
    durations = np.where(continues, elapsed.to_numpy(float), np.nan)
    gaps = durations > _MAX_RELATIVE_DURATION * pd.Series(durations).median()
    if gaps.any():
        table.note(
            f"No step was made across {plural(int(gaps.sum()), 'gap')} of more than "
            f"{_MAX_RELATIVE_DURATION:g} times the usual time between positions."
        )
    return np.where(gaps, np.nan, durations)


def _headings(steps: _Steps, moves: np.ndarray, convention: str) -> Floats:
    """Return each step's heading in [0°, 360°), with NaN where nothing `moves`."""
    headings = np.where(moves, steps.setting_out, np.nan)
    if convention != "compass":
        headings = 90 - headings
    return headings % 360 % 360  # −1e-17 first wraps to 360


def _turns(steps: _Steps, moves: np.ndarray, convention: str) -> Floats:
    """Return the turn before each step in (−180°, 180°], positive in the convention's sense."""
    setting_out = np.where(moves, steps.setting_out, np.nan)
    arrived = np.roll(np.where(moves, steps.arriving, np.nan), 1)
    turns = setting_out - arrived
    if convention != "compass":
        turns = -turns
    return 180 - (180 - turns) % 360


def _tidy_positions(
    table: Table, frame: pd.DataFrame, roles: Roles, conflicts: str | None
) -> tuple[pd.DataFrame, dict[str, int]]:
    """Tidy the rows as a series, in which a row without a position stays as a gap.

    The angle is a placeholder: 0, or NaN in a row that lacks a covariate.
    """
    measurements = [name for name in (*roles.coords, *roles.linear) if name in frame]
    covariates = [name for name in roles.covariates if name in frame]
    as_series = roles._replace(coords=(), lonlat=False, linear=measurements, covariates=covariates)
    return tidy(table, frame.assign(**{roles.angles[0]: 0.0, REASON: ""}), as_series, conflicts)


def _note_units(table: Table, frame: pd.DataFrame, roles: Roles) -> None:
    distance = "metres" if roles.lonlat else "the positions' unit"
    if not roles.time:
        duration = "row"
    elif frame[roles.time].dtype.kind == "M":
        duration = "second"
    else:
        duration = "unit of time"
    table.note(
        f"Each row has the {roles.angles[0]} and the step that start at its position. Steps are in "
        f"{distance}, and speeds in {distance} per {duration}."
    )


def along_tracks(
    table: Table,
    frame: pd.DataFrame,
    roles: Roles,
    conflicts: str | None,
    units: str,
    convention: str,
) -> tuple[pd.DataFrame, dict[str, int]]:
    """Do as `tidy`, and add the angle, `step` and `speed` of the step that starts at each row."""
    (track,) = roles.angles
    if taken := {track, STEP, SPEED} & set(frame):
        raise ReadError(
            f"--track makes a column {quote(min(taken))}. Rename the one in the source."
        )
    frame, left_out = _tidy_positions(table, frame, roles, conflicts)
    groups = frame[roles.group].to_numpy() if roles.group else np.zeros(len(frame))
    continues = np.append(groups[1:] == groups[:-1], False)
    if roles.time:
        durations = _durations(table, frame[roles.time], continues)
    else:
        durations = np.where(continues, 1.0, np.nan)
    here = frame[list(roles.coords)].to_numpy(float)
    steps = _steps_between(here, np.roll(here, -1, axis=0), roles.lonlat)
    lengths = np.where(np.isfinite(durations + steps.length), steps.length, np.nan)
    to_degrees = _headings if track == "heading" else _turns
    angles = to_degrees(steps, lengths > 0, convention) * (PERIODS[units] / 360)

    placeholder = frame[track]  # NaN in the rows that are already counted as left out
    reasons = np.select([lengths == 0, np.isnan(lengths)], ["no movement", "no step"], "no turn")
    left_out |= Counter(reasons[np.isnan(angles) & placeholder.notna()].tolist())
    _note_units(table, frame, roles)
    computed = {track: placeholder + angles, STEP: lengths, SPEED: lengths / durations}
    return frame.assign(**computed), left_out
