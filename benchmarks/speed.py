"""Each speed target beside its baseline, in one run: `make bench`. Name rows to run only those.

BLAS has one thread throughout. Chains, and the Vecchia row on both sides, have two.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="2", NUMBA_NUM_THREADS="2")

import platform
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import plain
import pymc as pm
from memory import with_peak_memory
from scipy import stats
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

import circopula as cc
from circopula.case_studies import data
from circopula.models.estimation.starts import named_by_caller

type Row = tuple[str, str, str, str, str]  # work, ours, baseline, ratio, target

NAMES = ["mu", "log_kappa", "log_decay"]


def seconds(work: Callable, repeats: int = 7) -> float:
    """The fastest of several timings, after a first call that warms up."""
    work()
    timer = timeit.Timer(work)
    number = max(int(0.1 / timer.timeit(1)), 1)
    return min(timer.repeat(repeats, number)) / number


def show(time: float) -> str:
    if time < 1e-3:
        return f"{time * 1e6:.3g} µs"
    if time < 1:
        return f"{time * 1e3:.3g} ms"
    return f"{time:.3g} s"


def through_pymc(model: pm.Model, point: list[float]) -> Callable:
    """The density and gradient as PyMC compiles them for its own samplers."""
    function = model.logp_dlogp_function(ravel_inputs=True)._pytensor_function
    function.trust_input, x = True, np.array(point)
    assert np.isfinite(function(x)[0])
    return lambda: function(x)


def as_sampled(model: Any, point: list[float]) -> Callable:
    """The density and gradient as `sample` calls them."""
    pointer = model.specification.objective("posterior").compiled()
    x, gradient = np.array(point), np.empty(len(point))
    assert np.isfinite(pointer(x, gradient))
    return lambda: pointer(x, gradient)


def draw(marginal: Any, kernel: Any) -> np.ndarray:
    return pm.draw(cc.CircularCopula.dist(marginal, kernel), random_seed=1, mode="FAST_COMPILE")


def series(size: int) -> Any:
    return cc.TimeSeriesModel(draw(cc.VonMises(1, 1.66), cc.AR1(0.7, size)))


def sites_and_angles(size: int) -> tuple[np.ndarray, np.ndarray]:
    sites = np.random.default_rng(0).random((size, 2))
    return sites, draw(cc.VonMises(1, 3), cc.Exponential(sites, 20.0))


@cache
def field(size: int) -> Any:
    sites, angles = sites_and_angles(size)
    return cc.SpatialModel(angles, sites, neighbours=15)


def as_optimised(model: Any) -> Callable:
    """The likelihood and gradient as `fit_mle` calls them, on all the threads."""
    objective = model.specification.objective("likelihood")
    return lambda: objective(np.array([1.0, 1.1, 3.0]))


def sandhoppers() -> Iterator[Row]:
    angles = data.sandhoppers().angles
    model = cc.TimeSeriesModel(angles)
    baseline = seconds(through_pymc(plain.series(angles, (3.51, 3.97)), [-2.0, 2.0, 0.4]))
    ours = seconds(through_pymc(model.pymc_model, [3.55 * 32, 0.4, 2.0]))
    yield (
        "Sandhopper logp and gradient",
        show(ours),
        f"plain graph {show(baseline)}",
        f"{baseline / ours:.1f} × faster",
        "≥ 8",
    )
    search = seconds(model.fit_mle, 3)
    yield (
        "Search of all 182 cells, warm",
        show(search),
        f"plain graph {show(baseline)}",
        f"{search / baseline:,.0f} evaluations",
        "≤ 2,500",
    )


def long_series() -> Iterator[Row]:
    model = series(10**6)
    ours = seconds(as_sampled(model, [1.0, 0.5, 1.7]))
    baseline = seconds(lambda: stats.vonmises.cdf(model.angles, 1.66), 3)
    yield (
        "AR(1) logp and gradient, 10⁶ angles",
        show(ours),
        f"`vonmises.cdf` {show(baseline)}",
        f"{ours / baseline:.2f}",
        "≤ 1",
    )


def _adriatic() -> tuple[Any, np.ndarray, np.ndarray]:
    angles, sites, *_ = data.currents()
    sites = (sites - sites.mean(axis=0)) / sites.std(axis=0, ddof=1)
    return cc.SpatialModel(angles, sites, priors={"log_decay": pm.Normal.dist(0, 2)}), angles, sites


def adriatic() -> Iterator[Row]:
    model, _, sites = _adriatic()
    matrix = np.asfortranarray(np.exp(-0.56 * cdist(sites, sites)))
    baseline = seconds(lambda: lapack.dpotri(lapack.dpotrf(matrix, 1, 0)[0], 1, overwrite_c=1))
    ours = seconds(as_sampled(model, [0.4, 1.3, -0.6]))
    yield (
        "Adriatic logp and gradient",
        show(ours),
        f"`potrf` + `potri` {show(baseline)}",
        f"{ours / baseline:.2f}",
        "≤ 1.3",
    )


def adriatic_nuts() -> Iterator[Row]:
    """Compilation is left out on both sides; our time includes the search of the cells."""
    model, angles, sites = _adriatic()
    compiled = nutpie.compile_pymc_model(
        plain.field(angles, sites, (4.751276 - 2 * np.pi, 0.452638))
    )
    model.sample(2, tune=2, chains=1)

    def rate(sample: Callable) -> float:
        began = time.perf_counter()
        tree = sample()
        taken = time.perf_counter() - began
        return min(float(az.ess(tree, var_names=NAMES)[name]) for name in NAMES) / taken

    ours = rate(lambda: model.sample(cores=2, random_seed=1).tree)
    baseline = rate(lambda: nutpie.sample(compiled, chains=4, cores=2, seed=1, progress_bar=False))
    yield (
        "Adriatic NUTS, least bulk ESS a second",
        f"{ours:.0f}",
        f"plain graph, nutpie {baseline:.0f}",
        f"{ours / baseline:.1f} ×",
        "≥ 3",
    )


def vecchia() -> Iterator[Row]:
    import gpboost

    model = field(10**5)
    options = {"gp_approx": "vecchia", "num_neighbors": 15, "num_parallel_threads": 2}
    rival = gpboost.GPModel(
        gp_coords=model.specification.angles.layout.sites.points,
        cov_function="exponential",
        **options,
    )
    baseline = seconds(
        lambda: rival.neg_log_likelihood(np.array([0.01, 1, 0.05]), model.angles[0]), 3
    )
    ours = seconds(as_optimised(model), 3)
    yield (
        "Vecchia logp and gradient, 10⁵ sites",
        show(ours),
        f"GPBoost, no gradient {show(baseline)}",
        f"{ours / baseline:.2f}",
        "≤ 1",
    )


def _peak(work: Callable) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _tenfold(name: str, small: Callable, large: Callable, repeats: int = 7) -> Row:
    times = [seconds(work, repeats) for work in (small, large)]
    sizes = [_peak(work) for work in (small, large)]
    cells = [f"{show(t)}, {size / 1e6:.0f} MB" for t, size in zip(times, sizes, strict=True)]
    ratios = f"{times[1] / times[0]:.1f} ×, {sizes[1] / sizes[0]:.1f} ×"
    return f"Ten times the data: {name}", cells[1], cells[0], ratios, "≤ 12"


def scaling() -> Iterator[Row]:
    in_time = [as_sampled(series(n), [1.0, 0.5, 1.7]) for n in (10**5, 10**6)]
    yield _tenfold("AR(1), 10⁵ to 10⁶", *in_time)
    yield _tenfold("Vecchia, 10⁴ to 10⁵", *(as_optimised(field(n)) for n in (10**4, 10**5)))


def _projected_series(size: int, rho: float = 0.9, **options: Any) -> Any:
    truth = cc.CircularCopula.dist(cc.VonMises(1, 1.66), cc.AR1(rho, size), copula="projected")
    angles = pm.draw(truth, random_seed=1, mode="FAST_COMPILE")
    return cc.TimeSeriesModel(angles, copula="projected", **options)


def _at(model: Any, **values: float) -> Callable:
    spec = model.specification
    objective, x = spec.objective("likelihood"), named_by_caller(spec, values)
    assert np.isfinite(objective(x)[0])
    return lambda: objective(x)


def projected() -> Iterator[Row]:
    marginal = {"mu": 1.0, "kappa": 1.66}
    models = [_projected_series(size, nugget=True) for size in (10**5, 10**6)]
    in_time = [_at(model, **marginal, rho=0.9, nugget=0.01) for model in models]
    ours = seconds(in_time[1], 2)
    baseline = seconds(lambda: stats.vonmises.cdf(models[1].angles, 1.66), 3)
    work = "Projected AR(1) with a nugget: logp and gradient, 10⁶ angles"
    yield work, show(ours), f"`vonmises.cdf` {show(baseline)}", f"{ours / baseline:.1f}", "≤ 30"
    yield _tenfold("projected AR(1), 10⁵ to 10⁶", *in_time, repeats=2)
    fields = [
        cc.SpatialModel(*sites_and_angles(n)[::-1], copula="projected") for n in (10**4, 10**5)
    ]
    in_space = [_at(model, **marginal, decay=20.0) for model in fields]
    yield _tenfold("projected field, 10⁴ to 10⁵", *in_space, repeats=1)


def projected_fits() -> Iterator[Row]:
    paper = _adriatic()[0]
    ours, baseline = (seconds(m.fit_mle, 2) for m in (paper.replace(copula="projected"), paper))
    work = "Projected maximum, 245 sites"
    yield work, show(ours), f"the paper's model {show(baseline)}", f"{ours / baseline:.1f}", "≤ 3"

    wind = pd.read_csv(Path(os.environ["CIRCOPULA_DATA"], "series", "jfk.csv"))["direction"]
    options = {"units": "degrees", "resolution": 10, "nugget": True, "offset": True}
    taken = seconds(lambda: cc.TimeSeriesModel(wind, copula="projected", **options).fit_ifm(), 1)
    yield "Projected `fit_ifm`, a year of hours at JFK", show(taken), "", "", "≤ 10 s"


def default_fits() -> Iterator[Row]:
    folder = Path(os.environ["CIRCOPULA_DATA"])
    lines = (folder / "field" / "46097h201908qc.txt").read_bytes().splitlines(keepends=True)
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, "three_weeks.txt")).write_bytes(b"".join(lines[: 2 + 2976]))
        taken = seconds(lambda: cc.fit(path, angle="WDIR"), 2)
        yield "Default fit, the README's three weeks", show(taken), "", "", "≤ 3 s"

        def run(*arguments: str) -> float:
            command = [sys.executable, *arguments]
            return seconds(lambda: subprocess.run(command, check=True, capture_output=True), 2)

        whole = run("-m", "circopula.cli", "fit", str(path), "--angle", "WDIR")
        imports = run("-c", "import gc; gc.disable(); import circopula.fitting, circopula.cli")
        yield "The same from the command line", show(whole), f"its imports {show(imports)}", "", ""
    taken = seconds(
        lambda: cc.fit(folder / "series" / "jfk.csv", angle="direction", time="time"), 2
    )
    yield "Default fit, a year of hours at JFK", show(taken), "", "", "≤ 6 s"


def _second_fit(table: pd.DataFrame, options: dict) -> float:
    """The seconds of a fit, after a short one has compiled what it needs."""
    warnings.simplefilter("ignore")
    cc.fit(table, **options, draws=2, tune=2, chains=1)
    began = time.perf_counter()
    cc.fit(table, **options, random_seed=1)
    return time.perf_counter() - began


def posteriors() -> Iterator[Row]:
    folder, (directions, km, *_) = Path(os.environ["CIRCOPULA_DATA"], "series"), data.currents()
    buoy = pd.read_csv(folder / "buoy_wind_august.csv")[:2976:3]
    currents = pd.DataFrame({"direction": np.degrees(directions), "x": km[:, 0], "y": km[:, 1]})
    bayes = {"angle": "direction", "units": "degrees", "method": "bayes"}
    joint = bayes | {"method": "nuts", "copula": "projected", "nugget": True, "offset": True}
    in_time, in_space = {"time": "time"}, {"x": "x", "y": "y"}
    cases = {
        "Posterior in two stages, 992 readings of the buoy": (buoy, bayes | in_time, 20),
        "The same of a year at JFK": (pd.read_csv(folder / "jfk.csv"), bayes | in_time, 60),
        "The same of the Adriatic currents": (currents, bayes | in_space, 30),
        "Joint projected posterior of the 992, nugget and offset": (buoy, joint | in_time, 120),
    }
    for work, (table, options, target) in cases.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # for its own peak memory
            taken, memory = pool.submit(with_peak_memory, _second_fit, table, options).result()
        yield work, f"{show(taken)}, {memory / 1e9:.2f} GB", "", "", f"≤ {target} s, 1 GB"


def _regression(size: int) -> Callable:
    """Eight slopes, of which one winds five times, and a factor of three levels."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((size, 8)), columns=[f"x{k}" for k in range(8)])
    mean = table @ np.array([10 * np.pi, *np.linspace(-2, 2, 7)])
    table["arm"] = rng.integers(3, size=size)
    table["angle"] = rng.vonmises(mean + table["arm"], 3)
    formula = " + ".join([*table.columns[:8], "C(arm)"])

    def work() -> None:
        fit = cc.fit(table, angle="angle", units="radians", mean=formula, progressbar=False)
        assert abs(fit.estimates["mean_coef"][0] - 10 * np.pi) < 0.2

    return work


def regression() -> Iterator[Row]:
    small, large = (seconds(_regression(size), 1) for size in (10**4, 10**5))
    work = "Default fit of a regression, 10⁵ rows and ten terms"
    yield work, show(large), f"10⁴ rows {show(small)}", f"{large / small:.1f} ×", "≤ 20 s, ≤ 12"


def projected_nuts() -> Iterator[Row]:
    def rate(model: Any) -> float:
        model.sample(2, tune=2, chains=1)
        began = time.perf_counter()
        tree = model.sample(chains=1, random_seed=1).tree
        taken, names = time.perf_counter() - began, ["mu", "log_kappa", "rho"]
        return min(float(az.ess(tree, var_names=names)[name]) for name in names) / taken

    for rho in (0.9, 0.98):
        ours, baseline = (rate(_projected_series(1000, rho, exact=e)) for e in (False, True))
        work = f"Projected NUTS, 1,000 angles at ρ = {rho}, least bulk ESS a second"
        yield work, f"{ours:.0f}", f"with radii {baseline:.1f}", f"{ours / baseline:.0f} ×", "≥ 30"


def _fit_and_krige(sites: np.ndarray, angles: np.ndarray) -> float:
    began = time.perf_counter()
    fit = cc.SpatialModel(angles, sites).fit_mle()
    fit.predict(np.random.default_rng(1).random(sites.shape))
    assert fit.converged and abs(np.log(fit.estimates["decay"] / 20)) < 0.5
    return time.perf_counter() - began


def large() -> Iterator[Row]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # for its own peak memory
        taken, memory = pool.submit(
            with_peak_memory, _fit_and_krige, *sites_and_angles(10**5)
        ).result()
    yield (
        "10⁵ sites: MLE, then kriging 10⁵ more",
        f"{show(taken)}, {memory / 1e9:.1f} GB",
        "",
        "",
        "≤ 180 s, 2 GB",
    )


def start_up() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        empty = {
            "NUMBA_CACHE_DIR": f"{folder}/numba",
            "PYTENSOR_FLAGS": f"base_compiledir={folder}/graphs",
        }

        def run(*arguments: str) -> float:
            command = [sys.executable, "-m", "circopula.cli", *arguments]
            began = time.perf_counter()
            subprocess.run(command, env=os.environ | empty, check=True, capture_output=True)
            return time.perf_counter() - began

        first, later = (run("study", "sandhoppers", "--out", folder) for _ in range(2))
        yield (
            "`study sandhoppers`, first and later runs",
            f"{show(first)}, {show(later)}",
            "",
            "",
            "≤ 60 s, 20 s",
        )
        yield "`circopula --help`", show(run("--help")), "", "", "≤ 0.5 s"


def main() -> None:
    warnings.simplefilter("ignore")
    rows = [sandhoppers, long_series, adriatic, adriatic_nuts, vecchia, scaling, large]
    rows += [
        projected,
        projected_fits,
        default_fits,
        posteriors,
        regression,
        projected_nuts,
        start_up,
    ]
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| Work | circopula | Baseline | Ratio | Target |\n|---|---|---|---|---|")
    for measure in rows:
        if sys.argv[1:] and measure.__name__ not in sys.argv[1:]:
            continue
        for row in measure():
            print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
