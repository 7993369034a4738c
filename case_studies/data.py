"""The studies' data, or simulated stand-ins of the same design where the real ones are lacking."""

import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pyproj
import rdata
import shapefile
import shapely
from numpy.typing import ArrayLike
from shapely.geometry import shape

import circopula as cc
from circopula.case_studies.files import DataUnavailableError, field_file, locate


class Sandhoppers(NamedTuple):
    angles: np.ndarray
    """(animal, release), in radians."""
    simulated: bool


class Currents(NamedTuple):
    angles: np.ndarray
    """In radians, anticlockwise from east."""
    sites: np.ndarray
    """UTM zone 32, in km."""
    sea: shapely.Geometry
    """In the same coordinates."""
    simulated: bool


def _read_r(name: str) -> dict[str, ArrayLike]:
    path = locate(name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor")  # R's classes; the numbers suffice
        return rdata.read_rda(path)


def _simulate(
    marginal: cc.Marginal,
    kernel: cc.Kernel,
    copula: str | cc.Wrapped = "gaussian",
    size: int | None = None,
    seed: int = 2024,
) -> np.ndarray:
    dist = cc.CircularCopula.dist(marginal, kernel, copula=copula, size=size)
    return pm.draw(dist, random_seed=seed, mode="FAST_COMPILE")


def _announce(error: DataUnavailableError) -> None:
    print(f"{error}\nRunning on SIMULATED data instead.", file=sys.stderr, flush=True)


def sandhoppers() -> Sandhoppers:
    """Escape directions of 72 Talitrus saltator, released five times each."""
    try:
        # The file tags its columns as degrees, but holds radians.
        angles = np.asarray(_read_r("sandhoppers.RData")["y"], dtype=float)
        return Sandhoppers(angles, simulated=False)
    except DataUnavailableError as error:
        _announce(error)
    angles = _simulate(cc.VonMises(np.pi, 1.5), cc.AR1(0.8, 5), copula=cc.Wrapped(1.5), size=72)
    return Sandhoppers(angles, simulated=True)


def _sea() -> shapely.Geometry:
    """The Adriatic's outline (IHO sea areas, Marine Regions), projected as the sites are."""
    with locate("iho.shp").open("rb") as file:
        outline = shape(shapefile.Reader(shp=file).shape(0))
    to_utm = pyproj.Transformer.from_crs("EPSG:4326", "EPSG:32632", always_xy=True)

    def in_km(lonlat: np.ndarray) -> np.ndarray:
        return np.column_stack(to_utm.transform(*lonlat.T)) / 1000

    return shapely.transform(outline, in_km)


def currents() -> Currents:
    """Surface current directions at 245 radar sites (the NASCUM project)."""
    try:
        variables = _read_r("seacurrent.RData")
        angles, sites = np.asarray(variables["yobs"]), np.asarray(variables["coord2_utm"])
        return Currents(angles, sites, _sea(), simulated=False)
    except DataUnavailableError as error:
        _announce(error)
    return _simulated_currents()


def _simulated_currents() -> Currents:
    """A field at the 245 nodes of a grid that lie nearest its middle, off a wavy shore."""
    nodes = 2.3 * np.stack(np.meshgrid(np.arange(20), np.arange(20)), axis=-1).reshape(-1, 2)
    from_middle = np.hypot(*(nodes - [22, 21]).T)
    sites = nodes[np.argsort(from_middle)[:245]]
    angles = _simulate(cc.VonMises(0.5, 3.5), cc.Exponential(sites, 0.05))
    shore = np.linspace(-40, 90, 200)
    sea = shapely.Polygon(
        [*zip(shore, 45 + 2 * np.sin(shore / 5), strict=True), (90, -40), (-40, -40)]
    )
    return Currents(angles, sites, sea, simulated=True)


def simulated_wind() -> pd.Series:
    """A month of hourly compass degrees that go all the way round."""
    angles = _simulate(cc.VonMises(5.5, 0.6), cc.AR1(0.95, 744), copula="projected")
    return pd.Series(np.degrees(angles) % 360, pd.date_range("2000-01-01", periods=744, freq="h"))


def simulated_mast() -> pd.DataFrame:
    """That month with speeds, which are strongest from the west and in the afternoon."""
    direction = simulated_wind().rename_axis("time")
    gusts = _simulate(cc.Weibull(2.5, 6.0), cc.AR1(0.9, direction.size), seed=7)
    afternoon = np.cos((direction.index.hour.to_numpy() - 15) * np.pi / 12)
    speed = gusts * np.exp(0.3 * np.cos(np.radians(direction - 270)) + 0.2 * afternoon)
    return pd.DataFrame({"direction": direction, "speed": speed})


def _simulated_maze() -> pd.DataFrame:
    """Twenty subjects of eight trials. The second type of trial turns those in the second maze."""
    rng = np.random.default_rng(2024)
    subject, trial = np.divmod(np.arange(160), 8)
    maze_number = subject // 10
    trial_type = trial // 4
    mean = np.radians(45 * maze_number * trial_type + rng.normal(0, 10, 20)[subject])
    error = np.degrees(rng.vonmises(mean, 4))
    return pd.DataFrame(
        {"Subject": subject, "Maze": maze_number, "Trial.type": trial_type, "Error": error}
    )


def maze(path: Path | None = None) -> tuple[pd.DataFrame, bool]:
    """Angular errors in degrees (Warren et al. 2017), and whether they are simulated."""
    path = path or field_file("maze_errors.csv")
    if path is None:
        problem = "maze_errors.csv is not in $CIRCOPULA_DATA/field. To supply it, use --data."
        _announce(DataUnavailableError(problem))
        return _simulated_maze(), True
    table = pd.read_csv(path)
    columns = ["Subject", "Maze", "Trial.type", "Error"]
    if not set(columns) <= set(table) or not pd.api.types.is_numeric_dtype(table["Error"]):
        raise ValueError(
            f"The maze study takes a CSV file with the columns {', '.join(columns)} "
            f"(in degrees). {path} is not one."
        )
    return table[columns].copy(), False
