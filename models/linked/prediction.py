"""Joint prediction: draw the lead, and then each other variable given its leader's draws."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from circopula.distributions.observed import as_array
from circopula.models.data.labels import labels_or_positions
from circopula.models.data.layouts import Layout, Targets
from circopula.models.data.values import Values
from circopula.models.estimation.result import Result
from circopula.models.linked import beliefs
from circopula.models.linked.beliefs import Belief
from circopula.models.linked.links import Link
from circopula.models.linked.parts import Linked
from circopula.models.linked.readings import by_variable, gathered
from circopula.models.linked.recipe import Table
from circopula.models.prediction import ready
from circopula.models.prediction.labels import dataset
from circopula.models.prediction.tiles import Request, count_draws
from circopula.models.runtime.parallel import seeds

# A follower's interval rests on draws, so some are made however few the caller wants. The numbers
# are chosen, not measured: they trade its Monte Carlo error against time and memory.
PILOT_VALUES = 4_000_000  # targets times draws: 32 MB an array
FEWEST_PILOT_DRAWS = 50
MOST_PILOT_DRAWS = 1000
MOST_RESAMPLED_DRAWS = 4000  # of a direction that is weighted by its speed, which wastes many
# A variable is drawn alone, resampled by its speeds, and drawn by its link, at the most.
SEEDS_PER_VARIABLE = 3


def pilot_draws(n_targets: int, most: int = MOST_PILOT_DRAWS) -> int:
    """The fewest draws to make for the intervals at so many targets."""
    return int(np.clip(PILOT_VALUES // n_targets, FEWEST_PILOT_DRAWS, most))


@dataclass(frozen=True)
class _Question:
    linked: Linked
    table: Table | None
    """The readings to condition on. Independent rows have none."""
    at_targets: Table
    """The readings that stand at the targets themselves, and NaN where there is none."""
    truth: dict[str, np.ndarray]
    """Held-out values, if there are any."""
    request: Request
    executor: Executor | None

    @property
    def like(self) -> xr.DataArray:
        """An array with the targets' shape and labels."""
        return self.at_targets[self.linked.recipe.lead]

    def _predict(self, result: Result, request: Request) -> Belief:
        """One ready model's prediction, in the targets' shape."""
        prediction = ready.predict([(1.0, result)], request, self.executor)
        belief = beliefs.from_dataset(prediction)
        belief.pop("observed", None)
        for name, values in belief.items():
            draw_axis = (prediction.sizes["draw"],) if name == "draws" else ()
            belief[name] = values.reshape(self.like.shape + draw_axis)
        return belief

    def of_angle(self, name: str, seed: int) -> Belief:
        """Predict an angle from its own readings."""
        linked, table = self.linked, self.table
        if table is None:
            result = linked.own[name]
        elif name == linked.recipe.lead:  # its pace is needed up to the targets
            result = linked.lead_given(table[name], _extended_to(self.like, table))
        else:
            result = linked.angle_given(name, table)
        request = self.request._replace(random_seed=seed, truth=self.truth.get(name))
        return self._predict(result, request)

    def _response(self, name: str, link: Link, leading: xr.DataArray, request: Request) -> Belief:
        """Predict a link's response, with the leader at the targets as `leading`."""
        result, covariates = link.result, link.covariates(leading)
        if self.table is not None:
            result = link.given(self.table[name], self.table[link.leader.name])
        elif covariates is None:  # a frame must still tell the number of rows
            covariates = pd.DataFrame(index=range(leading.size))
        return self._predict(result, request._replace(data=covariates))

    def of_follower(self, name: str, link: Link, leader: Belief, seed: int) -> Belief:
        """Predict a variable by its link.

        A held-out value is scored given its leader's, if that is held out too.
        """
        request = self.request
        stated = self.like.copy(data=leader["median"])
        response = self._response(name, link, stated, request._replace(random_seed=seed))
        variable = self.linked.shown[name].spec.angles
        belief = beliefs.followed(response, link, stated, leader["draws"], variable, request.prob)
        if self.table is not None:
            belief["draws"] = self.linked.paired(name, belief["draws"], leader["draws"])
        if self.truth:
            leading = self.like.copy(data=self.truth[link.leader.name]).fillna(stated)
            truth = link.response(self.like.copy(data=self.truth[name]), leading)
            scored = self._response(name, link, leading, request._replace(truth=truth, draws=0))
            belief["log_density"] = scored["log_density"]
        return belief

    @property
    def speeds_inform_lead(self) -> bool:
        """Whether some target has a speed but no direction, and no neighbours to tell that."""
        if self.table is not None and not self.linked.lead.spec.structure.independent:
            return False
        lacks_direction = self.like.isnull()
        speeds = [self.at_targets[name] for name in self.linked.speeds]
        return any((values.notnull() & lacks_direction).any() for values in speeds)

    def _log_likelihood_of_speeds(self, directions: np.ndarray) -> np.ndarray:
        """The log-density of the speeds at the targets, given each direction (..., draw)."""
        total = np.zeros(directions.shape)
        for name, law in self.linked.speeds.items():
            speeds = self.at_targets[name]
            is_read = speeds.notnull().to_numpy()[..., None]
            total += np.where(is_read, law.log_density(speeds, directions), 0)
        return total

    def given_speeds(self, prior: Belief, seed: int) -> Belief:
        """Update the lead's belief with the speeds at the targets, by Bayes' rule."""
        angles, rng = self.linked.lead.spec.angles, np.random.default_rng(seed)
        log_weights = self._log_likelihood_of_speeds(prior["draws"])
        posterior = beliefs.resampled(prior, log_weights, angles, self.request.prob, rng)
        if self.truth:
            log_evidence = logsumexp(log_weights, axis=-1) - np.log(log_weights.shape[-1])
            truth = self.truth[self.linked.recipe.lead]
            at_truth = self._log_likelihood_of_speeds(truth[..., None])[..., 0]
            posterior["log_density"] = prior["log_density"] + at_truth - log_evidence
        is_informed = np.ptp(log_weights, axis=-1) > 0
        return beliefs.either(is_informed, posterior, prior)


def _extended_to(targets: xr.DataArray, table: Table) -> Table:
    """The table, with empty readings at those of the targets' times that it lacks."""
    if "time" not in targets.dims:
        return table
    read_at = next(iter(table.values())).indexes["time"]
    times = read_at.union(targets.indexes["time"].unique()).sort_values()
    return {name: values.reindex(time=times) for name, values in table.items()}


def _predict_in_turn(question: _Question) -> dict[str, Belief]:
    """Each variable's belief, given those before it. A reading at a target stands as it is."""
    linked, at_targets = question.linked, question.at_targets
    links = linked.links
    if question.table is None:  # without neighbours, a speed has only its direction to go by
        links = links | linked.speeds
    next_seeds = iter(seeds(question.request.random_seed, SEEDS_PER_VARIABLE * len(at_targets)))
    predicted: dict[str, Belief] = {}
    for name in at_targets:
        belief: Belief = {}
        if name in linked.own:
            belief = question.of_angle(name, next(next_seeds))
        if name == linked.recipe.lead and question.speeds_inform_lead:
            belief = question.given_speeds(belief, next(next_seeds))
        if link := links.get(name):
            if link.leader.name in predicted:
                leader = predicted[link.leader.name]
            else:  # the lead follows a later angle, and only where that was read
                leader = beliefs.certain(at_targets[link.leader.name].data)
            by_link = question.of_follower(name, link, leader, next(next_seeds))
            belief = beliefs.sharper(by_link, belief) if belief else by_link
        readings = at_targets[name].to_numpy()
        predicted[name] = beliefs.either(~np.isnan(readings), beliefs.certain(readings), belief)
    return predicted


def _answer(question: _Question, draws: int) -> dict[str, Belief]:
    """The beliefs with so many draws, though more may be made for their intervals."""
    most = MOST_RESAMPLED_DRAWS if question.speeds_inform_lead else MOST_PILOT_DRAWS
    request = question.request._replace(draws=max(draws, pilot_draws(question.like.size, most)))
    predicted = _predict_in_turn(replace(question, request=request))
    return {
        name: belief | {"draws": belief["draws"][..., :draws]} for name, belief in predicted.items()
    }


def _answer_at_gaps(question: _Question, draws: int) -> dict[str, Belief]:
    """As `_answer` at a series' own times, predicting only at those that lack some reading."""
    at_targets, like = question.at_targets, question.like
    n_times = like.shape[-1]
    missing = [np.isnan(values.data).reshape(-1, n_times) for values in at_targets.values()]
    is_gap = np.any(missing, axis=(0, 1))
    is_gap[0] = True  # there must be something to predict
    at_gaps = replace(
        question,
        at_targets={name: values.isel(time=is_gap) for name, values in at_targets.items()},
        request=question.request._replace(at=like.indexes["time"][is_gap]),
    )
    gaps = (slice(None),) * (like.ndim - 1) + (is_gap,)  # time is the last axis before the draws
    filled = {}
    for name, belief in _answer(at_gaps, draws).items():
        readings = beliefs.certain(at_targets[name].to_numpy())
        readings["draws"] = np.repeat(readings["draws"], draws, axis=-1)
        filled[name] = {key: readings[key].copy() for key in belief}
        for key, values in belief.items():
            filled[name][key][gaps] = values
    return filled


def _has_times_or_sites(readings: Values) -> bool:
    if isinstance(readings, xr.DataArray | xr.Dataset):
        return "time" in readings.dims or "site" in readings.dims
    return isinstance(readings, pd.DataFrame) and isinstance(readings.index, pd.DatetimeIndex)


def _in_rows(linked: Linked, request: Request) -> tuple[Table, Request]:
    """The values that are given in independent rows, and the request that predicts those rows."""
    recipe, rows = linked.recipe, request.given
    if rows is None:
        rows = pd.DataFrame(np.nan, pd.DataFrame(request.data).index, list(recipe.table))
    columns = {name: as_array(values).ravel() for name, values in by_variable(recipe, rows).items()}
    count = len(columns[recipe.lead])
    labels = labels_or_positions(rows.index if isinstance(rows, pd.DataFrame) else None, count)
    table = recipe.checked(
        {name: xr.DataArray(values, {"row": labels}, "row") for name, values in columns.items()}
    )
    needed = linked.lead.spec.covariates.design.columns
    if request.data is None and needed:
        raise ValueError(f"Give data= with {', '.join(needed)} for these rows.")
    data = pd.DataFrame(index=range(count)) if request.data is None else pd.DataFrame(request.data)
    if len(data) != count:
        raise ValueError(f"data has {len(data)} rows, and given {count}. They go together.")
    return table, request._replace(given=None, data=data, new_rows=True)


def _blank_at(targets: Targets, layout: Layout) -> xr.DataArray:
    """An array of NaN with the labels of a prediction at these targets."""
    axes = {} if layout.single else {layout.replicate_axis: layout.axes[layout.replicate_axis]}
    axes |= targets.axes
    blank = np.full([len(labels) for labels in axes.values()], np.nan)
    return dataset({"median": (tuple(axes), blank)}, axes, targets.coords)["median"]


def _at_places(linked: Linked, request: Request) -> tuple[Table, Table]:
    """The readings to condition on, and those of them that stand at the targets."""
    recipe = linked.recipe
    table, spec = recipe.table, linked.lead.spec
    if request.given is not None:
        readings = by_variable(recipe, request.given)
        spec = spec.restated(readings[recipe.lead])
        table = recipe.checked(
            {name: spec.angles.labelled(as_array(values)) for name, values in readings.items()}
        )
    layout = spec.angles.layout
    targets = layout.targets(request.at, request.ahead)
    blank = _blank_at(targets, layout)
    if layout.sites is not None and not np.array_equal(targets.points[-1], layout.sites.points):
        return table, dict.fromkeys(table, blank)  # nothing was read at new sites
    times = {"time": targets.axes["time"]} if "time" in targets.axes else {}
    return table, {name: blank.copy(data=table[name].reindex(times).data) for name in table}


def _held_out(linked: Linked, truth: Values | None, like: xr.DataArray) -> dict[str, np.ndarray]:
    """The values to score, by variable and in the targets' shape."""
    if truth is None:
        return {}
    recipe = linked.recipe
    columns = {name: as_array(values) for name, values in by_variable(recipe, truth).items()}
    count = columns[recipe.lead].size
    if count != like.size:
        raise ValueError(f"There are {count} held-out readings for {like.size} predictions.")
    table = {name: like.copy(data=values.reshape(like.shape)) for name, values in columns.items()}
    return {name: values.data for name, values in recipe.checked(table).items()}


def predict(linked: Linked, request: Request, executor: Executor | None) -> xr.Dataset:
    """See `Fit.predict`."""
    spec = linked.lead.spec
    names_targets = request.at is not None or request.ahead is not None
    gives_rows = request.given is not None and not _has_times_or_sites(request.given)
    if (gives_rows and not names_targets) or ready.are_new_rows(spec, request):
        table = None
        at_targets, request = _in_rows(linked, request)
    else:
        table, at_targets = _at_places(linked, request)
    like = at_targets[linked.recipe.lead]
    truth = _held_out(linked, request.truth, like)
    draws = count_draws(request.draws, like.size * len(at_targets))
    question = _Question(
        linked, table, at_targets, truth, request._replace(given=None, truth=None), executor
    )

    is_plain_series = like.dims[-1] == "time" and not spec.covariates.design.columns
    if is_plain_series and not names_targets and not truth:
        predicted = _answer_at_gaps(question, draws)
    else:
        predicted = _answer(question, draws)
    for name, values in truth.items():
        predicted[name]["observed"] = values
    attributes = {"prob": request.prob, "units": spec.angles.units.name}
    if spec.arguments.get("lonlat"):
        attributes["lonlat"] = 1
    return gathered(linked, predicted, like).assign_attrs(attributes)
