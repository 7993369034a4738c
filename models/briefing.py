"""What a fit says at a glance: which sentences and rows make up its `Brief`."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import pandas as pd

from circopula.distributions.numerics.angles import TURN
from circopula.models.estimation import brief
from circopula.models.estimation.brief import Brief, Row
from circopula.models.estimation.result import Result
from circopula.models.estimation.summary import Summary
from circopula.models.findings import Finding, collected_warnings
from circopula.models.linked.summary import row_label
from circopula.models.specification.priors import Role


class MethodWords(NamedTuple):
    in_brief: str
    after_by: str
    """To complete "The model was fitted by"."""


METHODS = {
    "ifm": MethodWords("estimated in two stages", "two stages, the marginal first"),
    "mle": MethodWords("maximum likelihood", "maximum likelihood"),
    "map": MethodWords("posterior mode", "the posterior mode"),
    "bayes": MethodWords("posterior in two stages", "posterior sampling in two stages"),
    "nuts": MethodWords("joint posterior", "posterior sampling"),
}
# What a formula can model: its name in words, and how its values are shown.
QUANTITIES = {
    "mean": ("mean direction", Role(angular=True, period=TURN)),
    "concentration": ("concentration", Role()),
}
# Levels or variables that the opening sentences name. Chosen so that they take a line or two.
MOST_NAMED = 4


class Fitted(Protocol):
    """What this module needs of a `Fit`."""

    result: Result
    metadata: dict[str, Any]

    @property
    def findings(self) -> list[Finding]: ...

    def means(self, columns: str, *, of: str) -> pd.DataFrame: ...


def _row(words: str, values: pd.Series, role: Role, result: Result) -> Row:
    """One rounded row. `values` has the estimate first, and `lower` and `upper` by name."""
    numbers = values.iloc[0], values["lower"], values["upper"]
    if not role.angular:
        return Row(words, *brief.rounded(*numbers))
    units = result.spec.angles.units
    turn = float(units.length(role.period or TURN))
    return Row(words, *brief.rounded(*numbers, turn, units.suffix))


def _parameter_rows(summary: Summary, variables: Mapping[str, Result]) -> dict[str, Row]:
    """The rows of the summary that are worth a look, by their labels."""
    shown = brief.shown_rows(summary)
    rows = {}
    for variable, result in variables.items():
        for parameter, _, role, _ in result.rows():
            label = row_label(variable, parameter) if variable else parameter
            if label in shown:
                rows[label] = _row(brief.in_words(label), summary.loc[label], role, result)
    return rows


def _of_column(fit: Fitted) -> str:
    """Such as " of WDIR"; nothing where the column's name adds nothing."""
    label = fit.metadata.get("label", "angle")
    return "" if label in ("angle", "direction") else f" of {label}"


def _mean_direction_sentence(of_what: str, row: Row) -> str:
    opening = f"The mean direction{of_what} is {row.estimate}"
    if row.interval == "any":
        return f"{opening}, but its interval admits any direction."
    if row.interval == "none":
        return f"{opening}, with no interval."
    return f"{opening} (95% interval {row.interval})."


def _sole_factor(result: Result) -> str | None:
    """The formulas' column of categories, if there is one and they have no other column."""
    design = result.spec.covariates.design
    if design.groups or result.spec.angles.periods.ndim:
        return None
    columns = {
        (name, name in predictor.categories)
        for predictor in design.predictors
        for name in predictor.columns
        if name not in predictor.only_groupings
    }
    if len(columns) != 1:
        return None
    name, is_factor = columns.pop()
    return name if is_factor else None


def _levels_in_words(levels: Mapping[Hashable, Row]) -> str:
    """The end of a sentence, such as "is 12° for control and 40° for treated"."""
    if len(levels) > MOST_NAMED:
        return f"was estimated for each of {len(levels)} levels"
    phrases = []
    for level, row in levels.items():
        estimate = "unclear" if row.interval == "any" else row.estimate
        phrases.append(f"{estimate} for {level}")
    return f"is {', '.join(phrases[:-1])} and {phrases[-1]}"


def _by_level(fit: Fitted, factor: str, rows: dict[str, Row]) -> Brief:
    """Each level's own mean and concentration, in place of a baseline and the changes from it."""
    family = fit.result.spec.parts.families[0]
    baselines = {"mean": "mu", "concentration": getattr(family, "concentration_name", None)}
    answer: list[str] = []
    level_rows: list[Row] = []
    cautions: list[str] = []
    for quantity, (words, role) in QUANTITIES.items():
        if not any(label.startswith(f"{quantity}_coef") for label in rows):
            continue
        with collected_warnings() as warned:
            table = fit.means(factor, of=quantity)
        cautions += warned
        levels = {
            level: _row(f"{words}, {factor} = {level}", values, role, fit.result)
            for level, values in table.iterrows()
        }
        answer.append(f"By {factor}, the {words}{_of_column(fit)} {_levels_in_words(levels)}.")
        level_rows += levels.values()
        replaced = baselines[quantity], f"{quantity}_coef"
        rows = {label: row for label, row in rows.items() if label.split("[")[0] not in replaced}
    return Brief(answer, [*level_rows, *rows.values()], cautions, about=[])


def _by_formula(fit: Fitted, rows: dict[str, Row]) -> Brief:
    """A regression's formulas, above its coefficients."""
    design = fit.result.spec.covariates.design
    answer = []
    for predictor in design.predictors:
        words, _ = QUANTITIES[predictor.name]
        answer.append(f"The {words}{_of_column(fit)} is modelled as {predictor.formula}.")
    if design.groups:
        answer.append(f"Each of {len(design.groups)} groups has a mean direction of its own.")
    if "mu" in rows:
        rows["mu"] = rows["mu"]._replace(words="mean direction at the baseline, mu")
    return Brief(answer, list(rows.values()), cautions=[], about=[])


def _by_mean_direction(fit: Fitted, rows: dict[str, Row]) -> Brief:
    """A sentence for the mean direction, or for that of each variable."""
    answer = []
    for label, row in rows.items():
        if label == "mu":
            answer.append(_mean_direction_sentence(_of_column(fit), row))
        elif label.startswith("mu["):
            variable = label.removeprefix("mu[").removesuffix("]")
            answer.append(_mean_direction_sentence(f" of {variable}", row))
    if not answer:
        answer = [f"The distribution{_of_column(fit)} has no single mean direction in this model."]
    return Brief(answer[:MOST_NAMED], list(rows.values()), cautions=[], about=[])


def _answer(fit: Fitted, rows: dict[str, Row]) -> Brief:
    """The opening sentences and the table, in the form that suits the model."""
    has_effects = any(label.startswith(("mean_coef", "concentration_coef")) for label in rows)
    if "mu" in rows and has_effects and (factor := _sole_factor(fit.result)):
        with suppress(ValueError):  # where levels have no estimate of their own, effects are shown
            return _by_level(fit, factor, rows)
    if fit.result.spec.covariates.design.columns:
        return _by_formula(fit, rows)
    return _by_mean_direction(fit, rows)


def _about(fit: Fitted, summary: Summary, variables: Mapping[str, Result]) -> list[str]:
    """A line on the model and the method, and for a posterior one on its chains."""
    models = [
        f"{name}: {result.spec.describe()}" if name else result.spec.describe()
        for name, result in variables.items()
    ]
    lines = [f"Model: {'; '.join(models)}; {METHODS[fit.result.method].in_brief}."]
    if "r_hat" in summary and summary["r_hat"].notna().any():
        lines.append(
            f"Chains: R-hat at most {summary['r_hat'].max():.2f}, "
            f"effective sample size at least {summary['ess_bulk'].min():,.0f}."
        )
    return lines


def brief_of(fit: Fitted, summary: Summary, variables: Mapping[str, Result]) -> Brief:
    """The brief of a fit, from its summary and the result of each of its variables."""
    answer = _answer(fit, _parameter_rows(summary, variables))
    findings = brief.cautions(fit.findings)
    serious = [finding.text for finding in findings if finding.serious]
    milder = [finding.text for finding in findings if not finding.serious]
    cautions = [*serious, *fit.metadata.get("doubts", []), *answer.cautions, *milder]
    distinct = list(dict.fromkeys(cautions))
    return answer._replace(cautions=distinct, about=_about(fit, summary, variables))
