"""What the angles say with no model: their mean resultant length and circular sd."""

import numpy as np

from circopula.distributions.numerics.angles import TURN, resultant
from circopula.models.data.angles import Angles


def _length_and_sd(radians: np.ndarray, period: float) -> tuple[float, float]:
    """The mean resultant length R, and the circular sd √(−2 log R) in radians."""
    length = float(np.clip(abs(resultant(radians, period)), 1e-300, 1))  # 0 has no logarithm
    return length, float(np.sqrt(abs(2 * np.log(length)))) * period / TURN


def spreads(angles: Angles) -> dict[str, tuple[float, float]]:
    """For each circular variable, R and √(−2 log R) in radians. A lone one has the name ""."""
    if angles.periods.ndim == 0:
        period = float(angles.periods)
        return {} if np.isnan(period) else {"": _length_and_sd(angles.radians, period)}
    names = angles.layout.axes["variable"]
    return {
        str(names[column]): _length_and_sd(angles.radians[:, column], float(angles.periods[column]))
        for column in np.flatnonzero(~np.isnan(angles.periods))
    }


def sample_notes(angles: Angles) -> list[str]:
    """A sentence for each circular variable, for a summary."""
    notes = []
    for name, (length, sd) in spreads(angles).items():
        subject = f"The mean resultant length of {name}" if name else "The mean resultant length"
        notes.append(f"{subject} is {length:.3f}, and the circular sd {angles.units.show(sd)}.")
    return notes
