"""What the plots share: colours, conventions and axes in the caller's units."""

import math
from collections.abc import Hashable, Sequence
from fractions import Fraction

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, MultipleLocator

from circopula.distributions.numerics.angles import TURN
from circopula.models.data.units import Units
from circopula.models.fit import Fit
from circopula.models.linked_fit import LinkedFit

INK = "#22303c"  # the data
MODEL = "#1f6f9f"  # what is fitted
ACCENT = "#d1603d"  # what must stand out
PALE = "#c9d6df"  # bands and grids

_MAX_PANELS_IN_A_ROW = 4  # chosen, not measured: more would be too small on a page


def axes(ax: Axes | None, size: tuple[float, float] = (6, 4), polar: bool = False) -> Axes:
    """Return `ax`, or else the axes of a new figure of this size, in the house style."""
    if ax is None:
        ax = plt.figure(figsize=size, layout="constrained").add_subplot(polar=polar)
    if ax.name != "polar":
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def panel_grid(count: int) -> tuple[int, int]:
    """Return the numbers of rows and columns for so many panels."""
    rows = math.ceil(count / _MAX_PANELS_IN_A_ROW)
    return rows, math.ceil(count / rows)


def escaped(text: object) -> str:
    """Escape a user's text, which Matplotlib would read as mathematics between dollars."""
    return str(text).replace("$", r"\$")


def convention_of(fit: Fit | None, convention: str | None) -> str:
    """Return the caller's convention, or else that of the fit's file, or else "math"."""
    if not convention and fit:
        convention = fit.metadata.get("convention")
    convention = convention or "math"
    if convention not in ("math", "compass"):
        raise ValueError(f'convention must be "math" or "compass", not {convention!r}.')
    return convention


def tick_label(value: float, units: Units) -> str:
    """Write an angle like 90°, 6 h or 3π/2."""
    if units.name != "radians":
        return f"{value:g}".replace("-", "−") + ("°" if units.name == "degrees" else " h")
    multiple = Fraction(value / np.pi).limit_denominator(64)
    if multiple == 0:
        return "0"
    sign = "−" if multiple < 0 else ""
    factor = "" if abs(multiple.numerator) == 1 else abs(multiple.numerator)
    divisor = "" if multiple.denominator == 1 else f"/{multiple.denominator}"
    return f"{sign}{factor}π{divisor}"


def lowest_angle(units: Units, period: float) -> float:
    """Return where the caller's range of angles starts: at 0, or half a period below it."""
    return -period / 2 if units.signed else 0.0


def angle_axis(axis: Axis, units: Units, span: float | None = None) -> None:
    """Put a tick at each quarter of the span, which is by default a full turn."""
    axis.set_major_locator(MultipleLocator((span or units.turn) / 4))
    axis.set_major_formatter(FuncFormatter(lambda value, _: tick_label(value, units)))


def cut_opposite(angles: np.ndarray, period: float) -> float:
    """Return where to cut the circle open: at the quarter opposite the prevailing direction."""
    resultant = np.nansum(np.exp(1j * TURN / period * angles))
    nearest_quarter = np.rint(4 * np.angle(resultant) / TURN) % 4
    return float((nearest_quarter - 2) * period / 4)


def dial(ax: Axes, units: Units, convention: str) -> None:
    """Turn and label polar axes."""
    if convention == "compass":
        ax.set(theta_zero_location="N", theta_direction=-1)
    ticks = np.arange(8) * TURN / 8
    ax.set_xticks(ticks, [tick_label(tick, units) for tick in units.direction(ticks)])
    ax.set_yticks([])
    ax.grid(color=PALE, lw=0.6)
    ax.spines["polar"].set_color(PALE)


def angle_name(fit: Fit) -> str:
    if isinstance(fit, LinkedFit):
        return escaped(fit.linked.recipe.lead)
    return escaped(fit.metadata.get("label", "Angle"))


def level_name(names: Sequence[Hashable], level: Hashable) -> str:
    """Name a level of one or several columns, such as "sex f, dose 2"."""
    values = level if isinstance(level, tuple) else (level,)
    texts = [f"{value:g}" if isinstance(value, float) else str(value) for value in values]
    return ", ".join(
        f"{name or ''} {text}".strip() for name, text in zip(names, texts, strict=True)
    )
