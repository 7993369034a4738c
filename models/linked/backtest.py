"""Joint forecasts of later readings, each from what was known some time before it."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from circopula.distributions.kernels.paced import Paced
from circopula.distributions.numerics.angles import TURN
from circopula.models.data.values import Values
from circopula.models.linked import beliefs
from circopula.models.linked.beliefs import Belief
from circopula.models.linked.links import Link
from circopula.models.linked.parts import Linked
from circopula.models.linked.prediction import pilot_draws
from circopula.models.linked.readings import by_variable, gathered
from circopula.models.linked.recipe import Table
from circopula.models.linked.speeds import expected_scores
from circopula.models.prediction import backtest as single
from circopula.models.prediction.backtest import Forecaster
from circopula.models.prediction.continuation import Later, arrange_later
from circopula.models.prediction.origins import Horizon
from circopula.models.prediction.scores import crps, energy_score
from circopula.models.prediction.tiles import Request, count_draws
from circopula.models.runtime.parallel import seeds


def _continued(fitted: xr.DataArray, later: Later, readings: np.ndarray) -> xr.DataArray:
    """A fitted variable with later readings added. Where both have one, the later one stands."""
    times = fitted.indexes["time"].union(later.times).sort_values()
    whole = fitted.reindex(time=times).copy()
    table = whole.data.reshape(-1, len(times), whole.sizes.get("site", 1))
    places = np.ix_(later.replicates, times.get_indexer(later.times), later.sites)
    readings = readings.reshape(later.table.shape)
    table[places] = np.where(np.isnan(readings), table[places], readings)
    return whole.copy(data=table.reshape(whole.shape))


def _at_forecast_pace(linked: Linked, whole: Table, forecaster: Forecaster) -> Forecaster:
    """Pace the direction by a forecast of the speeds, as those after an origin are not known yet.

    The speed's score is taken to run in a straight line, from its value at the origin to its
    forecast at the target. Each of the h steps between has the pace of its start, and the mean of
    those starts, 0, 1/h, ..., (h − 1)/h, lies (h − 1) / 2h of the way.
    """
    speeds, origins = linked.speeds_given(whole), forecaster.origins.last
    at_origin = expected_scores(speeds)[:, origins]
    at_target = expected_scores(speeds, origins)
    steps = np.arange(origins.size) - origins
    mean_score = at_origin + (at_target - at_origin) * (steps - 1) / (2 * steps)
    paced = [part for part in forecaster.spec.graph.joint.kernel.parts() if isinstance(part, Paced)]
    leaps = pt.stack([part.leaps(origins, mean_score) for part in paced], axis=-1)
    return forecaster._replace(leaps=leaps)


def _with_leader_at(link: Link, leading: xr.DataArray, forecaster: Forecaster) -> Forecaster:
    """Take the targets' covariates from the leader's forecast, and not from its reading."""
    frame = link.covariates(leading)
    if frame is None:
        return forecaster
    rows = np.arange(leading.size).reshape(len(forecaster.spec.angles.table), -1)
    covariates, _ = link.result.spec.covariates.design.arrays(frame, rows)
    return forecaster._replace(covariates=covariates)


def _with_crps(belief: Belief, observed: np.ndarray, period: float) -> Belief:
    """Add the readings and the CRPS: circular for an angle, and in its own unit for a speed."""
    if np.isnan(period):
        score = energy_score(belief["draws"], observed)
    else:
        score = crps(belief["draws"] * TURN / period, observed * TURN / period)
    return belief | {"observed": observed, "crps": score, "persistence_crps": np.nan * observed}


def vector_energy(linked: Linked, draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The energy score of (direction, speed) pairs: draws (..., 2, draw) and readings (..., 2)."""
    leader = next(iter(linked.speeds.values())).leader
    drawn_directions, drawn_speeds = np.moveaxis(draws, -2, 0)
    directions, speeds = np.moveaxis(observed, -1, 0)
    drawn_vectors = drawn_speeds * np.exp(1j * leader.phases(drawn_directions))
    vectors = speeds * np.exp(1j * leader.phases(directions))
    return energy_score(drawn_vectors, np.where(speeds == 0, 0, vectors))


def _with_vector_scores(linked: Linked, joint: xr.Dataset, was_fitted: np.ndarray) -> xr.Dataset:
    """Add the energy score, and as attributes its mean and the speed's coverage.

    They are averaged over the same times as the direction's scores.
    """
    energy = vector_energy(linked, joint["draws"].data, joint["observed"].data)
    direction, speed = joint.isel(variable=0), joint.isel(variable=1)
    covered = ((speed["lower"] <= speed["observed"]) & (speed["observed"] <= speed["upper"])).data
    scored = np.isfinite(energy + direction["persistence_crps"].data)
    if not joint.attrs["in_sample"]:
        scored &= ~was_fitted

    def mean(scores: np.ndarray) -> float:
        return float(scores[scored].mean()) if scored.any() else np.nan

    joint = joint.assign(energy=(speed["median"].dims, energy))
    return joint.assign_attrs(energy=mean(energy), speed_coverage=mean(covered))


@dataclass(frozen=True)
class _Backtest:
    linked: Linked
    later: Later
    """Where and when the later readings stand."""
    readings: Table
    """The later ones."""
    whole: Table
    """The fitted readings and the later ones together."""
    ahead: Horizon

    @classmethod
    def of(cls, linked: Linked, readings: Values, ahead: Horizon) -> "_Backtest":
        recipe, angles = linked.recipe, linked.lead.spec.angles
        arranged = {
            name: arrange_later(angles.layout, values)
            for name, values in by_variable(recipe, readings).items()
        }
        later = arranged[recipe.lead]
        like = single.labelled(angles, later, {"observed": later.table})["observed"]
        table = recipe.checked(
            {name: like.copy(data=arranged[name].table.reshape(like.shape)) for name in arranged}
        )
        whole = {name: _continued(recipe.table[name], later, table[name].data) for name in table}
        return cls(linked, later, table, whole, ahead)

    @property
    def like(self) -> xr.DataArray:
        """An array with the shape and the labels of one variable's later readings."""
        return self.readings[self.linked.recipe.lead]

    def _as_later(self, values: xr.DataArray) -> Later:
        return self.later._replace(table=values.data.reshape(self.later.table.shape))

    def of_angle(self, name: str, request: Request) -> xr.Dataset:
        """The backtest of an angle from its own past."""
        linked = self.linked
        result = linked.own[name]
        revise = None
        if name == linked.recipe.lead and linked.is_paced:
            result = linked.lead_given(linked.recipe.table[name], self.whole)
            revise = partial(_at_forecast_pace, linked, self.whole)
        later = self._as_later(self.readings[name])
        return single.backtest([(1.0, result)], later, self.ahead, request, revise)

    def of_follower(self, name: str, link: Link, leader: Belief, request: Request) -> Belief:
        """The scored forecasts of a variable by its link, given its leader's forecasts."""
        fitted = self.linked.recipe.table
        leading = self.readings[link.leader.name]
        stated = self.like.copy(data=leader["median"])
        forecast_leader = _continued(fitted[link.leader.name], self.later, stated.data)
        result = link.given(fitted[name], fitted[link.leader.name])
        responses, _ = single.forecast_later(
            [(1.0, result)],
            self._as_later(link.response(self.readings[name], leading)),
            self.ahead,
            request._replace(data=link.covariates(leading)),
            partial(_with_leader_at, link, forecast_leader),
        )
        response = beliefs.from_dataset(single.labelled(result.spec.angles, self.later, responses))
        variable = self.linked.shown[name].spec.angles
        belief = beliefs.followed(response, link, stated, leader["draws"], variable, request.prob)
        belief["draws"] = self.linked.paired(name, belief["draws"], leader["draws"])
        return _with_crps(belief, self.readings[name].data, variable.period_in_units)


def backtest(linked: Linked, readings: Values, ahead: Horizon, request: Request) -> xr.Dataset:
    """See `Fit.backtest`. The lead's scores are the attributes, as they are for one angle."""
    recipe = linked.recipe
    task = _Backtest.of(linked, readings, ahead)
    like, names = task.like, list(recipe.table)
    draws = count_draws(request.draws, like.size * len(names))
    request = request._replace(draws=max(draws, pilot_draws(like.size)))

    forecasts: dict[str, Belief] = {}
    for name, seed in zip(names, seeds(request.random_seed, len(names)), strict=True):
        seeded = request._replace(random_seed=seed)
        if name != recipe.lead and name in linked.links:
            link = linked.links[name]
            forecasts[name] = task.of_follower(name, link, forecasts[link.leader.name], seeded)
            continue
        scored = task.of_angle(name, seeded)
        forecasts[name] = beliefs.from_dataset(scored)
        if name == recipe.lead:
            lead_scores = scored.attrs

    joint = gathered(linked, forecasts, like)
    joint = joint.assign_attrs(lead_scores | joint.attrs)
    if recipe.is_vector:
        was_fitted = recipe.table[recipe.lead].reindex_like(like).notnull().to_numpy()
        joint = _with_vector_scores(linked, joint, was_fitted)
    return joint.isel(draw=slice(draws))
