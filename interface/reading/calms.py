"""Tell calms coded as 0 from north."""

import math
import re

import numpy as np

from .angles import PERIODS, AngleColumn
from .cells import name_keys
from .errors import ReadError, plural, quote
from .numeric import Floats
from .table import Missing, Table

_SPEED_NAME = re.compile(r".*(?:speed|spd).*|ws|ff|sknt|sped")


def leave_out_calms(
    table: Table,
    angles: AngleColumn,
    units: str,
    calm: str | None,
    speed: str | None,
    missing: Missing,
) -> None:
    """Apply `calm` ("zero" or "none"), or else decide from the evidence and say so."""
    if calm == "none":
        return
    name = quote(angles.name)
    zeros = (angles.values == 0) & ~angles.points & (not angles.computed)
    if speed is not None:
        still = (table.numbers(speed, missing) == 0) & ~np.isnan(angles.values)
        if still.any():
            angles.leave_out(still, "calm")
            table.note(
                f"{name} was taken as calm in {plural(still.sum(), 'row')} where "
                f"{quote(speed)} is 0; --calm zero|none settles it."
            )
        zeros &= ~still
    if calm == "zero":
        angles.leave_out(zeros, "calm")
        return
    if not zeros.any():
        return

    moving = np.zeros(len(zeros), bool)
    for column, speeds in _speed_columns(table, speed, missing).items():
        moving |= speeds > 0
        still = zeros & (speeds == 0)
        # The column is only guessed to belong to these angles, so its zeros must go with theirs.
        if still.sum() >= zeros.sum() / 2 or still.sum() > (speeds == 0).sum() / 2:
            angles.leave_out(still, "calm")
            table.note(
                f"Took {plural(still.sum(), 'zero')} in {name} for calm, since {quote(column)} "
                "is 0 there; --calm zero|none settles it."
            )
            zeros &= ~still
    if not zeros.any() or units != "degrees":
        return

    n_zeros = int(zeros.sum())
    n_north = int((angles.values == PERIODS[units]).sum())
    n_beside = _count_beside_north(angles.values)
    expected = max(n_north, n_beside, 1)
    in_excess = n_zeros > 1.5 * expected + 3 * math.sqrt(expected)
    north_is_360 = n_north >= max(n_beside / 4, 1)
    if in_excess and north_is_360 and moving[zeros].mean() < 0.5:
        angles.leave_out(zeros, "calm")
        table.note(
            f"Took {plural(n_zeros, 'zero')} in {name} for calm, since they far outnumber "
            f"the {n_north:,} at 360 for north; --calm zero|none settles it."
        )
    elif n_north:
        table.note(
            f"{name} has both 0 ({plural(n_zeros, 'row')}) and 360 ({n_north:,}), and both "
            "were kept as north; --calm zero|none settles it."
        )
    elif in_excess:
        table.note(
            f"{name} has unusually many zeros ({n_zeros:,}), which were kept as north; "
            "--calm zero|none settles it."
        )


def _speed_columns(table: Table, speed: str | None, missing: Missing) -> dict[str, Floats]:
    guessed = (c for c in table.columns if any(map(_SPEED_NAME.fullmatch, name_keys(c))))
    speeds = {}
    for column in [speed] if speed else guessed:
        try:
            speeds[column] = table.floats(column, missing=missing)
        except ReadError:
            continue  # a column that nobody asked for must not stop the reading
    return speeds


def _count_beside_north(degrees: Floats) -> int:
    """The count of the commoner of the two recorded directions next to north."""
    counts = np.unique(degrees[degrees % 360 > 0] % 360, return_counts=True)[1]
    return int(max(counts[0], counts[-1])) if counts.size else 0
