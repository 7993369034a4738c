"""Prediction over draws of the parameters, tile by tile in bounded memory."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from circopula.distributions.copulas.base import Target
from circopula.distributions.copulas.radii import radius_sampler
from circopula.distributions.evaluate import Function
from circopula.distributions.joint import Joint
from circopula.distributions.kernels import Kernel, Separable, Stationary
from circopula.distributions.kernels.autoregressive import Markov
from circopula.distributions.kernels.base import UnknownTargetError
from circopula.distributions.observed import as_array
from circopula.distributions.ops import Tensor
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
type Draws = list[list[np.ndarray]]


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


class Graphs(NamedTuple):
    """Observed angles and targets, as functions of the parameters."""

    joint: Joint
    observed: Tensor
    new: Target
    there: Joint
    """With the targets' own marginal."""
    parameters: Sequence[Tensor]
    data: Arrays


class Source(Protocol):
    """A model with the points to predict at."""

    @property
    def kernel(self) -> Kernel: ...

    def narrowed(self, columns: slice, flat: np.ndarray) -> "Source":
        """Only these points of the last axis, which have these flat positions among all."""

    def graphs(self) -> Graphs: ...


class Member(NamedTuple):
    """One model's share of a prediction."""

    weight: float
    source: Source
    values: Draws


class Layout(NamedTuple):
    """How a prediction is shown."""

    replicates: dict[str, pd.Index]
    """The leading axes; none for one bare series or field."""
    targets: Targets
    angles: np.ndarray
    """The observed ones, (..., point), in radians."""
    known: np.ndarray
    """Where there is anything to predict from."""
    periods: np.ndarray
    from_radians: Callable[[np.ndarray, bool], np.ndarray]
    attributes: dict[str, Any]


class _Ready(NamedTuple):
    """A ready model as a `Source`. It holds no graph, so it can be sent to other processes."""

    model: CopulaModel
    points: list[np.ndarray]
    covariates: Arrays

    @property
    def kernel(self) -> Kernel:
        return self.model.graph.joint.kernel

    def narrowed(self, columns: slice, flat: np.ndarray) -> "_Ready":
        covariates = {k: v if v.shape[1] == 1 else v[:, flat] for k, v in self.covariates.items()}
        return _Ready(self.model, [*self.points[:-1], self.points[-1][columns]], covariates)

    def graphs(self) -> Graphs:
        graph, joint = self.model.graph, self.model.graph.joint
        new = joint.kernel.locate(tuple(self.points) if len(self.points) > 1 else self.points[0])
        there = joint.replace(marginal=graph.margins.build(self.covariates))
        return Graphs(joint, graph.observed, new, there, graph.model.free_RVs, self.model.data)


def spaced_draws(tree: xr.DataTree, names: Sequence[str], count: int | None) -> Draws:
    """Up to `count` evenly spaced draws of these variables from the tree's posterior."""
    posterior = tree["posterior"]
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    arrays = [posterior[name].to_numpy() for name in names]
    flat = [array.reshape(total, *array.shape[2:]) for array in arrays]
    chosen = np.linspace(0, total, min(count or total, total), endpoint=False).astype(int)
    return [[array[i] for array in flat] for i in chosen]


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


def _with_new_radii(model: CopulaModel, values: list[list[np.ndarray]]) -> list[list[np.ndarray]]:
    """The fit's radii belong to its own angles, so draw those of the given ones."""
    free, rng = model.graph.model.free_RVs, np.random.default_rng(0)
    at, draw = (
        [rv.name for rv in free].index("radius"),
        radius_sampler(model.graph.joint, model.angles, free),
    )
    return [[*each[:at], draw(each, rng), *each[at + 1 :]] for each in values]


def _member(weight: float, fit: "Fit", request: Request) -> tuple[Member, Layout]:
    model, values = fit.model, fit.draws(max(int(PARAMETER_DRAWS * weight), 50))
    if request.given is not None:
        model = model.with_angles(request.given)
        if model.copula == "projected":
            values = _with_new_radii(model, fit.draws(RADIUS_DRAWS))
    targets = model.targets(request.at, request.ahead)
    covariates, known = _covariates(model, targets, request.data)
    attributes: dict[str, Any] = {"units": model.units.name}
    attributes |= {k: v for k, v in fit.metadata.items() if k in ("convention", "direction")}
    attributes |= {"lonlat": 1} if model.arguments.get("lonlat") else {}
    layout = Layout(
        {} if model.single else {model.replicate_axis: model.axes[model.replicate_axis]},
        targets,
        model.angles[:, model.places],
        known,
        model.periods,
        model.from_radians,
        attributes,
    )
    return Member(weight, _Ready(model, targets.points, covariates), values), layout


def predict(stack: Stack, request: Request, executor: Executor | None) -> xr.Dataset:
    """See `Fit.predict`."""
    members, (layout, *_) = zip(*(_member(*entry, request) for entry in stack), strict=True)
    if request.truth is not None:
        truth, rows = as_array(request.truth), len(layout.angles)
        total = rows * int(np.prod([len(labels) for labels in layout.targets.axes.values()]))
        if truth.size != total:
            raise ValueError(f"There are {truth.size} held-out angles for {total} predictions.")
        request = request._replace(truth=stack[0][1].model.to_radians(truth.reshape(rows, -1)))
    return predict_tiles(members, layout, request, executor)


def _predict_tile(
    members: list[Member], prob: float, draws: int, seed: int, truth: np.ndarray | None
) -> Arrays:
    parts = []
    for weight, source, values in members:
        joint, observed, new, there, parameters, data = source.graphs()
        found = parts_of(joint, observed, new, there, parameters, values, data)
        parts += [part._replace(weight=part.weight * weight) for part in found]
    conditional = Conditional(parts, there.marginal.periods(), stacked=len(members) > 1)
    results = conditional.arc(prob) | {"draws": conditional.draw(draws, seed)}
    return results if truth is None else results | {"log_density": conditional.logpdf(truth)}


def _neighbours(kernel: Kernel) -> int | None:
    return kernel.neighbours if isinstance(kernel, Stationary) else None


def _joint_draws(
    members: Sequence[Member], longest: int, draws: int, random_seed: int
) -> np.ndarray:
    rng, fields = np.random.default_rng(random_seed), []
    for member, share in zip(members, share_out(draws, [m.weight for m in members]), strict=True):
        joint, observed, new, there, parameters, data = member.source.graphs()
        if not isinstance(joint.kernel, Markov) and not _neighbours(joint.kernel):
            require_memory(
                100.0 * longest**2,
                "Joint draws at so many points",
                "Take fewer, or use neighbours=20.",
            )
        seed, count = pt.lscalars(2)
        scores = joint.simulate(observed, new, seed, count)
        angles = there.marginal.from_scores(scores, there.origin)
        simulate = Function([seed, count], [angles], parameters).load(data)
        for values, n in zip(
            member.values, share_out(share, [1] * len(member.values)), strict=True
        ):
            if n:
                fields.append(simulate.bind(*values)(rng.integers(2**62), n)[0])
    return rng.permutation(np.concatenate(fields))


def _tile_width(members: Sequence[Member], others: int, draws: int) -> int:
    """How many points of the last axis a tile takes; each stands for `others` targets."""
    kernel = members[0].source.kernel
    kernel = kernel.space if isinstance(kernel, Separable) else kernel
    count = _neighbours(kernel)
    linked = 1 if isinstance(kernel, Markov) else count**2 if count else len(kernel.own_points())
    mixture = sum(len(member.values) for member in members)
    return max(TILE // max(linked, others * max(mixture, draws, 100)), 1)


def predict_tiles(
    members: Sequence[Member], layout: Layout, request: Request, executor: Executor | None
) -> xr.Dataset:
    """The members' mixture at the layout's targets. `request.truth` is in radians."""
    sizes = [len(labels) for labels in layout.targets.axes.values()]
    if not (points := int(np.prod(sizes))):
        raise ValueError("There are no points to predict at.")
    total, draws = int(np.prod(layout.angles.shape[:-1])) * points, request.draws
    draws = int(np.clip(DEFAULT_VALUES // total, 1, DEFAULT_DRAWS)) if draws is None else draws
    require_memory(
        24.0 * total * (draws + 6), f"{draws:,} draws at {total:,} points", "Lower draws=."
    )
    alone, truth = 0 if request.joint else draws, request.truth
    # With a marginal for each column, the columns stay together.
    width = sizes[-1] if layout.periods.ndim else _tile_width(members, total // sizes[-1], alone)
    *tile_seeds, joint_seed = seeds(request.random_seed, -(-sizes[-1] // width) + 1)
    tasks, places, grid = [], [], np.arange(points).reshape(sizes)
    for first, seed in zip(range(0, sizes[-1], width), tile_seeds, strict=True):
        columns = slice(first, first + width)
        flat = grid[..., columns].ravel()
        cut = [m._replace(source=m.source.narrowed(columns, flat)) for m in members]
        tasks.append((cut, request.prob, alone, seed, truth if truth is None else truth[:, flat]))
        places.append(flat)
    tiles, results = run_tasks(_predict_tile, tasks, executor, "Predicting"), {}
    for name in list(tiles[0]):
        results[name] = np.empty((*tiles[0][name].shape[:-1], points))
        for tile, flat in zip(tiles, places, strict=True):
            results[name][..., flat] = tile.pop(name)
    if request.joint and draws:
        results["draws"] = _joint_draws(members, max(sizes), draws, joint_seed)
    if truth is not None:
        results["observed"] = truth
    return _labelled(layout, results).assign_attrs({"prob": request.prob} | layout.attributes)


def _labelled(layout: Layout, results: Arrays) -> xr.Dataset:
    targets, own, known = layout.targets, layout.angles, layout.known
    axes = layout.replicates | targets.axes
    shape, variables = tuple(map(len, axes.values())), {}
    for name in list(results):
        values = results.pop(name)
        if targets.own and name != "observed":  # a nugget or rounding would blur what was seen
            seen = {"arc_length": 0.0, "log_density": np.nan}.get(name, own)
            values = np.where(np.isnan(own), values, seen)
        if not known.all():
            values = np.where(known, values, np.nan)
        if name != "log_density":
            values = layout.from_radians(values, name == "arc_length")
        if name == "draws":
            variables[name] = (
                (*axes, "draw"),
                np.moveaxis(values.reshape(len(values), *shape), 0, -1),
            )
        else:
            variables[name] = tuple(axes), values.reshape(shape)
    taken = variables.keys() | axes.keys() | {"draw"}
    coords = {f"{k}_coordinate" if k in taken else k: v for k, v in targets.coords.items()}
    return xr.Dataset(variables, axes | coords)
