"""Tell calms from directions: a speed of 0, or a direction of 0 that is not north."""

import math
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from circopula.reading.cells.numeric import Floats, is_nines
from circopula.reading.cells.text import calm_as_zero, plain
from circopula.reading.columns.quantities import quantities_agree
from circopula.reading.columns.speeds import could_be_speed, is_still, named_speeds, neighbours
from circopula.reading.errors import ReadError, plural, quote
from circopula.reading.roles.angles import AngleColumn
from circopula.reading.tables.table import Missing, Table

type Mask = NDArray[np.bool_]

# The thresholds are chosen, not measured. Each balances calms that are kept as north against
# northerly readings that are lost.
# Zeros are in excess beyond this multiple of the count expected, plus so many Poisson deviations.
_EXCESS_RATIO = 1.5
_EXCESS_DEVIATIONS = 3
_MIN_RATIO_OF_360_TO_NEIGHBOUR = 0.25  # to show that north is written as 360
# A column without a speed's name must be 0 together with the angle: in so many rows, in this share
# of its own zeros, and in this share of the angle's. It must also vary, as a flag does not.
_MIN_SHARED_ZEROS = 2
_MIN_SHARE_OF_ITS_ZEROS = 0.8
_MIN_SHARE_OF_ANGLES_ZEROS = 0.5
_MIN_DISTINCT_SPEEDS = 4
_CELLS_SAMPLED_FOR_A_ZERO = 1000


def leave_out_calms(
    table: Table,
    angles: AngleColumn,
    units: str,
    calm: str | None,
    speed: str | None,
    missing: Missing,
) -> None:
    """Apply `calm` ("zero" or "none"), or else decide from the evidence and say so.

    Any angle is a calm where its own speed is 0. An angle of 0 is also one if the format says so,
    if some other speed is 0 in the same rows, or if zeros far outnumber a north written as 360.
    """
    if calm == "none":
        return
    own_speeds = _own_speeds(table, angles.name, speed, missing)
    for column, speeds in own_speeds.items():
        _leave_out_where_still(table, angles, column, speeds)
    if angles.computed:
        return

    zeros = _zeros(angles)
    if calm == "zero":
        angles.leave_out(zeros, "calm")
        return
    if not zeros.any():
        return
    if table.declared[angles.name].zero_is_calm:
        angles.leave_out(zeros, "calm")
        table.note(
            f"Took {plural(int(zeros.sum()), 'zero')} in {quote(angles.name)} for calm, since "
            "this format writes north as 360; --calm zero|none settles it."
        )
        return

    moving = np.zeros(len(zeros), bool)
    likely_speeds = own_speeds or _guessed_speeds(table, angles.name, zeros, missing)
    for column, speeds in likely_speeds.items():
        stopped = is_still(speeds)
        moving |= (speeds > 0) & ~stopped
        _leave_out_shared_zeros(table, angles, column, stopped)
    if units == "degrees":
        _judge_zeros_by_count(table, angles, moving)


def _zeros(angles: AngleColumn) -> Mask:
    """Mark the angles that are written as 0 and not yet left out. An "N" is surely north."""
    return (angles.values == 0) & ~angles.points


def _own_speeds(table: Table, angle: str, speed: str | None, missing: Missing) -> dict[str, Floats]:
    """Return the user's `speed` or the one declared for the angle, by its name; or nothing."""
    if speed is not None:
        table.numbers(speed, missing)  # a column that was asked for must be readable
        return _read_speeds(table, [speed], missing)
    declared = table.declared[angle].speed
    if not declared:
        return {}
    speeds = _read_speeds(table, [declared], missing)
    # A gauge that never moves says nothing of the vane.
    return speeds if np.nansum(np.abs(speeds[declared])) else {}


def _leave_out_where_still(table: Table, angles: AngleColumn, column: str, speeds: Floats) -> None:
    still = is_still(speeds) & ~np.isnan(angles.values)
    if still.any():
        angles.leave_out(still, "calm")
        table.note(
            f"{quote(angles.name)} was taken as calm in {plural(int(still.sum()), 'row')} where "
            f"{quote(column)} is 0; --calm zero|none settles it."
        )


def _leave_out_shared_zeros(table: Table, angles: AngleColumn, column: str, stopped: Mask) -> None:
    """Leave out the zeros at which a speed is `stopped`, if they are half of its or the angles'.

    The column is only guessed to belong to these angles, so its zeros must go with theirs.
    """
    zeros = _zeros(angles)
    shared = zeros & stopped
    n_shared = int(shared.sum())
    if n_shared and (n_shared >= zeros.sum() / 2 or n_shared > stopped.sum() / 2):
        angles.leave_out(shared, "calm")
        table.note(
            f"Took {plural(n_shared, 'zero')} in {quote(angles.name)} for calm, since "
            f"{quote(column)} is 0 there; --calm zero|none settles it."
        )


def _judge_zeros_by_count(table: Table, angles: AngleColumn, moving: Mask) -> None:
    """Leave out zeros that far outnumber 360 and its neighbours, unless most have a speed."""
    zeros = _zeros(angles)
    n_zeros = int(zeros.sum())
    if not n_zeros:
        return
    name = quote(angles.name)
    n_north = int((angles.values == 360).sum())
    n_beside = _count_beside_north(angles.values)
    expected = max(n_north, n_beside, 1)
    in_excess = n_zeros > _EXCESS_RATIO * expected + _EXCESS_DEVIATIONS * math.sqrt(expected)
    north_is_360 = n_north >= max(_MIN_RATIO_OF_360_TO_NEIGHBOUR * n_beside, 1)
    if in_excess and north_is_360 and moving[zeros].mean() < 0.5:
        angles.leave_out(zeros, "calm")
        table.note(
            f"Took {plural(n_zeros, 'zero')} in {name} for calm, since they far outnumber "
            f"the {n_north:,} at 360 for north; --calm zero|none settles it."
        )
    elif n_north:
        table.note(
            f"{name} has both 0 ({plural(n_zeros, 'row')}) and 360 ({n_north:,}), and both "
            "were kept as north; --calm zero|none settles it.",
            routine=not in_excess and n_zeros <= 2 * n_north,  # as when both are rounded to north
        )
    elif in_excess:
        table.note(
            f"{name} has unusually many zeros ({n_zeros:,}), which were kept as north; "
            "--calm zero|none settles it."
        )


def _read_speeds(table: Table, columns: Iterable[str], missing: Missing) -> dict[str, Floats]:
    """Return each column's numbers, with NaN for codes and for cells that cannot be read."""
    speeds = {}
    for column in columns:
        try:
            values = table.floats(column, calm_as_zero, missing)
        except ReadError:  # a column that nobody asked for must not stop the reading
            values = _legible_numbers(table.cells[column])
        speeds[column] = np.where(is_nines(values), np.nan, values)
    return speeds


def _legible_numbers(cells: pd.Series) -> Floats:
    """Put NaN for each cell that is no number, so that one slip does not hide all the calms."""
    texts = pd.Series([str(calm_as_zero(plain(cell))).replace(",", ".") for cell in cells])
    return pd.to_numeric(texts, errors="coerce").to_numpy(float)


def _guessed_speeds(table: Table, angle: str, zeros: Mask, missing: Missing) -> dict[str, Floats]:
    """Return speeds by name or unit, and any column beside the angle that is 0 just when it is."""

    def may_belong(name: str) -> bool:
        return name != angle and quantities_agree(table, angle, name)

    speeds = _read_speeds(table, filter(may_belong, named_speeds(table)), missing)
    unnamed = [
        name
        for name in neighbours(table, angle)
        if name not in speeds
        and _has_a_zero(table.cells[name][zeros])
        and could_be_speed(table, name)
        and may_belong(name)
    ]
    for column, values in _read_speeds(table, unnamed, missing).items():
        if _acts_like_their_speed(values, zeros):
            speeds[column] = values
    return speeds


def _acts_like_their_speed(values: Floats, zeros: Mask) -> bool:
    """Whether values are 0 where the angles have `zeros`, and otherwise positive and varied."""
    stopped = values == 0
    needed = max(
        _MIN_SHARED_ZEROS,
        _MIN_SHARE_OF_ITS_ZEROS * stopped.sum(),
        _MIN_SHARE_OF_ANGLES_ZEROS * zeros.sum(),
    )
    if (zeros & stopped).sum() < needed or (values < 0).any():
        return False
    return np.unique(values[values > 0]).size >= _MIN_DISTINCT_SPEEDS


def _has_a_zero(cells: pd.Series) -> bool:
    """Whether one of the first cells looks like 0. This spares parsing most columns."""
    texts = map(plain, cells.iloc[:_CELLS_SAMPLED_FOR_A_ZERO])
    return any(re.fullmatch(r"-?[0.,]+(?:e.*)?|calm", text) for text in texts)


def _count_beside_north(degrees: Floats) -> int:
    """Return the count of the commoner of the two recorded directions next to north."""
    wrapped = degrees % 360
    _, counts = np.unique(wrapped[wrapped > 0], return_counts=True)
    return int(max(counts[0], counts[-1])) if counts.size else 0
