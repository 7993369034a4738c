"""The verb `effects`."""

import math
import warnings
from json import dumps
from typing import TYPE_CHECKING, Annotated

from typer import Option

import circopula as cc
from circopula.cli.verbs import SavedFit
from circopula.models.findings import collected_warnings

if TYPE_CHECKING:
    import pandas as pd


def _parse_at(settings: list[str]) -> dict[str, list[float]]:
    """["dose=0,10"] as {"dose": [0, 10]}."""
    chosen = {}
    for setting in settings:
        name, _, values = setting.rpartition("=")
        try:
            numbers = [float(value) for value in values.split(",")]
        except ValueError:
            numbers = []
        if not name or not numbers:
            raise ValueError(f"--at takes a column and numbers, as in dose=0,10, not {setting!r}.")
        chosen[name] = [int(number) if number.is_integer() else number for number in numbers]
    return chosen


def _records(table: "pd.DataFrame") -> list[dict[str, object]]:
    """The rows for JSON. Their levels are nested, since a factor may be called "estimate"."""
    labels = table.index.to_frame().map(str).to_dict("records")
    records = []
    for levels, row in zip(labels, table.to_dict("records"), strict=True):
        numbers = {name: None if math.isnan(value) else value for name, value in row.items()}
        records.append({"levels": levels, **numbers})
    return records


def _printable(label: object) -> str:
    """The label with its control characters escaped, since a terminal would obey them."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(label))


def _text(table: "pd.DataFrame") -> str:
    shown = table.rename(index=_printable)
    shown.index.names = [_printable(name) for name in table.index.names]
    return shown.to_string(float_format="{:.4g}".format, sparsify=False)


def effects(
    saved: SavedFit,
    of: Annotated[str, Option(metavar="COL", help="The column whose levels are compared.")],
    by: Annotated[
        list[str] | None, Option(metavar="COL", help="Compare within each level of this one.")
    ] = None,
    at: Annotated[
        list[str] | None, Option(metavar="COL=X,Y", help="Chosen values of a number.")
    ] = None,
    concentration: Annotated[
        bool, Option("--concentration", help="Compare concentrations, not directions.")
    ] = False,
    prob: Annotated[float, Option(help="The probability of the intervals.")] = 0.95,
    json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Mean directions by level, and the turns between them, with intervals."""
    chosen = _parse_at(at or [])
    fit = cc.load(saved)
    quantity = "concentration" if concentration else "mean"
    units = fit.model.units.name
    with collected_warnings() as warned:
        contrasts = fit.contrasts(of, by, of=quantity, at=chosen, prob=prob)
        means = fit.means([*(by or []), of], of=quantity, at=chosen, prob=prob)
    doubts = [finding.text for finding in fit.findings if finding.serious]
    doubts += warned
    doubts = list(dict.fromkeys(doubts))
    for doubt in doubts:
        warnings.warn(_printable(doubt), cc.FitWarning, stacklevel=1)
    if json:
        tables = {"means": _records(means), "contrasts": _records(contrasts)}
        print(dumps({"of": quantity, "units": units, "prob": prob, **tables, "warnings": doubts}))
        return
    title = "Concentrations" if concentration else f"Mean directions in {units}"
    print(f"{title}, with {100 * prob:g}% intervals\n{_text(means)}\n")
    print(f"Contrasts, the later level minus the earlier\n{_text(contrasts)}")
