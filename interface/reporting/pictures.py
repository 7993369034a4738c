"""Figures as the images that the page embeds."""

import base64
import io
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from circopula import plots
from circopula.models.fit import Fit
from circopula.plots.style import panel_grid

# Sizes are in inches, and were set by eye in a browser, at a desktop's and a phone's width.
SMALL = (4.6, 3.8)  # two of these stand side by side
PAGE_WIDTH = 9
PHONE_WIDTH = 5.2
WIDEST_ON_PHONE = 6  # a wider picture's text would be too small there
TALLEST_MAP = 5.8


class Picture(NamedTuple):
    data: str
    """A PNG image, in base 64."""
    caption: str
    narrow: str | None
    """The same laid out again for a phone, if it is a wide one."""


def _png(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150)
    return base64.b64encode(buffer.getvalue()).decode()


def picture(
    draw: Callable, caption: str, size: tuple[float, float] = SMALL, polar: bool = False
) -> Picture:
    """What `draw(ax=...)` puts on one pair of axes."""
    figure = Figure(figsize=size, layout="constrained")
    ax = figure.add_subplot(polar=polar)
    draw(ax=ax)
    image = _png(figure)
    width, height = size
    if width <= WIDEST_ON_PHONE:
        return Picture(image, caption, None)
    if isinstance(ax.xaxis.get_major_locator(), AutoDateLocator):
        fewer = AutoDateLocator(minticks=2, maxticks=6)
        ax.xaxis.set(major_locator=fewer, major_formatter=ConciseDateFormatter(fewer))
    figure.set_size_inches(PHONE_WIDTH, height if polar else 0.85 * height)
    return Picture(image, caption, _png(figure))


def map_picture(fit: Fit, prediction: xr.Dataset | None, caption: str) -> Picture:
    """The observed or a predicted field, as high as the region's shape requires."""
    figure = Figure(layout="compressed")
    ax = plots.field(fit, prediction, ax=figure.add_subplot())
    height_per_width = float(ax.get_aspect()) * np.ptp(ax.get_ylim()) / np.ptp(ax.get_xlim())
    # Room for the labels, and for a prediction's colour bar and legend.
    room_beside, room_below = (0.8, 0.6) if prediction is None else (1.8, 0.9)

    def at_width(width: float) -> str:
        height = min((width - room_beside) * height_per_width, TALLEST_MAP)
        figure.set_size_inches(width, height + room_below)
        return _png(figure)

    return Picture(at_width(PAGE_WIDTH), caption, at_width(PHONE_WIDTH))


def roses_picture(fit: Fit, factor: str, levels: int) -> Picture:
    """A rose for each level of a factor; on a phone, two to a row."""
    rows, columns = panel_grid(levels)
    figure = Figure(figsize=(max(3 * columns, PAGE_WIDTH), 3.4 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, k + 1, polar=True) for k in range(levels)]
    plots.rose(fit, by=factor, ax=panels)
    wide = _png(figure)
    in_pairs = figure.add_gridspec((levels + 1) // 2, 2)
    for k, panel in enumerate(panels):
        panel.set_subplotspec(in_pairs[k])
    figure.set_size_inches(PHONE_WIDTH, 2.9 * in_pairs.nrows)
    caption = f"The angles (bars) and the fitted density (line), by {factor}."
    return Picture(wide, caption, _png(figure))
