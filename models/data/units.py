"""The caller's unit of angle. Everything inside is in radians."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from circopula.distributions.numerics.angles import TURN, resultant, wrap, wrap_positive
from circopula.models.findings import warn

FULL_TURN = {"radians": TURN, "degrees": 360.0, "hours": 24.0}
MISSING_CODES = (99, 999, 9999)  # of either sign

# The limits that tell units apart are chosen, not measured.
# Fewer degrees than this may all lie below 2π by chance.
FEWEST_TO_DOUBT_DEGREES = 6
# Radians may pass a full turn by this much, as 6.3 is 2π to one decimal.
ROUNDING_OF_A_TURN = 0.06
# The Rayleigh statistic n·R² from which angles are not uniform: p is about exp(−6) = 0.002.
# It cannot exceed n, so a few angles need only a share of that.
CLEAR_RAYLEIGH = 6
CLEAR_RAYLEIGH_PER_ANGLE = 0.6


@dataclass(frozen=True)
class Units:
    name: str = "radians"
    signed: bool = False
    """Directions come back around zero, not from zero up."""

    @classmethod
    def of(cls, name: str, angles: np.ndarray) -> "Units":
        """Degrees and hours come back signed if they came in so. Radians follow the paper."""
        if name not in FULL_TURN:
            raise ValueError(f"units must be one of {', '.join(FULL_TURN)}, not {name!r}.")
        observed = angles[~np.isnan(angles)]
        if name == "radians":
            _check_radians(observed)
            return cls(name, signed=False)
        beyond_two_turns = observed[abs(observed) > 2 * FULL_TURN[name]]
        if np.isin(abs(beyond_two_turns), MISSING_CODES).any():
            raise ValueError("The angles include a code such as 999 or −9999. Replace it with NaN.")
        if name == "degrees" and _look_like_radians(observed):
            warn("No angle exceeds 2π: are these degrees really radians?")
        return cls(name, signed=bool((observed < 0).any()))

    @property
    def turn(self) -> float:
        return FULL_TURN[self.name]

    def to_radians(self, angle: ArrayLike) -> np.ndarray:
        return np.multiply(angle, TURN / self.turn)

    def length(self, radians: ArrayLike) -> np.ndarray:
        """An arc, a spread or a slope in these units."""
        return np.multiply(radians, self.turn / TURN)

    def direction(self, radians: ArrayLike, period: ArrayLike = TURN) -> np.ndarray:
        """A direction in these units, in its usual range."""
        into_range = wrap if self.signed else wrap_positive
        return into_range(self.length(radians), self.length(period))

    def whole_circle(self, period: float = TURN) -> np.ndarray:
        """The ends of an interval that holds every direction: they lie a full turn apart."""
        turns = [-0.5, 0.5] if self.signed else [0.0, 1.0]
        return self.length(period) * np.array(turns)

    @property
    def suffix(self) -> str:
        return {"radians": " rad", "degrees": "°", "hours": " h"}[self.name]

    def show(self, radians: float) -> str:
        return f"{self.length(radians):.4g}{self.suffix}"


def _look_like_radians(degrees: np.ndarray) -> bool:
    """Whether the values stay within 2π, and yet spread over more than half of that."""
    if degrees.size < FEWEST_TO_DOUBT_DEGREES:
        return False
    return bool(abs(degrees).max() <= TURN and np.ptp(degrees) > TURN / 2)


def _rayleigh(radians: np.ndarray) -> float:
    return float(abs(resultant(radians)) ** 2 * radians.size)


def _check_radians(angles: np.ndarray) -> None:
    """Refuse angles that are plainly degrees or hours, and warn if they may be.

    Any real angle is valid, so these must be told from radians that have wound round.
    """
    largest = abs(angles).max(initial=0)
    if largest <= TURN + ROUNDING_OF_A_TURN:
        return
    have_one_decimal = np.allclose(angles * 10, np.rint(angles * 10), atol=1e-6, rtol=0)
    if not have_one_decimal and largest <= 2 * TURN:
        return
    # Degrees read as radians are scattered evenly, and so are their differences.
    rayleigh = max(_rayleigh(angles), _rayleigh(np.diff(angles, append=0)))
    look_uniform = rayleigh < min(CLEAR_RAYLEIGH, CLEAR_RAYLEIGH_PER_ANGLE * angles.size)
    message = (
        f'The angles reach {largest:.4g}, so they look like degrees or hours: pass units="degrees" '
        'or units="hours". If they are radians, reduce them modulo 2π first.'
    )
    if have_one_decimal or look_uniform:
        raise ValueError(message)
    warn(message)
