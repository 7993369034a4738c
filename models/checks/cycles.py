"""The daily and tidal cycles, and whether a series has one that its kernel lacks."""

from typing import NamedTuple

import numpy as np

from circopula.distributions.kernels.autoregressive import Markov
from circopula.models.data.angles import Angles
from circopula.models.findings import Finding
from circopula.models.specification.specification import Specification

DAY = 24.0  # hours
TIDE = 12.42  # hours: the principal lunar tide, M2

# The rest are chosen, not measured. A cycle can show only in so many cycles of so many readings.
FEWEST_CYCLES = 10
FEWEST_READINGS_PER_CYCLE = 4
# It does show if the mean cosine at a whole cycle exceeds that at half of one by both of these: a
# margin that matters to a forecast, and one beyond chance, over the root of the cycles seen.
LEAST_COSINE_EXCESS = 0.3
CHANCE_COSINE_EXCESS = 4.0


class MissedCycle(NamedTuple):
    hours: float
    kernel: str
    """The kernel that has this cycle."""

    def __str__(self) -> str:
        return f"the angles come back every {self.hours:g} hours"


def _elapsed_hours(angles: Angles) -> np.ndarray:
    """The hours from the first time to each. Times that are no dates give a single zero."""
    times = angles.layout.axes["time"].to_numpy()
    if times.dtype.kind != "M":
        return np.zeros(1)
    return (times - times[0]) / np.timedelta64(1, "h")


def could_show_cycle(angles: Angles, period: float) -> bool:
    """Whether the times are dates that are close and long enough for a cycle of so many hours."""
    gaps = np.diff(_elapsed_hours(angles))
    if not gaps.size:
        return False
    shortest = FEWEST_READINGS_PER_CYCLE * np.median(gaps)
    longest = gaps.sum() / FEWEST_CYCLES
    return bool(shortest <= period <= longest)


def first_order(angles: Angles) -> str:
    """The name of the first-order kernel that suits the times: evenly spaced, or not."""
    return "ar1" if angles.layout.time is not None and angles.layout.time.lattice else "car1"


def _mean_cosine(angles: Angles, lag: float, slack: float) -> tuple[float, int]:
    """The mean cosine between readings `lag` ± `slack` hours apart, and the number of pairs."""
    hours = _elapsed_hours(angles)
    radians = angles.radians[:, angles.layout.places]
    midpoints = (hours[1:] + hours[:-1]) / 2
    later = np.searchsorted(midpoints, hours + lag)  # the reading nearest to that time
    is_near = abs(hours[later] - hours - lag) <= slack
    cosines = np.cos((radians[:, later] - radians)[:, is_near] * 2 * np.pi / angles.periods)
    count = int(np.isfinite(cosines).sum())
    return float(np.nansum(cosines)) / max(count, 1), count


def _evidence(angles: Angles, period: float) -> float:
    """A ratio above 1 if readings a cycle apart are plainly more alike than those half as far.

    No correlation that merely fades can do that.
    """
    slack = period / 8
    at_whole, n_whole = _mean_cosine(angles, period, slack)
    at_half, n_half = _mean_cosine(angles, period / 2, slack)
    n_cycles = min(n_whole, n_half) * np.median(np.diff(_elapsed_hours(angles))) / period
    if not n_cycles:
        return 0.0
    return (at_whole - at_half) / max(LEAST_COSINE_EXCESS, CHANCE_COSINE_EXCESS / np.sqrt(n_cycles))


def missed_cycle(spec: Specification) -> MissedCycle | None:
    """The plainer of the two cycles, if the series shows one that its model lacks.

    It is sought only under a kernel that fades, and without covariates, which may hold the cycle.
    """
    angles, in_time = spec.angles, spec.structure.in_time
    if in_time is None or angles.layout.sites is not None or spec.covariates.design.columns:
        return None
    if not in_time.is_a(Markov) or any(term.period or term.order for term in in_time.terms):
        return None
    periods = [hours for hours in (DAY, TIDE) if could_show_cycle(angles, hours)]
    if not periods:
        return None
    evidence = {hours: _evidence(angles, hours) for hours in periods}
    best = max(periods, key=lambda hours: evidence[hours])
    if evidence[best] > 1:
        return MissedCycle(best, f"{first_order(angles)}+cycle({best:g}h)")
    return None


def cycle_findings(spec: Specification) -> list[Finding]:
    missed = missed_cycle(spec)
    if missed is None:
        return []
    text = (
        f"Forecasts will mislead, because {missed} and the kernel has no such cycle. "
        f'Give kernel="{missed.kernel}".'
    )
    return [Finding("method", text, serious=True)]
