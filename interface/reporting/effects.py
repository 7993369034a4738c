"""The report's sections on covariates: one for each slope, and one for each factor."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import pandas as pd

from circopula import plots
from circopula.models.findings import collected_warnings
from circopula.models.fit import Fit
from circopula.plots import covariates
from circopula.plots.style import level_name
from circopula.reporting.pictures import PAGE_WIDTH, picture, roses_picture
from circopula.reporting.tables import as_text

type Section = dict[str, object]

MOST_LEVELS = 12  # chosen, not measured: more arcs could not be told apart in one picture


def _section(title: str, content: Callable[[], Section], if_it_fails: str) -> Section:
    """The content with its warnings as `notes`; or, if it cannot be had, the `problem`."""
    try:
        with collected_warnings() as notes:
            section = content()
    except (ValueError, ArithmeticError) as error:
        return {"title": title, "problem": f"{if_it_fails} {error}"}
    return {"title": title, "notes": list(dict.fromkeys(notes)), **section}


def _of_slope(fit: Fit, column: str) -> Section:
    caption = f"The angles against {column}, with the mean direction and its 95% interval."
    draw = partial(plots.regression, fit, column)
    return {"pictures": [picture(draw, caption, (PAGE_WIDTH, 4.2))]}


def _by_level(table: pd.DataFrame) -> dict[str, list]:
    labels = [level_name(table.index.names, level) for level in table.index]
    return as_text(pd.DataFrame(table).set_axis(labels))


def _of_factors(fit: Fit, levels: dict[str, int]) -> Section:
    """For one factor, or for two that are crossed. `levels` has the number of levels of each."""
    columns = list(levels)
    means = fit.means(columns)
    if len(columns) == 1:
        contrasts = [fit.contrasts(columns[0])]
    else:
        first, second = columns
        contrasts = [fit.contrasts(first, by=second), fit.contrasts(second, by=first)]
    caption = "Mean directions with their 95% intervals (arcs), over the angles (dots)."
    arcs = picture(partial(plots.effects, fit, columns), caption, (PAGE_WIDTH, 5.6), polar=True)
    roses = [roses_picture(fit, factor, count) for factor, count in levels.items()]
    return {
        "means": _by_level(means),
        "contrasts": [_by_level(table) for table in contrasts],
        "pictures": [arcs, *roses],
    }


def _factor_section(fit: Fit, levels: dict[str, int]) -> Section:
    content = partial(_of_factors, fit, levels)
    return _section(" × ".join(levels), content, "These effects are not available.")


def effect_sections(fit: Fit) -> Iterator[Section]:
    try:
        levels = covariates.factors(fit)
        numbers = covariates.numbers(fit)
    except (ValueError, ArithmeticError) as error:
        yield {"title": "The mean", "problem": f"Its effects are not available. {error}"}
        return
    for column in numbers:
        yield _section(column, partial(_of_slope, fit, column), "This effect is not available.")
    if len(levels) == 2 and math.prod(levels.values()) <= MOST_LEVELS:
        yield _factor_section(fit, levels)
        return
    for factor, count in levels.items():
        if count <= MOST_LEVELS:
            yield _factor_section(fit, {factor: count})
        else:
            yield {"title": factor, "problem": f"For its {count} levels, use circopula effects."}
