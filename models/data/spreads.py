"""What the angles say with no model: their mean resultant length and circular sd."""

import numpy as np

from circopula.distributions.numerics.angles import TURN, resultant
from circopula.models.data.angles import Angles


def spreads(angles: Angles) -> dict[str, tuple[float, float]]:
    """For each circular variable, R and √(−2 log R) in radians. A lone one has the name ""."""
    found = {}
    for column in map(tuple, np.argwhere(~np.isnan(angles.periods))):
        name = str(angles.layout.axes["variable"][column[0]]) if column else ""
        period = float(angles.periods[column])
        length = float(np.clip(abs(resultant(angles.radians[:, *column], period)), 1e-300, 1))
        found[name] = length, float(np.sqrt(abs(2 * np.log(length)))) * period / TURN
    return found


def sample_notes(angles: Angles) -> list[str]:
    return [
        f"The mean resultant length{name and ' of '}{name} is {length:.3f}, and the circular sd "
        f"{angles.units.show(sd)}."
        for name, (length, sd) in spreads(angles).items()
    ]
