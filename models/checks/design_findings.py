"""Findings about a regression's design: empty cells, numbered groups and rival slopes."""

import numpy as np
import pandas as pd

from circopula.models.estimation.mean_start import rival_findings
from circopula.models.estimation.result import Result
from circopula.models.findings import Finding
from circopula.models.specification.specification import Specification

# All are chosen, not measured.
MOST_CELLS_NAMED = 5
# Numbers may label groups if there are so many. Through two, a line is the same model as a factor.
FEWEST_GROUPS = 3
MOST_GROUPS = 12
# Random intercepts with a greater sd, in turns, go round the circle: ±2.5 sd is a whole turn.
SCATTERED_SD = 0.2


def _empty_cell_findings(spec: Specification) -> list[Finding]:
    cells = spec.covariates.design.empty_cells
    if not cells:
        return []
    named = "; ".join(cells[:MOST_CELLS_NAMED])
    if len(cells) > MOST_CELLS_NAMED:
        named += f", and {len(cells) - MOST_CELLS_NAMED} more"
    text = (
        f"There are no readings of {named}, so that cannot be estimated. "
        "The other cells are fitted, without the terms that only it could tell."
    )
    return [Finding("design", text)]


def _looks_like_labels(column: pd.Series) -> bool:
    """Whether it counts 1, 2, 3 or 0, 1, 2, with each value repeated."""
    counts = column.dropna().value_counts().sort_index()
    if not FEWEST_GROUPS <= counts.size <= MOST_GROUPS or counts.min() < 2:
        return False
    values = counts.index.to_numpy()
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _numbered_group_findings(spec: Specification) -> list[Finding]:
    """A note for each column that is fitted as a number, but looks like the labels of groups."""
    frame, design = spec.covariates.frame, spec.covariates.design
    if frame is None:
        return []
    in_terms: set[str] = set()
    categorical: set[str] = set()
    for predictor in design.predictors:
        categorical.update(predictor.categories)
        for term in predictor.owners:
            in_terms.update(term)
    findings = []
    for name in design.columns:
        if name in in_terms and name not in categorical and _looks_like_labels(frame[name]):
            text = (
                f"{name} takes only the values {frame[name].min():g} to {frame[name].max():g}, and "
                f"is fitted as a line through them. If they label groups, write C({name})."
            )
            findings.append(Finding("design", text))
    return findings


def _scattered_level_findings(result: Result) -> list[Finding]:
    """A note for each set of random intercepts that lie all round the circle."""
    posterior = result.tree["posterior"]
    findings = []
    for name, role in result.spec.graph.declared.roles.items():
        if role.repeats is None or role.repeats.ndim or f"{name}_sd" not in posterior:
            continue  # it is no random intercept of the mean
        if posterior[f"{name}_sd"].to_numpy().mean() > SCATTERED_SD * role.repeats:
            text = (
                f"The levels of {name} lie all round the circle, so mu says little, and its "
                "interval is too short. Each level's own direction, and the slopes, are not harmed."
            )
            findings.append(Finding("design", text))
    return findings


def design_findings(result: Result) -> list[Finding]:
    spec = result.spec
    return [
        *rival_findings(spec),
        *_empty_cell_findings(spec),
        *_numbered_group_findings(spec),
        *_scattered_level_findings(result),
    ]
