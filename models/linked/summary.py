"""The parts' estimates side by side, each labelled by its variable."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from circopula.distributions.numerics.angles import circular_mean, wrap
from circopula.models.checks.data_findings import findings_of
from circopula.models.estimation.result import Estimates, Result
from circopula.models.findings import Finding
from circopula.models.linked.harmonics import CLOCKS, DIRECTION
from circopula.models.linked.partners import Partner
from circopula.models.linked.parts import Linked
from circopula.models.linked.sectors import sectors
from circopula.models.linked.speeds import Speed

ROSE_SECTORS = 12
# A fit is told of a sector whose share of the energy it misses by more than this. Chosen, not
# measured: it is more than the 1/12 that a sector holds on average.
MOST_MISSED_ENERGY = 0.1
# The energy may rest on a few gusts. From this effective sample size, an observed share has a
# standard error below √(0.25 / 300) = 0.03, were the readings independent.
FEWEST_EFFECTIVE_READINGS = 300


def _is_shown(linked: Linked, variable: str, parameter: str) -> bool:
    """Whether a parameter is reported. A speed's harmonics are not: `sectors` shows their sum."""
    return variable in linked.own or not parameter.partition("[")[0].endswith("_coef")


def row_label(variable: str, label: str) -> str:
    """Put the variable in a label: "mu" becomes "mu[dir]", and "mu[a]" becomes "mu[dir, a]"."""
    name, _, inside = label.partition("[")
    return f"{name}[{variable}, {inside}" if inside else f"{name}[{variable}]"


def merged_rows(linked: Linked, table_of: Callable[[Result], pd.DataFrame]) -> pd.DataFrame:
    """The parts' tables one below another, with the variable in each row's label."""
    tables = []
    for variable, result in linked.shown.items():
        table = pd.DataFrame(table_of(result))
        table = table[[_is_shown(linked, variable, label) for label in table.index]]
        tables.append(table.set_axis([row_label(variable, label) for label in table.index]))
    return pd.concat(tables)


def _stacked(arrays: dict[str, xr.DataArray], parameter: str) -> xr.DataArray:
    """Stack the variables' arrays on a new axis after the draws. What one lacks is NaN."""
    axis = pd.Index(list(arrays), name=f"{parameter.removeprefix('log_')}_variable")
    renamed = {dim: f"{parameter}_{dim}" for dim in next(iter(arrays.values())).dims[2:]}
    whole = xr.concat(arrays.values(), axis, join="outer").rename(renamed)
    return whole.transpose("chain", "draw", ...)


def merged_group(linked: Linked, group: str) -> xr.Dataset:
    """One group of the parts' ArviZ trees, with an axis for the variables."""
    by_parameter = defaultdict[str, dict[str, xr.DataArray]](dict)
    for variable, result in linked.shown.items():
        for name, *_ in result.reported():
            if _is_shown(linked, variable, name):
                by_parameter[name][variable] = result.tree[group].dataset[name]
    return xr.Dataset({name: _stacked(arrays, name) for name, arrays in by_parameter.items()})


def merged_estimates(linked: Linked, estimates_of: Callable[[Result], Estimates]) -> Estimates:
    """The parts' estimates, each with a first axis for the variables that have it."""
    by_parameter = defaultdict[str, dict[str, xr.DataArray]](dict)
    for variable, result in linked.shown.items():
        for name, value in estimates_of(result).items():
            if _is_shown(linked, variable, name):
                like = result.tree["posterior"].dataset[name].isel(chain=[0], draw=[0])
                by_parameter[name][variable] = like.copy(data=np.reshape(value, like.shape))
    return {name: _stacked(arrays, name).to_numpy()[0, 0] for name, arrays in by_parameter.items()}


def score_correlations(linked: Linked) -> np.ndarray:
    """The correlations of the readings' normal scores, with each circle cut opposite its mean."""
    columns = {}
    for name, result in linked.shown.items():
        values = linked.recipe.table[name].to_numpy().ravel()
        period = result.spec.angles.period_in_units
        if np.isfinite(period):
            values = wrap(values - circular_mean(values, period), period)
        ranks = pd.Series(values).rank()
        columns[name] = ndtri(ranks / (ranks.count() + 1))
    return pd.DataFrame(columns).corr().to_numpy()


def _speed_in_words(linked: Linked, name: str) -> Iterator[str]:
    law, link = linked.speeds[name], cast(Speed, linked.links[name])
    in_scale = law.harmonics("mean")[DIRECTION]
    in_shape = law.harmonics("concentration")[DIRECTION]
    if in_scale:
        harmonics = "1 harmonic" if in_scale == 1 else f"{in_scale} harmonics"
        yield f"{name} varies with the direction: {harmonics} in scale, {in_shape} in shape."
    else:
        yield f"{name} was fitted with one law for all directions."
    if clocks := [clock for clock in CLOCKS if link.harmonics()[clock]]:
        yield f"In predictions and synthetic records it follows the {' and the '.join(clocks)}."
    if linked.is_untied(name):
        yield (
            f"From one reading to the next {name} does not follow the direction, so it is "
            "predicted from its own neighbours."
        )


def _partner_in_words(name: str, link: Partner) -> str:
    way = {1: "turns with", -1: "turns against", 0: "is predicted from"}[link.trend.winding]
    angles = link.result.spec.angles
    error = angles.units.show(link.trend.error * float(angles.periods) / (2 * np.pi))
    return f"{name} {way} {link.leader.name}, and departs from that by {error} on average."


def notes(linked: Linked) -> Iterator[str]:
    for name, result in linked.shown.items():
        yield f"The model of {name}: {result.spec.describe()}."
        link = linked.link_of(name)
        if isinstance(link, Speed):
            yield from _speed_in_words(linked, name)
        elif isinstance(link, Partner):
            yield _partner_in_words(name, link)


def _unused_speeds(linked: Linked) -> Iterator[Finding]:
    for name, link in linked.speeds.items():
        count = int(linked.recipe.table[name].count()) - link.result.spec.angles.n_used
        if count:
            text = f"{count:,} values of {name} have no direction. They serve predictions alone."
            yield Finding("design", text)


def _missed_energy(linked: Linked) -> Iterator[Finding]:
    """A finding if the fitted rose is far from the observed one, and the record can tell."""
    if not linked.recipe.is_vector:
        return
    cubes = linked.recipe.table[linked.recipe.speeds[0]] ** 3
    if cubes.sum() ** 2 < FEWEST_EFFECTIVE_READINGS * (cubes**2).sum():
        return
    table = sectors(linked, ROSE_SECTORS, north=0.0)
    miss = (table["energy"] - table["observed_energy"]).abs()
    if miss.max() > MOST_MISSED_ENERGY:
        units = linked.lead.spec.angles.units
        row = table.loc[miss.idxmax()]
        centre = units.to_radians(miss.idxmax())
        has_harmonics = "cosines" in linked.lead.tree["posterior"]
        remedy = "more components and harmonics" if has_harmonics else 'marginal="fourier"'
        text = (
            f"The fit puts {row['energy']:.0%} of the energy in the sector around "
            f"{units.show(float(centre))}, which holds {row['observed_energy']:.0%}. "
            f"For a rose or a synthetic year use {remedy}."
        )
        yield Finding("marginal", text)


def _findings_under(name: str, result: Result) -> list[Finding]:
    return [finding._replace(text=f"{name}: {finding.text}") for finding in findings_of(result)]


def findings(linked: Linked) -> list[Finding]:
    """Each variable's findings under its name, and the serious ones of the links beside them."""
    of_parts = []
    for name, result in linked.shown.items():
        of_parts += _findings_under(name, result)
    for name, link in linked.links.items():
        if link is not linked.speeds.get(name):
            of_link = _findings_under(f"{name} given {link.leader.name}", link.result)
            of_parts += [finding for finding in of_link if finding.serious]
    return [*of_parts, *_unused_speeds(linked), *_missed_energy(linked)]
