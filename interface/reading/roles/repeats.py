"""Rows that share a time and a site: drop them, settle them, or say what tells them apart."""

import shlex
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from circopula.reading.cells.text import plain
from circopula.reading.errors import ReadError, plural, quote, quote_all
from circopula.reading.tables.picking import where_value
from circopula.reading.tables.table import Table

CONFLICTS = ("first", "last", "drop")

# The thresholds are chosen, not measured.
# A share of the rows. A network has a few double reports, whereas a missing column makes many.
_MAX_STRAY_CONFLICTS = 0.01
# In degrees. It is about 10 m, and more than single precision adds to a longitude.
_SAME_LONGITUDE = 1e-4
_DECIMALS_COMPARED_AT_TWINS = 3  # what was computed at both longitudes may differ in later ones
# These bound the search for a column that tells repeated rows apart.
_ROWS_SEARCHED = 20_000
_COLUMNS_SEARCHED = 200
_MIN_SHARE_REPEATED = 0.25  # two levels would repeat half of the rows
_MIN_ROWS_PER_LEVEL = 4  # any measurement would tell rows apart, with a level for each


class Roles(NamedTuple):
    """The columns of a frame, by what they hold."""

    angles: Sequence[str]
    time: str | None
    group: str | None
    coords: Sequence[str]
    lonlat: bool
    linear: Sequence[str]
    covariates: Sequence[str]

    @property
    def keys(self) -> list[str]:
        """The columns that place a row: its group, time and site."""
        return list(dict.fromkeys(filter(None, [self.group, self.time, *self.coords])))

    @property
    def values(self) -> list[str]:
        return [*self.angles, *self.linear, *self.covariates]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.keys, *self.values]))


def join_twin_sites(
    table: Table, frame: pd.DataFrame, roles: Roles, left_out: Counter[str]
) -> pd.DataFrame:
    """Keep each place of a global grid once: −180° is 180°, and a pole is a whole row."""
    lon, lat = roles.coords
    polar = (frame[lat].abs() == 90).to_numpy()
    if frame[polar].groupby(lat)[lon].nunique().max() > 1:
        table.note("Rows at a pole were left out, since every longitude has its own north there.")
        left_out["no site"] += int(polar.sum())
        frame = frame[~polar]
    longitudes = frame[lon].to_numpy()
    if not longitudes.size or np.ptp(longitudes) < 359.999:
        return frame
    # A twin is a row whose longitude lies a full turn east of another's.
    distinct = np.unique(longitudes)
    a_turn_west = distinct[np.searchsorted(distinct, longitudes - (360 + _SAME_LONGITUDE))]
    is_twin = np.abs(longitudes - 360 - a_turn_west) <= _SAME_LONGITUDE
    if not is_twin.any():
        return frame
    table.note(
        f"Longitudes {longitudes[is_twin][0]:g} and {a_turn_west[is_twin][0]:g} are one place."
    )
    frame = frame.assign(**{lon: np.where(is_twin, a_turn_west, longitudes)})
    rounded = frame[roles.columns].round(dict.fromkeys(roles.values, _DECIMALS_COMPARED_AT_TWINS))
    twins_last = np.argsort(is_twin, kind="stable")  # so that they are the ones found to repeat
    repeats_another = rounded.iloc[twins_last].duplicated().to_numpy()[np.argsort(twins_last)]
    repeated = is_twin & repeats_another
    left_out["repeated row"] += int(repeated.sum())
    return frame[~repeated]


def settle_repeats(
    table: Table, frame: pd.DataFrame, roles: Roles, conflicts: str | None, left_out: Counter[str]
) -> pd.DataFrame:
    """Keep one row for each time and site of a sorted frame, whose index is the source's order.

    Copies and blanks are dropped. Rows that disagree are settled by `conflicts`, or refused.
    """
    shares_a_place = frame.duplicated(roles.keys, keep=False).to_numpy()
    if not shares_a_place.any():
        return frame
    unused_dimensions = [name for name in table.dimensions if name not in roles.columns]
    if not (roles.time or unused_dimensions or conflicts):
        return _without_copies(table, frame, roles, left_out)

    # Only the rows that share a place: in the source's order, and indexed by position in `frame`.
    rows = frame[shares_a_place].set_axis(np.flatnonzero(shares_a_place))
    rows = rows.iloc[np.argsort(frame.index[shares_a_place], kind="stable")]
    place = rows.groupby(roles.keys, sort=False).ngroup()
    is_redundant = _is_redundant(rows, place, roles, keep_last=conflicts == "last")
    reports = place[~is_redundant]
    is_disputed = place.isin(reports[reports.duplicated()])
    n_disputed = int(is_disputed.sum())

    if conflicts is None and n_disputed:
        is_network = bool(roles.coords) and not unused_dimensions
        if not (is_network and n_disputed <= _MAX_STRAY_CONFLICTS * len(frame)):
            disputed = place[is_disputed & ~is_redundant]
            raise _conflict_error(table, frame, roles, disputed, n_disputed, unused_dimensions)
    if conflicts in ("first", "last"):
        is_overruled = reports.duplicated(keep=conflicts).reindex(place.index, fill_value=False)
    else:
        is_overruled = is_disputed
    left_out["conflicting report"] += int(is_overruled.sum())
    left_out["repeated row"] += int((is_redundant & ~is_overruled).sum())
    dropped = place.index[is_redundant | is_overruled]
    return frame[~np.isin(np.arange(len(frame)), dropped)]


def _without_copies(
    table: Table, frame: pd.DataFrame, roles: Roles, left_out: Counter[str]
) -> pd.DataFrame:
    """Drop the rows that repeat another's site and values, if most repeats of a site do.

    Otherwise the sites were measured several times, and some readings happen to tie.
    """
    has_angle = frame[list(roles.angles)].notna().any(axis=1).to_numpy()
    copies = frame.duplicated(roles.columns).to_numpy() & has_angle
    n_copies = int(copies.sum())
    if 2 * n_copies <= frame[has_angle].duplicated(roles.keys).sum():
        return frame
    table.note(f"Copied rows count once: {plural(n_copies, 'row')} had another's site and values.")
    left_out["repeated row"] += n_copies
    return frame[~copies]


def _is_redundant(rows: pd.DataFrame, place: pd.Series, roles: Roles, keep_last: bool) -> pd.Series:
    """Mark the rows that add nothing at their place: copies, and spare rows without an angle."""
    is_blank = rows[list(roles.angles)].isna().all(axis=1)
    # A place that has only blanks keeps one, as a gap.
    is_spare_blank = is_blank & (place.isin(place[~is_blank]) | place.duplicated())
    is_copy = ~is_blank & rows.duplicated(roles.columns, keep="last" if keep_last else "first")
    return is_spare_blank | is_copy


def _conflict_error(
    table: Table,
    frame: pd.DataFrame,
    roles: Roles,
    disputed: pd.Series,
    n_disputed: int,
    unused_dimensions: list[str],
) -> ReadError:
    """Name two rows that disagree, and the likeliest remedy.

    `disputed` holds a number for each such row's place, and is indexed by position in `frame`.
    """
    earliest_place = disputed.loc[disputed.index.min()]
    positions = disputed.index[disputed == earliest_place][:2]
    first, second = frame.index[positions]
    place = ", ".join(
        f"{quote(key)} = {quote(frame[key].iloc[positions[0]])}" for key in roles.keys
    )
    settle = "--conflicts first, last or drop"
    if columns := _columns_telling_apart(table, frame, roles, unused_dimensions):
        remedy = _advice_to_pick(table, columns, roles, first)
    elif 2 * n_disputed < len(frame):
        remedy = f"{n_disputed:,} of {len(frame):,} rows disagree so. Give {settle}; or "
        if not roles.group:
            remedy += "--group if they are of two series, or "
        remedy += "--time in UTC if clocks changed."
    else:
        remedy = (
            "Give --group a column that tells the series apart, or --time all parts of the time. "
            f"If they are reports of one reading, give {settle}."
        )
    return ReadError(
        f"{table.row_word.capitalize()}s {first} and {second} have different values "
        f"for {place}.\n{remedy}"
    )


def _columns_telling_apart(
    table: Table, frame: pd.DataFrame, roles: Roles, unused_dimensions: list[str]
) -> list[str]:
    """Return a grid's further dimensions, or a column of a few levels that leaves few conflicts."""
    if unused_dimensions:
        return unused_dimensions
    if not frame.index.is_unique:  # melted, so its rows are no longer the table's
        return []
    places = frame[roles.keys].head(_ROWS_SEARCHED)
    n_repeats = places.duplicated().sum()
    if n_repeats < _MIN_SHARE_REPEATED * len(places):
        return []
    unused = [column for column in table.columns if column not in roles.columns]
    for name in unused[:_COLUMNS_SEARCHED]:
        levels = table.cells[name].loc[places.index].astype(str)
        n_left = places.assign(**{name: levels}).duplicated().sum()
        has_few_levels = levels.nunique() <= len(places) / _MIN_ROWS_PER_LEVEL
        if has_few_levels and n_left <= _MAX_STRAY_CONFLICTS * n_repeats:
            return [name]
    return []


def _advice_to_pick(table: Table, columns: list[str], roles: Roles, line: int) -> str:
    """Give the flags that pick this line's values of the columns, or that use all their values."""

    def where_flag(name: str) -> str:
        text = f"{name}={where_value(table.cells[name].loc[line])}"
        return "--where " + (shlex.quote(text) if text.isprintable() else quote(text))

    flags = " ".join(map(where_flag, columns))
    advice = f"They differ in {quote_all(columns)}. Give {flags} to pick one"
    if not roles.coords and {"lon", "lat"} <= {plain(name)[:3] for name in columns}:
        return advice + ", or --lon and --lat for them all."
    if len(columns) == 1 and not roles.group and columns[0].isprintable():
        return f"{advice}, or --group {quote(columns[0])} for them all."
    return advice + "."
