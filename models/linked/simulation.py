"""New records from a linked fit, and the statistics that set them beside the data."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.numerics.angles import TURN
from circopula.models.checks import replicates
from circopula.models.data.layouts import Pairs
from circopula.models.data.times import as_times
from circopula.models.data.values import Values
from circopula.models.estimation.result import Result
from circopula.models.linked.links import Link
from circopula.models.linked.parts import Linked
from circopula.models.linked.recipe import Table
from circopula.models.linked.speeds import Speed
from circopula.models.linked.tying import tied
from circopula.models.runtime.limits import require_memory
from circopula.models.specification.dependence import PACE

# Memory for each simulated value. Chosen, not measured: a double, and about a dozen working copies.
BYTES_PER_VALUE = 100.0
FEWEST_PAIRS = 3  # for a correlation, since that of two pairs is always ±1

type Records = dict[str, np.ndarray]
"""By variable, (..., draw) in the caller's units."""


def _placeholders(linked: Linked, at: Values) -> Table:
    """Readings of 1 at other times. Only their labels matter, but a table may not be empty."""
    spec = linked.lead.spec
    if spec.angles.layout.time is None:
        raise ValueError("at= takes times, and this fit has none.")
    if spec.covariates.design.columns:
        raise ValueError("With covariates or groups, records have the fit's own times: drop at=.")
    like = linked.recipe.table[linked.recipe.lead].reindex(time=as_times(at))
    return dict.fromkeys(linked.recipe.table, xr.ones_like(like))


def _parameters_for(result: Result, n_records: int) -> list[list[np.ndarray]]:
    """A draw of the parameters for each record. If there are fewer, they are shared out evenly."""
    draws = result.draws(n_records)
    return [draws[i * len(draws) // n_records] for i in range(n_records)]


def _draw_records(
    result: Result, draws: int, rng: np.random.Generator, paces: np.ndarray | None
) -> np.ndarray:
    """Records (draw, replicate, point) in radians and without gaps, each at its row of `paces`."""
    simulator = replicates.simulator(result.spec)
    shape = result.spec.angles.radians.shape
    records = np.empty((draws, *shape))
    for i, parameters in enumerate(_parameters_for(result, draws)):
        paced = simulator if paces is None else simulator.load({PACE: paces[i]})
        noise = rng.normal(size=(2, 1, *shape))
        records[i] = paced.bind(*parameters)(noise)[0][0]
    return records


def _normal_scores(result: Result, records: np.ndarray) -> np.ndarray:
    """The scores of records (draw, replicate, point), each under the parameters that drew it."""
    graph = result.spec.graph
    function = Function([], [graph.joint.transform(graph.observed)[0]], graph.model.free_RVs)
    (data_name,) = result.spec.data
    scores = [
        function.load({data_name: record}).bind(*parameters)()[0]
        for record, parameters in zip(records, _parameters_for(result, len(records)), strict=True)
    ]
    return np.array(scores)


def _in_callers_terms(result: Result, records: np.ndarray, like: xr.DataArray) -> np.ndarray:
    """Turn records (draw, replicate, point) into (..., draw), in the caller's shape and units."""
    angles = result.spec.angles
    values = angles.from_radians(records[..., angles.layout.places])
    return np.moveaxis(values, 0, -1).reshape(*like.shape, -1)


def _links_for_records(linked: Linked) -> dict[str, Link | None]:
    """The link by which each variable is drawn; None for an angle that is drawn alone.

    One untied speed can be tied to its direction afterwards. Several must be drawn given it.
    """
    links = {name: linked.link_of(name) for name in linked.recipe.table}
    for name in linked.recipe.speeds:
        if linked.recipe.is_vector or not linked.is_untied(name):
            links[name] = linked.links[name]
    return links


def _draw_responses(
    linked: Linked,
    links: Mapping[str, Link | None],
    table: Table,
    draws: int,
    rng: np.random.Generator,
) -> Records:
    """Draw each variable's ready model at the table's labels, with its leader unknown.

    The speeds come first, since they set the lead's pace.
    """
    recipe = linked.recipe
    like = table[recipe.lead]
    responses, paces = {}, None
    for name in [*recipe.speeds, *recipe.angles]:
        if link := links[name]:
            spec = link.result.spec.restated(xr.ones_like(like), link.covariates(like * np.nan))
            result = link.result.with_spec(spec)
        elif table is recipe.table:
            result = linked.own[name]
        else:
            result = linked.angle_given(name, table)
        records = _draw_records(result, draws, rng, paces if name == recipe.lead else None)
        if name in recipe.speeds and linked.is_paced:
            paces = _normal_scores(result, records)
        responses[name] = _in_callers_terms(result, records, like)
    return responses


def simulate(linked: Linked, draws: int, seed: int | None, at: Values | None) -> Table:
    """Records with the data's gaps or, `at` other times, without any. A calm has no direction."""
    recipe, rng = linked.recipe, np.random.default_rng(seed)
    table = recipe.table if at is None else _placeholders(linked, at)
    like = table[recipe.lead]
    size = BYTES_PER_VALUE * draws * like.size * len(table)
    require_memory(size, f"{draws:,} simulated records", "Take fewer.")
    links = _links_for_records(linked)
    responses = _draw_responses(linked, links, table, draws, rng)

    records: Records = {}
    for name, link in links.items():
        if link is None:
            records[name] = responses[name]
        elif isinstance(link, Speed) and recipe.is_vector and linked.is_untied(name):
            records[recipe.lead], records[name] = tied(
                linked.lead, linked.speeds[name], link, records[recipe.lead], responses[name], rng
            )
        else:
            values = link.values(responses[name], like * np.nan, records[link.leader.name])
            angles = linked.shown[name].spec.angles
            records[name] = angles.from_radians(angles.to_radians(values))  # into the usual range
    return _with_gaps(linked, records, table)


def _with_gaps(linked: Linked, records: Records, table: Table) -> Table:
    """Label the records (draw, ...), with NaN at the table's gaps and for a calm's direction."""
    recipe = linked.recipe
    is_read = {name: values.notnull().to_numpy()[..., None] for name, values in table.items()}
    if recipe.is_vector:
        (speed,) = recipe.speeds
        was_calm = (table[speed] == 0).to_numpy()[..., None]
        is_read[recipe.lead] = (is_read[recipe.lead] | was_calm) & (records[speed] > 0)
    like = table[recipe.lead]
    masked = {name: np.where(is_read[name], values, np.nan) for name, values in records.items()}
    return {
        name: xr.DataArray(np.moveaxis(values, -1, 0), like.coords, ("draw", *like.dims))
        for name, values in masked.items()
    }


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """The correlation over the pairs in which neither is NaN."""
    return pd.Series(first.ravel()).corr(pd.Series(second.ravel()))


def _speed_statistics(speeds: np.ndarray, phases: np.ndarray, pairs: Pairs) -> dict[str, float]:
    """The statistics of speeds and their directions' phases, both (replicate, point).

    All are ratios, so that one plot can hold them.
    """
    mean = np.nanmean(speeds)
    relative = speeds / mean - 1
    statistics = {
        "share of calms": np.mean(speeds[~np.isnan(speeds)] == 0),
        "relative spread": np.nanstd(relative),
        "mean over cubic mean": mean / np.cbrt(np.nanmean(speeds**3)),
    }
    unit_vectors = np.exp(1j * phases)
    for order in (1, 2, 3):
        tie = abs(np.nanmean(relative * unit_vectors**order))
        statistics[f"tie to harmonic {order} of the direction"] = tie
    if not pairs:
        return statistics
    closest, (first, second) = next(iter(pairs.items()))
    steadiness = np.cos(phases[:, second] - phases[:, first])
    at_first = speeds[:, first]
    if np.isfinite(steadiness + at_first).sum() >= FEWEST_PAIRS:
        statistics[f"correlation, {closest}"] = _correlation(at_first, speeds[:, second])
        statistics[f"correlation with steadiness, {closest}"] = _correlation(at_first, steadiness)
    return statistics


def _partner_statistics(phases: np.ndarray, leading: np.ndarray, leader: str) -> dict[str, float]:
    """How closely an angle turns with its leader, and how closely against it."""
    combined = {"difference from": phases - leading, "sum with": phases + leading}
    return {
        f"resultant length of the {relation} {leader}": abs(np.nanmean(np.exp(1j * angles)))
        for relation, angles in combined.items()
    }


def _naming_variable(label: str, variable: str) -> str:
    """Turn "correlation, lag 1" into "correlation of speed, lag 1"."""
    statistic, comma, pairs = label.partition(",")
    return f"{statistic} of {variable}{comma}{pairs}"


def _statistics(linked: Linked, record: Mapping[str, np.ndarray], pairs: Pairs) -> dict[str, float]:
    """The statistics of every variable in one record, real or simulated."""
    variables = {name: result.spec.angles for name, result in linked.shown.items()}
    radians, phases = {}, {}
    for name, angles in variables.items():
        table = record[name].reshape(len(angles.table), -1)
        radians[name] = angles.placed(angles.to_radians(table), np.nan)
        phases[name] = radians[name] * TURN / angles.periods

    labelled = {}
    for name, angles in variables.items():
        if name in linked.speeds:
            statistics = _speed_statistics(radians[name], phases[linked.recipe.lead], pairs)
        else:
            statistics = replicates.statistics(angles, radians[name], pairs)
            if link := linked.link_of(name):
                leader = link.leader.name
                statistics |= _partner_statistics(phases[name], phases[leader], leader)
        for label, value in statistics.items():
            labelled[_naming_variable(label, name)] = float(value)
    return labelled


def predictive_check(linked: Linked, draws: int, seed: int | None) -> pd.DataFrame:
    """See `Fit.predictive_check`."""
    pairs = linked.lead.spec.angles.neighbour_pairs()
    records = simulate(linked, draws, seed, None)
    simulated = [
        _statistics(linked, {name: values.data[i] for name, values in records.items()}, pairs)
        for i in range(draws)
    ]
    readings = {name: values.to_numpy() for name, values in linked.recipe.table.items()}
    observed = _statistics(linked, readings, pairs)
    return replicates.compared(pd.Series(observed), pd.DataFrame(simulated))
