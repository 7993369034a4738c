"""Findings about a regression's design: empty cells, numbered groups and rival slopes."""

import numpy as np
import pandas as pd

from circopula.models.estimation.mean_start import rival_findings
from circopula.models.estimation.result import Result
from circopula.models.findings import Finding
from circopula.models.specification.specification import Specification

MOST_GROUPS = 12
ROUND_THE_CIRCLE = 0.2  # of a turn, in the sd of random intercepts


def _empty_cells(spec: Specification) -> list[Finding]:
    if not (cells := spec.covariates.design.empty_cells):
        return []
    more = f", and {len(cells) - 5} more" if len(cells) > 5 else ""
    text = (
        f"There are no readings of {'; '.join(cells[:5])}{more}, so that cannot be estimated. "
        "The other cells are fitted, without the terms that only it could tell."
    )
    return [Finding("design", text)]


def _looks_like_labels(column: pd.Series) -> bool:
    """Whether it counts 1, 2, 3 or 0, 1, 2, with each value repeated."""
    counts = column.dropna().value_counts().sort_index()
    if not 3 <= counts.size <= MOST_GROUPS or counts.min() < 2:
        return False
    values = counts.index.to_numpy()
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _numbered_groups(spec: Specification) -> list[Finding]:
    frame, found = spec.covariates.frame, []
    terms = {f for p in spec.covariates.design.predictors for term in p.owners for f in term}
    labelled = {name for p in spec.covariates.design.predictors for name in p.categories}
    for name in spec.covariates.design.columns:
        if name in terms - labelled and frame is not None and _looks_like_labels(frame[name]):
            text = (
                f"{name} takes only the values {frame[name].min():g} to {frame[name].max():g}, and "
                f"is fitted as a line through them. If they label groups, write C({name})."
            )
            found.append(Finding("design", text))
    return found


def _scattered_levels(result: Result) -> list[Finding]:
    found = []
    for name, role in result.spec.graph.declared.roles.items():
        if (
            role.repeats is None
            or role.repeats.ndim
            or f"{name}_sd" not in result.tree["posterior"]
        ):
            continue
        if (
            result.tree["posterior"][f"{name}_sd"].to_numpy().mean()
            > ROUND_THE_CIRCLE * role.repeats
        ):
            text = (
                f"The levels of {name} lie all round the circle, so mu says little, and its "
                "interval is too short. Each level's own direction, and the slopes, are not harmed."
            )
            found.append(Finding("design", text))
    return found


def design_findings(result: Result) -> list[Finding]:
    spec = result.spec
    return (
        rival_findings(spec)
        + _empty_cells(spec)
        + _numbered_groups(spec)
        + _scattered_levels(result)
    )
