"""A code for "unknown" that hides among the angles: a course of 360, −1 or 511."""

import numpy as np
from scipy.special import bdtrc

from circopula.reading.cells.numeric import Floats
from circopula.reading.errors import plural, quote
from circopula.reading.roles.angles import AngleColumn
from circopula.reading.roles.conventions import MAX_TURNS_WITH_ROUNDING
from circopula.reading.tables.table import Table

# With these thresholds, at most 1% of samples of rounded von Mises angles show a code by chance,
# which tests/interface/reading/test_codes.py checks. All angles here are in turns.
_NEIGHBOURHOOD = 20 / 360  # to either side of a value
_MAX_STEP = 11 / 360  # between compass points, a prevailing wind stands out as a code does
_MIN_RATIO_TO_NEIGHBOUR = 5  # of a code's count to that of its commonest neighbour
_MAX_CHANCE_AT_AN_END = 1e-3  # codes favour the ends of the scale
_MAX_CHANCE_WITHIN = 1e-7
_MIN_COUNT_AT_AN_END = 3
_MIN_COUNT_WITHIN = 5
_MIN_SHARE_WITHIN = 0.02
_COMMONEST_TRIED = 5  # values, besides the lowest and the highest


def _chance_of_count(code: float, count: int, others: Floats) -> float:
    """Return the probability that `count` or more readings have this very value by chance.

    The readings in its neighbourhood are taken to fall evenly on the recorded steps, so that the
    count is binomial. The result is 1 where the counts cannot show a code.
    """
    distinct, counts = np.unique(others % 1, return_counts=True)
    if distinct.size < 3:  # too few to show their step
        return 1.0
    step = np.median(np.diff(distinct))
    if step > _MAX_STEP:
        return 1.0
    distances = abs((distinct - code + 0.5) % 1 - 0.5)
    near = counts[distances <= _NEIGHBOURHOOD * MAX_TURNS_WITH_ROUNDING]
    is_their_mode = np.median(np.repeat(distances, counts)) <= max(2 * step, _NEIGHBOURHOOD / 2)
    if is_their_mode or count < _MIN_RATIO_TO_NEIGHBOUR * near.max(initial=0):
        return 1.0
    share_of_one_step = step / (2 * _NEIGHBOURHOOD + step)
    return float(bdtrc(count - 1, count + near.sum(), share_of_one_step))


def _is_off_the_scale(code: float, count: int, others: Floats) -> bool:
    """Whether the others keep to a scale that this value breaks: 511 in 0–360, or 360 in ±180."""
    if abs(code) > MAX_TURNS_WITH_ROUNDING:
        others_fit = (abs(others) <= MAX_TURNS_WITH_ROUNDING).all()
        return bool(count >= _MIN_COUNT_AT_AN_END and others_fit)
    has_negatives = (others < 0).sum() >= _MIN_COUNT_AT_AN_END  # fewer may be codes themselves
    is_signed = has_negatives and (abs(others) <= MAX_TURNS_WITH_ROUNDING / 2).all()
    return bool(code == 1 and is_signed)


def _is_at_an_end(code: float, others: Floats) -> bool:
    """Whether a value is a full turn or more, or the only negative one."""
    return bool(abs(code) >= 1 or (code < 0 and others.min() >= 0))


def _stands_apart(code: float, count: int, others: Floats) -> bool:
    if _is_off_the_scale(code, count, others):
        return True
    if _is_at_an_end(code, others):
        is_common = count >= _MIN_COUNT_AT_AN_END
        return is_common and _chance_of_count(code, count, others) < _MAX_CHANCE_AT_AN_END
    if code == 0:  # left to the check for calms
        return False
    is_common = count >= _MIN_COUNT_WITHIN and count > _MIN_SHARE_WITHIN * (count + others.size)
    return is_common and _chance_of_count(code, count, others) < _MAX_CHANCE_WITHIN


def leave_out_hidden_code(table: Table, angles: AngleColumn, turn: float, only_note: bool) -> None:
    """Note each value that stands apart. One at an end of the scale is also left out.

    `turn` is a full turn in the angles' units. With `only_note`, nothing is left out.
    """
    turns = angles.values[~np.isnan(angles.values) & ~angles.points] / turn
    distinct, counts = np.unique(turns, return_counts=True)
    if distinct.size < 2:
        return
    commonest = np.argsort(-counts, kind="stable")[:_COMMONEST_TRIED]
    for i in sorted({0, distinct.size - 1, *commonest}):
        code = distinct[i]
        count = int(counts[i])
        others = turns[turns != code]
        if not _stands_apart(code, count, others):
            continue
        value = f"{code * turn:g} in {quote(angles.name)} ({plural(count, 'row')})"
        if _is_at_an_end(code, others) and not only_note:
            angles.leave_out(angles.values / turn == code, "missing")
            table.note(f"{value} stands apart, and was taken for a code; --missing none keeps it.")
        else:
            table.note(f"{value} stands apart, and was kept; if it is a code, give --missing.")


def note_lone_negative(table: Table, angles: AngleColumn) -> None:
    """Note a −1 or −99 that was kept, because it may be a direction on a scale about zero."""
    code = angles.lone_negative()
    if code is not None:
        table.note(
            f"{code:g} is the only negative value of {quote(angles.name)} and was kept; "
            "if it is a code, give --missing."
        )
