"""Posterior sampling for any PyMC model with walls."""

import time
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from arviz_base import from_dict
from pytensor.compile import SharedVariable

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.backend.pymc_internals import coords_and_dims_for_inferencedata
from circopula.distributions.numerics.angles import unwrap_about_mean, wrap
from circopula.models.findings import extra, warn
from circopula.models.inference import jumps
from circopula.models.inference.cell_masses import cell_masses
from circopula.models.inference.chain import STATS, Plan, run_chain
from circopula.models.inference.density import Data, Density, Objective
from circopula.models.inference.machine_code import density_pointer
from circopula.models.inference.metric import Metric, laplace_root
from circopula.models.inference.screen import Screen, screen
from circopula.models.inference.search import Mode, Search
from circopula.models.inference.threads import Chain, run_in_threads, stack_chains
from circopula.models.inference.walls import Terrain
from circopula.models.runtime.limits import require_memory
from circopula.models.runtime.parallel import Seed, available_cores, blas_threads, generator
from circopula.models.runtime.progress import track

# All of these are chosen, not measured. Seconds are the nominal ones of `effort`.
MODE_JUMP_LIMIT = 15  # coordinates; with more, a fresh draw of them all is seldom accepted
JUMP_MODE_DROP = 12  # in log-density below the best: a lower mode has too little mass to jump to
START_MODE_DROP = 4  # likewise; a chain that started lower might spend its warm-up there
COLLAPSE_DISTANCE = 3.0  # in an unconstrained hyperparameter: a scale e³ = 20 times smaller
LARGE_VARIABLE = 100  # elements; a variable with more is taken for latent values
LONGEST_BLOCK = 50  # iterations, for which Ctrl-C and the progress bar may have to wait
BLOCK_SECONDS = 0.02  # a dear model's block has as many iterations as evaluations fit in this
LEAST_THREADED_SECONDS = 2e-3  # shorter interpreted evaluations would only queue for Python's lock
ON_WALL, MOST_ON_WALL = 1e-10, 0.01  # radians, and a share of draws that no proper posterior has

IMPROPER = (
    "The posterior piles up on a wall, where tied angles make the likelihood unbounded. "
    "Give the step to which the angles were rounded as resolution=."
)


class Settings(NamedTuple):
    draws: int = 1000
    tune: int = 500
    chains: int = 4
    cores: int | None = None
    target_accept: float = 0.9
    random_seed: Seed = None
    progressbar: bool | None = None
    compile: bool = True
    max_treedepth: int = 10

    def check(self) -> None:
        counts = {"draws": self.draws, "tune": self.tune, "chains": self.chains}
        counts |= {"cores": self.cores or 1, "max_treedepth": self.max_treedepth}
        for name, count in counts.items():
            if not isinstance(count, int | np.integer):
                raise TypeError(f"{name} must be a whole number, not {count!r}.")
        if min(self.draws, self.chains, self.tune + 1, self.cores or 1) < 1:
            raise ValueError("draws, chains and cores must be at least 1, and tune at least 0.")
        if not 1 <= self.max_treedepth <= 30:
            raise ValueError(f"max_treedepth must be from 1 to 30, not {self.max_treedepth}.")
        if not 0 < self.target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {self.target_accept}.")


def _find_modes(
    search: Search, start: np.ndarray, turning: np.ndarray
) -> tuple[Search, list[Mode]]:
    """The modes, and the search that gave them.

    If a hierarchy collapses, its joint mode lies in the neck of a funnel, where there is no mass
    and no chain can move. A second search then holds the hyperparameters at `start`.
    """
    modes = search.run(start, turning)
    density = search.objective.density
    hyperparameters = density.hyperparameters() & ~density.mask(density.is_angle)
    if (abs(modes[0].x - start)[hyperparameters] <= COLLAPSE_DISTANCE).all():
        return search, modes
    free = search.free & ~hyperparameters
    second = Search(search.objective, search.terrain, free, search.progress)
    return second, second.run(start, turning)


def _screens(search: Search) -> list[list[Screen]]:
    """For each walled coordinate a screen from the best mode; for a lone one, from rivals too."""
    points = search.screening_points()
    if len(search.terrain.walls) > 1:
        points = points[:1]
    screens = []
    for walls in search.terrain.walls:
        j, budget = walls.coordinate, search.effort.screen_budget
        screens.append([screen(search.objective.along(j, x), walls, x[j], budget) for x in points])
    return screens


def _refuse_higher_spike(search: Search, best: Mode) -> None:
    """Raise if the search saw the density beside tied angles rise above its best maximum."""
    has_ties = any(walls.tied.any() for walls in search.terrain.walls)
    if has_ties and any(mode.spike and mode.value > best.value for mode in search.candidates):
        raise ValueError(IMPROPER)


def _refuse_draws_on_walls(terrain: Terrain, xs: np.ndarray) -> None:
    """Raise if the draws (chain, draw, coordinate) pile up beside tied angles."""
    if terrain.is_bounded:
        return
    for walls in terrain.walls:
        if walls.tied.any():
            thinned = xs[:, ::10, walls.coordinate, None]
            distances = abs(wrap(thinned - walls.positions[walls.tied], walls.period))
            if (distances.min(axis=-1) < ON_WALL).mean() > MOST_ON_WALL:
                raise ValueError(IMPROPER)


def _mode_mixture(search: Search, modes: list[Mode]) -> jumps.ModeMixture:
    """The proposal for jumps between modes; an empty one if there is no joint mode to jump to."""
    best = modes[0]
    if best.u.size > MODE_JUMP_LIMIT or not search.free.all():
        return jumps.ModeMixture.from_modes([], [])
    high = [mode for mode in modes if mode.value > best.value - JUMP_MODE_DROP]
    high = high[: search.effort.refinements]
    roots = [laplace_root(search.in_chart(mode.chart), mode.u) for mode in high]
    return jumps.ModeMixture.from_modes(high, roots)


def _plan(
    search: Search, modes: list[Mode], screens: list[list[Screen]], settings: Settings
) -> Plan:
    best, terrain, density = modes[0], search.terrain, search.objective.density
    mode_mixture = _mode_mixture(search, modes)
    in_large_variable = density.join(
        [np.full(shape, np.prod(shape) > LARGE_VARIABLE) for shape in density.shapes]
    )
    metric = Metric.around(search.in_chart(best.chart), best.u, terrain.oblique, in_large_variable)
    return Plan(
        pointer=density_pointer(search.objective, best, metric, settings.compile),
        cell_proposals=jumps.CellProposals.from_screens(screens),
        mode_mixture=mode_mixture,
        metric=metric,
        periods=np.where(best.chart.width == 0, density.periods, np.inf),
        starts=[mode for mode in modes if mode.value > best.value - START_MODE_DROP],
        draws=settings.draws,
        tune=settings.tune,
        target_accept=settings.target_accept,
        max_depth=int(settings.max_treedepth),
        from_mode=bool(search.free.all() or terrain.walls or terrain.oblique.any()),
        block=int(np.clip(BLOCK_SECONDS / search.effort.seconds, 1, LONGEST_BLOCK)),
    )


def run_chains(
    chains: Sequence[Chain], iterations: int, settings: Settings, parallel: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Draws and statistics by chain, in so many `iterations` in all. After Ctrl-C, those so far."""
    threads = min(settings.cores or available_cores(), settings.chains) if parallel else 1
    xs, stats = stack_chains(run_in_threads(chains, threads, iterations, settings.progressbar))
    if xs.shape[:2] != (settings.chains, settings.draws):
        warn(
            f"Sampling was interrupted: the result has {len(xs)} of the {settings.chains} chains, "
            f"with {xs.shape[1]} of the {settings.draws} draws."
        )
    return xs, stats


def _require_memory_for_draws(
    density: Density, data: Data, start: np.ndarray, settings: Settings
) -> None:
    reported = sum(value.size for value in density.expand(start[None], data).values())
    numbers = settings.chains * settings.draws * (start.size + 2 * reported)
    numbers += settings.tune * start.size
    require_memory(8 * numbers, "These draws", "Ask for fewer draws or chains.")


def _sample_stats(stats: np.ndarray, max_treedepth: int) -> dict[str, np.ndarray]:
    """The array (chain, draw, `STATS`) as ArviZ's variables."""
    named = dict(zip(STATS, np.moveaxis(stats, -1, 0), strict=True))
    for name, dtype in {"diverging": bool, "n_steps": int, "tree_depth": int}.items():
        named[name] = named[name].astype(dtype)
    named["reached_max_treedepth"] = named["tree_depth"] >= max_treedepth
    return named


def draw_posterior(
    density: Density,
    data: Data,
    start: np.ndarray,
    settings: Settings,
    periods: Mapping[str, float],
    free: np.ndarray | None = None,
    turning: np.ndarray | None = None,
    chain_starts: Sequence[np.ndarray | None] | None = None,
) -> xr.DataTree:
    """Find the modes, then sample. Variables with `periods` are unwrapped around their means.

    The search begins at `start`, and each chain near a mode unless `chain_starts` has its point.
    `free` and `turning` are the masks of `Search`: by default all coordinates, and all angles.
    """
    settings.check()
    rngs = generator(settings.random_seed).spawn(settings.chains)
    _require_memory_for_draws(density, data, start, settings)
    if turning is None:
        turning = density.mask(density.is_angle)
    began = time.perf_counter()
    with blas_threads(1):
        with track("Finding the modes and compiling", None, settings.progressbar) as bar:
            terrain = Terrain(density, data)
            search = Search(Objective(density, "posterior", data), terrain, free, bar)
            search, modes = _find_modes(search, start, turning)
            screens = _screens(search)
            _refuse_higher_spike(search, modes[0])
            plan = _plan(search, modes, screens, settings)
        chains = []
        for x, rng in zip(chain_starts or [None] * settings.chains, rngs, strict=True):
            chain_start = None if x is None else (terrain.chart(x), x)
            chains.append(partial(run_chain, plan, chain_start, rng))
        iterations = settings.chains * (settings.tune + settings.draws)
        parallel = not plan.pointer.in_python or search.effort.seconds > LEAST_THREADED_SECONDS
        xs, stats = run_chains(chains, iterations, settings, parallel)
    _refuse_draws_on_walls(terrain, xs)

    idata = posterior_tree(density, data, xs, _sample_stats(stats, settings.max_treedepth), periods)
    idata["posterior"].attrs.update(
        sampling_time=time.perf_counter() - began, tuning_steps=settings.tune
    )
    if screens:
        with extra("The mass of each cell"):
            from_best_mode = [of_coordinate[0] for of_coordinate in screens]
            idata["cells"] = cell_masses(density, from_best_mode, xs)
    return idata


def posterior_tree(
    density: Density, data: Data, xs: np.ndarray, stats: dict, periods: Mapping[str, float]
) -> xr.DataTree:
    """ArviZ's tree for xs (chain, draw, coordinate). Variables with `periods` are unwrapped."""
    chains, draws, size = xs.shape
    posterior = {}
    for name, values in density.expand(xs.reshape(-1, size), data).items():
        if name in periods:
            values = unwrap_about_mean(values, periods[name])
        posterior[name] = values.reshape(chains, draws, *values.shape[1:])
    return as_idata(density, data, {"posterior": posterior, "sample_stats": stats})


def as_idata(density: Density, data: Data, groups: dict[str, dict]) -> xr.DataTree:
    """ArviZ's tree of these groups and the observed data, with the model's coordinates."""
    model = density.model
    observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    names = [rv.name for rv in model.observed_RVs]
    arrays = Function([], observed).load(data).bind()()
    groups = groups | {"observed_data": dict(zip(names, arrays, strict=True))}
    constant_data = {
        variable.name: variable.get_value()
        for variable in model.data_vars
        if isinstance(variable, SharedVariable) and variable not in observed
    }
    if constant_data:
        groups["constant_data"] = constant_data
    coords, dims = coords_and_dims_for_inferencedata(model)
    for name, labels in coords.items():  # or ArviZ converts dates one by one, for every variable
        if len(labels) and isinstance(labels[0], pd.Timestamp):
            coords[name] = pd.DatetimeIndex(labels)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Found chain dimension to be longer")
        return from_dict(groups, coords=coords, dims=dims)
