"""Posterior sampling for any PyMC model with walls."""

import threading
import time
import warnings
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from arviz_base import from_dict
from arviz_stats.base import array_stats
from pymc.backends.arviz import coords_and_dims_for_inferencedata

from circopula.distributions.angles import TURN, unwrap_about_mean
from circopula.distributions.distribution import joint_of
from circopula.distributions.evaluate import Function
from circopula.models.findings import FitWarning, sampler_findings
from circopula.models.inference import jumps
from circopula.models.inference.chain import STATS, Plan, run_chain
from circopula.models.inference.compiled import interpreted
from circopula.models.inference.density import Data, Density, Objective, copula_variables
from circopula.models.inference.metric import Metric, laplace_root
from circopula.models.inference.screen import Screen, screen
from circopula.models.inference.search import Mode, Search
from circopula.models.inference.walls import Terrain
from circopula.models.limits import require_memory
from circopula.models.parallel import available_cores, blas_threads
from circopula.models.progress import track

MODE_JUMP_LIMIT = 15  # with more coordinates a fresh draw of them all is seldom accepted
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
    random_seed: Any = None
    progressbar: bool | None = None
    compile: bool = True

    def check(self) -> None:
        if min(self.draws, self.chains, self.tune + 1, self.cores or 1) < 1:
            raise ValueError("draws, chains and cores must be at least 1, and tune at least 0.")
        if not 0 < self.target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {self.target_accept}.")


def _screens(search: Search) -> list[list[Screen]]:
    """For each walled coordinate, a screen from the best mode and from each other vantage."""
    walled, looks = search.terrain.walls, search.effort.looks
    vantages = search.vantages()[: None if len(walled) == 1 else 1]
    return [
        [
            screen(search.objective.along(w.coordinate, x), w, x[w.coordinate], looks)
            for x in vantages
        ]
        for w in walled
    ]


def _plan(
    search: Search, modes: list[Mode], screens: list[list[Screen]], settings: Settings
) -> Plan:
    best, terrain, objective = modes[0], search.terrain, search.objective
    spikes = [mode.value for mode in search.found if mode.spike]
    if (
        any(walls.tied.any() for walls in terrain.walls)
        and max(spikes, default=-np.inf) > best.value
    ):
        raise ValueError(IMPROPER)
    density = objective.density
    bulky = density.join([np.full(shape, np.prod(shape) > 100) for shape in density.shapes])
    few = best.u.size <= MODE_JUMP_LIMIT
    rivals = [mode for mode in modes if mode.value > best.value - 12][: search.effort.refinements]
    rivals = rivals if few and search.free.all() else []
    roots = [laplace_root(search.in_chart(mode.chart), mode.u) for mode in rivals]
    return Plan(
        objective.compiled() if settings.compile else interpreted(objective, best.u.size),
        jumps.Circle.from_screens(screens),
        jumps.Summits.from_modes(rivals, roots, best.u.size),
        Metric.around(search.in_chart(best.chart), best.u, terrain.tangled, bulky),
        [mode for mode in modes if mode.value > best.value - 4],
        settings.draws,
        settings.tune,
        settings.target_accept,
        from_mode=bool(search.free.all() or terrain.walls or terrain.tangled.any()),
        block=int(np.clip(0.02 / search.effort.seconds, 1, 50)),
    )


def _run_chains(plan: Plan, settings: Settings, parallel: bool) -> tuple[np.ndarray, np.ndarray]:
    rngs, stop = (
        np.random.default_rng(settings.random_seed).spawn(settings.chains),
        threading.Event(),
    )
    cores = min(settings.cores or available_cores(), settings.chains) if parallel else 1
    total = settings.chains * (settings.tune + settings.draws)
    with track("Sampling", total, settings.progressbar) as bar, ThreadPoolExecutor(cores) as pool:
        try:
            results = list(pool.map(lambda rng: run_chain(plan, rng, bar, stop), rngs))
        finally:
            stop.set()
    return np.array([result[0] for result in results]), np.array([result[1] for result in results])


def _cells(density: Density, screens: list[list[Screen]], xs: np.ndarray) -> xr.Dataset:
    """The posterior mass of each cell that the chains visited, with its Monte Carlo error."""
    rows, left_out = [], 0.0
    for found, *_ in screens:
        walls, j = found.walls, found.walls.coordinate
        which, index = density.locate(j)
        name = density.variables[which].name + (f"[{index}]" if density.shapes[which] else "")
        cells, widths = walls.cell_of(xs[..., j]), walls.widths
        visited, counts = np.unique(cells, return_counts=True)
        for rank in np.argsort(-counts, kind="stable"):
            cell, mass = visited[rank], counts[rank] / cells.size
            error = np.sqrt(mass * (1 - mass) / cells.size)
            if 0.01 < mass < 1 and cells.shape[1] >= 8:
                error = float(array_stats.mcse((cells == cell) * 1.0, method="mean"))
            rows.append((name, walls.positions[cell], widths[cell], mass, error))
        left_out += found.masses()[~np.isin(walls.cell_of(found.positions), visited)].sum()
    names = ("parameter", "lower", "width", "mass", "mcse")
    columns = {name: ("cell", [row[k] for row in rows]) for k, name in enumerate(names)}
    return xr.Dataset(columns, attrs={"mass_left_out": min(float(left_out), 1.0)})


def draw_posterior(
    density: Density,
    data: Data,
    start: np.ndarray,
    settings: Settings,
    periods: Mapping[str, float],
    free: np.ndarray | None = None,
    turning: np.ndarray | None = None,
) -> xr.DataTree:
    """Find the modes, then sample. Variables with `periods` are unwrapped around their means."""
    settings.check()
    kept = settings.chains * settings.draws * 3 + settings.tune
    require_memory(8 * kept * start.size, "These draws", "Ask for fewer draws or chains.")
    began, objective = time.perf_counter(), Objective(density, "posterior", data)
    with blas_threads(1):
        with track("Finding the modes and compiling", None, settings.progressbar) as bar:
            search = Search(objective, Terrain(density, data), free, bar)
            modes = search.run(
                start, density.mask(density.is_angle) if turning is None else turning
            )
            screens = _screens(search)
            plan = _plan(search, modes, screens, settings)
        # Interpreted chains would only queue for Python's lock, unless each call is long.
        xs, stats = _run_chains(plan, settings, settings.compile or search.effort.seconds > 2e-3)

    for walls in search.terrain.walls if not search.terrain.bounded else []:
        tied = walls.positions[walls.tied]
        gaps = abs((xs[..., walls.coordinate, None][:, ::10] - tied + 1) % walls.period - 1)
        if tied.size and (gaps.min(axis=-1) < 1e-10).mean() > 0.01:
            raise ValueError(IMPROPER)

    values = density.expand(xs.reshape(-1, start.size), data)
    for name in values.keys() & periods.keys():
        values[name] = unwrap_about_mean(values[name], periods[name])
    posterior = {name: v.reshape(*xs.shape[:2], *v.shape[1:]) for name, v in values.items()}
    sample_stats: dict[str, Any] = dict(zip(STATS, np.moveaxis(stats, -1, 0), strict=True))
    for name, dtype in {"diverging": bool, "n_steps": int, "tree_depth": int}.items():
        sample_stats[name] = sample_stats[name].astype(dtype)
    idata = as_idata(density, data, {"posterior": posterior, "sample_stats": sample_stats})
    idata["posterior"].attrs.update(
        sampling_time=time.perf_counter() - began, tuning_steps=settings.tune
    )
    if screens:
        idata["cells"] = _cells(density, screens, xs)
    return idata


def as_idata(density: Density, data: Data, groups: dict[str, dict]) -> xr.DataTree:
    """ArviZ's tree of these groups and the observed data, with the model's coordinates."""
    model = density.model
    graphs = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    arrays = Function([], graphs).load(data).bind()()
    observed = {rv.name: array for rv, array in zip(model.observed_RVs, arrays, strict=True)}
    fixed = {
        v.name: v.get_value()
        for v in model.data_vars
        if hasattr(v, "get_value") and v not in graphs
    }
    constant = {"constant_data": fixed} if fixed else {}
    coords, dims = coords_and_dims_for_inferencedata(model)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Found chain dimension to be longer")
        return from_dict(groups | {"observed_data": observed} | constant, coords=coords, dims=dims)


def sample(model: pm.Model | None = None, **settings: Any) -> xr.DataTree:
    """Sample a hand-written PyMC model whose `CircularCopula` has a free mean or origin.

    Use it in place of `pm.sample`. It finds the walls, searches the cells between them, and
    alternates NUTS inside a cell with exact jumps to others. Draws of angles are shifted by whole
    turns to lie around their circular mean, so that ArviZ's summaries hold. The group `cells`
    has the mass of each cell.

    Args:
        settings: `draws=1000`, `tune=500`, `chains=4`, `cores`, `target_accept=0.9`,
            `random_seed`, `progressbar`, and `compile=True` (False starts at once, runs slower).
    """
    density = Density(pm.modelcontext(model))
    periods = {rv.name: TURN for rv in density.variables if density.is_angle(rv)}
    # With latent radii the joint mode may collapse, so the search moves the radii alone.
    radii = {getattr(joint_of(rv).copula, "radius", None) for rv in copula_variables(density.model)}
    latent = density.mask(radii.__contains__)
    idata = draw_posterior(
        density, {}, density.start, Settings(**settings), periods, latent if latent.any() else None
    )
    for finding in sampler_findings(idata, [rv.name for rv in density.variables]):
        warnings.warn(finding.text, FitWarning, stacklevel=2)
    return idata
