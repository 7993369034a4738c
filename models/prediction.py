"""Prediction from a fit or a stack of fits, tile by tile in bounded memory."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from circopula.distributions.copulas.radii import radius_sampler
from circopula.distributions.evaluate import Function
from circopula.distributions.joint import Joint
from circopula.distributions.kernels.autoregressive import Markov
from circopula.distributions.kernels.base import UnknownTargetError
from circopula.distributions.observed import as_array
from circopula.distributions.predictive import Conditional, parts_of, share_out
from circopula.models.base import CopulaModel, Targets
from circopula.models.design import Arrays, row_index
from circopula.models.limits import require_memory
from circopula.models.parallel import run_tasks, seeds

if TYPE_CHECKING:
    from circopula.models.fit import Fit

PARAMETER_DRAWS = 500  # posterior draws in a predictive mixture
RADIUS_DRAWS = 200  # the same, where each needs new latent radii
TILE = 4_000_000  # elements of the largest array that a tile needs
DEFAULT_DRAWS, DEFAULT_VALUES = 1000, 10_000_000

type Stack = Sequence[tuple[float, "Fit"]]


class Request(NamedTuple):
    at: Any = None
    ahead: int | None = None
    data: pd.DataFrame | None = None
    given: Any = None
    prob: float = 0.95
    draws: int | None = None
    joint: bool = False
    random_seed: int | None = 0
    truth: Any = None


class Member(NamedTuple):
    """One fit's share of a prediction."""

    weight: float
    model: CopulaModel
    values: list[list[np.ndarray]]
    points: list[np.ndarray]
    covariates: Arrays

    def tile(self, columns: slice) -> tuple["Member", np.ndarray]:
        """Only these points of the last axis, and their flat positions among all."""
        sizes = [len(points) for points in self.points]
        flat = np.arange(np.prod(sizes)).reshape(sizes)[..., columns].ravel()
        covariates = {k: v if v.shape[1] == 1 else v[:, flat] for k, v in self.covariates.items()}
        points = [*self.points[:-1], self.points[-1][columns]]
        return self._replace(points=points, covariates=covariates), flat

    def graphs(self) -> tuple[Joint, Any, Joint]:
        """The joint distribution, the targets in its kernel's terms, and the targets' own."""
        graph, joint = self.model.graph, self.model.graph.joint
        new = joint.kernel.locate(tuple(self.points) if len(self.points) > 1 else self.points[0])
        return joint, new, joint.replace(marginal=graph.margins.build(self.covariates))


def _covariates(model: CopulaModel, targets: Targets, data: Any) -> tuple[Arrays, np.ndarray]:
    """The design at the targets, and where it is known."""
    if not model.design.columns or (targets.own and data is None):
        return model.covariates()
    sizes = {model.replicate_axis: len(model.table)} | {k: len(v) for k, v in targets.axes.items()}
    if data is not None:
        frame = pd.DataFrame(data)
        return model.design.arrays(frame, row_index(len(frame), sizes))
    arrays, known = model.covariates()
    steady = {}
    for name, values in arrays.items():  # what is constant within each replicate carries over
        usable = np.broadcast_to(known, values.shape[:2])
        steady[name] = values[np.arange(len(values)), usable.argmax(axis=1)][:, None]
        if (values != steady[name])[usable].any():
            raise UnknownTargetError(
                f"Give data= with {', '.join(model.design.columns)} at the new points."
            )
    return steady, known.any(axis=1, keepdims=True)


def _predict_tile(
    members: list[Member], prob: float, draws: int, seed: int, truth: np.ndarray | None
) -> Arrays:
    parts = []
    for member in members:
        (joint, new, there), graph = member.graphs(), member.model.graph
        found = parts_of(
            joint,
            graph.observed,
            new,
            there,
            graph.model.free_RVs,
            member.values,
            member.model.data,
        )
        parts += [part._replace(weight=part.weight * member.weight) for part in found]
    conditional = Conditional(parts, members[0].model.periods, stacked=len(members) > 1)
    results = conditional.arc(prob) | {"draws": conditional.draw(draws, seed)}
    return results if truth is None else results | {"log_density": conditional.logpdf(truth)}


def _joint_draws(members: list[Member], draws: int, random_seed: int) -> np.ndarray:
    rng, fields = np.random.default_rng(random_seed), []
    for member, share in zip(members, share_out(draws, [m.weight for m in members]), strict=True):
        (joint, new, there), graph, (seed, count) = (
            member.graphs(),
            member.model.graph,
            pt.lscalars(2),
        )
        if not isinstance(joint.kernel, Markov) and not getattr(joint.kernel, "neighbours", None):
            need = 100.0 * max(len(points) for points in member.points) ** 2
            require_memory(
                need, "Joint draws at so many points", "Take fewer, or use neighbours=20."
            )
        angles = there.marginal.from_scores(
            joint.simulate(graph.observed, new, seed, count), there.origin
        )
        simulate = Function([seed, count], [angles], graph.model.free_RVs).load(member.model.data)
        for values, n in zip(
            member.values, share_out(share, [1] * len(member.values)), strict=True
        ):
            if n:
                fields.append(simulate.bind(*values)(rng.integers(2**62), n)[0])
    return rng.permutation(np.concatenate(fields))


def _tile_width(members: list[Member], others: int, draws: int) -> int:
    """How many points of the last axis a tile takes; each stands for `others` targets."""
    model = members[0].model
    if model.periods.ndim:
        return len(model.periods)
    kernel = model.graph.joint.kernel
    kernel, count = getattr(kernel, "space", kernel), getattr(kernel, "neighbours", None)
    linked = 1 if isinstance(kernel, Markov) else count**2 if count else model.table.shape[-1]
    mixture = sum(len(member.values) for member in members)
    return max(TILE // max(linked, others * max(mixture, draws, 100)), 1)


def _with_new_radii(model: CopulaModel, values: list[list[np.ndarray]]) -> list[list[np.ndarray]]:
    """The fit's radii belong to its own angles, so draw those of the given ones."""
    free, rng = model.graph.model.free_RVs, np.random.default_rng(0)
    at, draw = (
        [rv.name for rv in free].index("radius"),
        radius_sampler(model.graph.joint, model.angles, free),
    )
    return [[*each[:at], draw(each, rng), *each[at + 1 :]] for each in values]


def _member(weight: float, fit: "Fit", request: Request) -> tuple[Member, Targets, np.ndarray]:
    model, values = fit.model, fit.draws(max(int(PARAMETER_DRAWS * weight), 50))
    if request.given is not None:
        model = model.with_angles(request.given)
        if model.copula == "projected":
            values = _with_new_radii(model, fit.draws(RADIUS_DRAWS))
    targets = model.targets(request.at, request.ahead)
    covariates, known = _covariates(model, targets, request.data)
    return Member(weight, model, values, targets.points, covariates), targets, known


def predict(stack: Stack, request: Request, executor: Executor | None) -> xr.Dataset:
    """See `Fit.predict`."""
    members, (targets, *_), (known, *_) = zip(*(_member(*e, request) for e in stack), strict=True)
    model, sizes = members[0].model, [len(labels) for labels in targets.axes.values()]
    shape = (len(model.table), int(np.prod(sizes)))
    if not shape[1]:
        raise ValueError("There are no points to predict at.")
    total, draws = shape[0] * shape[1], request.draws
    draws = int(np.clip(DEFAULT_VALUES // total, 1, DEFAULT_DRAWS)) if draws is None else draws
    require_memory(
        24.0 * total * (draws + 6), f"{draws:,} draws at {total:,} points", "Lower draws=."
    )
    truth = None
    if request.truth is not None:
        if (truth := as_array(request.truth)).size != total:
            raise ValueError(f"There are {truth.size} held-out angles for {total} predictions.")
        truth = model.to_radians(truth.reshape(shape))

    alone = 0 if request.joint else draws
    width = _tile_width(list(members), total // sizes[-1], alone)
    *tile_seeds, joint_seed = seeds(request.random_seed, -(-sizes[-1] // width) + 1)
    tasks, places = [], []
    for first, seed in zip(range(0, sizes[-1], width), tile_seeds, strict=True):
        cut, (flat, *_) = zip(*(m.tile(slice(first, first + width)) for m in members), strict=True)
        tasks.append(
            (list(cut), request.prob, alone, seed, truth if truth is None else truth[:, flat])
        )
        places.append(flat)
    tiles, results = run_tasks(_predict_tile, tasks, executor, "Predicting"), {}
    for name in list(tiles[0]):
        results[name] = np.empty((*tiles[0][name].shape[:-1], shape[1]))
        for tile, flat in zip(tiles, places, strict=True):
            results[name][..., flat] = tile.pop(name)
    if request.joint and draws:
        results["draws"] = _joint_draws(list(members), draws, joint_seed)
    if truth is not None:
        results["observed"] = truth
    attributes = {"prob": request.prob, "units": model.units.name}
    attributes |= {
        k: v for k, v in stack[0][1].metadata.items() if k in ("convention", "direction")
    }
    attributes |= {"lonlat": 1} if model.arguments.get("lonlat") else {}
    return _labelled(model, targets, results, known).assign_attrs(attributes)


def _labelled(
    model: CopulaModel, targets: Targets, results: Arrays, known: np.ndarray
) -> xr.Dataset:
    axes = {model.replicate_axis: model.axes[model.replicate_axis]} | targets.axes
    shape, own = tuple(map(len, axes.values())), model.angles[:, model.places]
    variables = {}
    for name in list(results):
        values = results.pop(name)
        if targets.own and name != "observed":  # a nugget or rounding would blur what was seen
            seen = {"arc_length": 0.0, "log_density": np.nan}.get(name, own)
            values = np.where(np.isnan(own), values, seen)
        if not known.all():
            values = np.where(known, values, np.nan)
        if name != "log_density":
            values = model.from_radians(values, length=name == "arc_length")
        if name == "draws":
            variables[name] = (
                (*axes, "draw"),
                np.moveaxis(values.reshape(len(values), *shape), 0, -1),
            )
        else:
            variables[name] = tuple(axes), values.reshape(shape)
    taken = variables.keys() | axes.keys() | {"draw"}
    coords = {f"{k}_coordinate" if k in taken else k: v for k, v in targets.coords.items()}
    dataset = xr.Dataset(variables, axes | coords)
    return dataset.isel({model.replicate_axis: 0}, drop=True) if model.single else dataset
