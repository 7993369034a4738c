"""A fit at a glance: the answer, a small rounded table, and what to beware of."""

import html
import math
import re
import textwrap
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from circopula.models.estimation.summary import LINE_WIDTH
from circopula.models.findings import Finding

MOST_ROWS = 12  # with the rest of the text, they fill one screen
# An estimate or a distance below this is zero to the reader, as is a nugget that the data have no
# use for. Chosen, not measured.
NEGLIGIBLE = 1e-6
SCIENTIFIC_FROM = 1e6  # from here on, a power of ten is easier to read
WORDS = {
    "mu": "mean direction",
    "means": "direction of a lobe",
    "kappa": "concentration",
    "kappas": "concentration of a lobe",
    "weights": "share of a lobe",
    "rho": "correlation at one step",
    "pacf": "partial autocorrelation",
    "corr": "correlation",
    "decay": "1 / range of the correlation",
    "nugget": "share of noise",
    "shares": "share of the variance",
    "ratio": "longest range over shortest",
    "angle": "direction of the longest range",
    "wander": "faster turning in light wind",
    "calm": "share of calms",
    "mean_coef": "turn of the mean",
    "concentration_coef": "change in log concentration",
}
# These parameters shape the model, but mean little one by one.
DETAILS = re.compile(r"log_|offset_|origin|cosines|sines|anisotropy|scores")
# Worst first. Findings on other topics say how the fit was made, and are shown only if serious.
TOPICS = "convergence", "slope", "marginal", "numerics", "prior", "seam", "design", "wall"


class Row(NamedTuple):
    words: str
    estimate: str
    interval: str


HEADER = Row("", "estimate", "95% interval")


def _format_number(value: float, decimals: int) -> str:
    if abs(value) >= SCIENTIFIC_FROM:
        return f"{value:.3g}"
    return f"{round(value, decimals) + 0.0:.{decimals}f}"  # adding 0.0 turns -0 into 0


def rounded(
    estimate: float, lower: float, upper: float, turn: float | None = None, unit: str = ""
) -> tuple[str, str]:
    """The estimate and its interval, to two digits of the distance to the nearer end.

    `turn` is the length of the circle, for an angle.
    """
    if turn and upper - lower >= turn * (1 - 1e-9):  # the whole circle
        shown, _ = rounded(estimate, estimate - turn / 4, estimate + turn / 4, None, unit)
        return shown, "any"
    distances = np.abs([estimate - lower, upper - estimate])
    if turn:
        distances = np.minimum(distances, abs(turn - distances))
    distances = distances[np.isfinite(distances) & (distances > 0)]
    if not distances.size:
        return f"{round(estimate, 6) + 0.0:.4g}{unit}", "none"
    # An estimate at a bound is next to one end, and the other end tells how well it is known.
    precision = distances.min() if distances.min() > NEGLIGIBLE else distances.max()
    decimals = max(1 - math.floor(math.log10(precision)), 0)
    shown, low, high = (_format_number(value, decimals) for value in (estimate, lower, upper))
    return f"{shown}{unit}", f"{low}{unit} to {high}{unit}"


def in_words(label: str) -> str:
    """A row's label, with what it stands for before it."""
    name = re.sub(r"_\d+$", "", label.partition("[")[0])
    return f"{WORDS[name]}, {label}" if name in WORDS else label


def shown_rows(summary: pd.DataFrame) -> list[str]:
    """The labels of the estimates worth a look: no details, and no part that plays no role."""
    is_fixed = summary["lower"] == summary["upper"]
    estimates = summary.iloc[:, 0]
    has_vanished = summary["lower"].isna() & (estimates.abs() < NEGLIGIBLE)
    labels = summary.index[~(is_fixed | has_vanished)]
    return [label for label in labels if not DETAILS.match(label)]


def cautions(findings: Iterable[Finding]) -> list[Finding]:
    """The findings that a reader should see at once: the serious first, and then by topic."""

    def rank(finding: Finding) -> tuple[bool, int]:
        place = TOPICS.index(finding.topic) if finding.topic in TOPICS else len(TOPICS)
        return not finding.serious, place

    shown = [finding for finding in findings if finding.serious or finding.topic in TOPICS]
    return sorted(shown, key=rank)


def _wrapped(text: str, lead: str = "") -> str:
    return textwrap.fill(
        text,
        LINE_WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_on_hyphens=False,
    )


class Brief(NamedTuple):
    answer: list[str]
    rows: list[Row]
    cautions: list[str]
    about: list[str]
    """What was fitted, and to what."""

    def _table(self) -> list[Row]:
        if not self.rows:
            return []
        rows = [HEADER, *self.rows[:MOST_ROWS]]
        if len(self.rows) > MOST_ROWS:
            rows.append(Row(f"and {len(self.rows) - MOST_ROWS} more", "", ""))
        return rows

    def text(self) -> str:
        rows = self._table()
        words_width = max((len(row.words) for row in rows), default=0)
        estimate_width = max((len(row.estimate) for row in rows), default=0)
        table = [
            f"  {words:<{words_width}}   {estimate:>{estimate_width}}   {interval}".rstrip()
            for words, estimate, interval in rows
        ]
        blocks = [
            [_wrapped(text) for text in self.answer] + table,
            [_wrapped(text, "* ") for text in self.cautions],
            [_wrapped(text) for text in self.about],
        ]
        return "\n\n".join("\n".join(block) for block in blocks if block)

    def html(self) -> str:
        def tagged(tag: str, texts: Iterable[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        rows = [tagged("th" if row is HEADER else "td", row) for row in self._table()]
        return (
            f"<div><p><strong>{html.escape(' '.join(self.answer))}</strong></p>"
            f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"
            f"<ul>{tagged('li', self.cautions)}</ul>"
            f"<p><small>{html.escape(' '.join(self.about))}</small></p></div>"
        )
