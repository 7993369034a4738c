"""Which of a fit's columns are factors, and which are numbers."""

import re

import pandas as pd

from circopula.models.data.design import GROUP, Design
from circopula.models.fit import Fit
from circopula.models.prediction.cells import acting_on, readings


def _is_factor(design: Design, column: pd.Series) -> bool:
    """Whether a column holds the groups, categories, only 0 and 1, or is written as C(name)."""
    name = str(column.name)
    terms = " ".join(label for predictor in design.predictors for label in predictor.coding.labels)
    return bool(
        (name == GROUP and design.groups is not None)
        or any(name in predictor.categories for predictor in design.predictors)
        or column.isin([0, 1]).all()
        or re.search(rf"\bC\(`?{re.escape(name)}`?[,)]", terms)
    )


def _columns_of_the_mean(fit: Fit) -> dict[str, pd.Series]:
    """Return the columns that move the mean of a single variable, with a value for each angle."""
    spec = fit.result.spec
    design = spec.covariates.design
    if not design.columns or "variable" in spec.angles.layout.axes:
        return {}
    _, frame = readings(spec)
    return {name: frame[name] for name in acting_on(design, frame, "mean")}


def factors(fit: Fit) -> dict[str, int]:
    """Return the mean's factors, 0/1 columns and groups, with the number of levels of each."""
    design = fit.result.spec.covariates.design
    return {
        name: column.nunique()
        for name, column in _columns_of_the_mean(fit).items()
        if _is_factor(design, column)
    }


def numbers(fit: Fit) -> list[str]:
    """Return the mean's other columns, along which it moves continuously."""
    design = fit.result.spec.covariates.design
    columns = _columns_of_the_mean(fit)
    return [name for name, column in columns.items() if not _is_factor(design, column)]
