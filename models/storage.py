"""A fit as one NetCDF file, without pickle. docs/saving.md describes the format."""

import json
import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from circopula.models import format1, integrity
from circopula.models.base import CopulaModel
from circopula.models.dependence import Dependence
from circopula.models.families import is_ours
from circopula.models.findings import FitWarning
from circopula.models.fit import Fit
from circopula.models.margins import marginal_family
from circopula.models.multivariate import MultivariateModel
from circopula.models.point_fit import PointFit
from circopula.models.posterior_fit import PosteriorFit
from circopula.models.serial import Codec
from circopula.models.series import TimeSeriesModel
from circopula.models.spacetime import SpaceTimeModel
from circopula.models.spatial import SpatialModel

FORMAT_VERSION = 2
MODELS = {m.__name__: m for m in (TimeSeriesModel, SpatialModel, MultivariateModel, SpaceTimeModel)}
OWN_GROUPS = ("specification", "stack")
FAMILY_ARGUMENTS = ("marginal", "kernel", "time_kernel")


def write_atomically(path: str | os.PathLike, content: bytes) -> None:
    """Write beside the target and then rename, so that a failure leaves an earlier file whole."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is not an ordinary file.")
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".circopula-") as folder:
        draft = Path(folder, target.name)
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)


def _writable(group: xr.Dataset) -> xr.Dataset:
    """Labels of mixed or unusual types become text; the specification keeps the originals."""
    odd = [name for name, c in group.coords.items() if c.dtype.kind not in "iufbMmU"]
    return group.assign_coords({n: (group[n].dims, group[n].to_numpy().astype(str)) for n in odd})


def netcdf_bytes(tree: xr.DataTree) -> bytes:
    """Built in memory: HDF5 handles a full disk badly, and a plain write does not."""
    groups = {node.path: _writable(node.to_dataset(inherit=False)) for node in tree.subtree}
    return bytes(xr.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf"))


def _family(argument: str, name: str) -> type:
    return marginal_family(name) if argument == "marginal" else Dependence(name).family


def _named_families(arguments: dict[str, Any]) -> Iterator[tuple[str, type]]:
    for argument in FAMILY_ARGUMENTS:
        choice = arguments.get(argument)
        for each in choice if isinstance(choice, list) else [choice]:
            if isinstance(each, str):
                yield each, _family(argument, each)


def _pinned(argument: str, choice: Any) -> Any:
    """A user's class in place of its name, which one of ours may have by the time it is loaded."""
    if isinstance(choice, list):
        return [_pinned(argument, each) for each in choice]
    if isinstance(choice, str) and not is_ours(family := _family(argument, choice)):
        return family
    return choice


def _groups(fit: Fit, tree: xr.DataTree) -> dict[str, xr.Dataset]:
    model, codec = fit.model, Codec()
    if MODELS.get(type(model).__name__) is not type(model):
        raise ValueError(f"Only the ready models can be saved, not {type(model).__name__}.")
    arguments = {
        name: _pinned(name, value) if name in FAMILY_ARGUMENTS else value
        for name, value in model.arguments.items()
    }
    specification = {
        "model": type(model).__name__,
        "arguments": codec.encode({"angles": model.labelled(model.table)} | arguments),
        "metadata": fit.metadata,
        "comparison": codec.encode(fit.comparison),
    }
    groups = {node.path: node.to_dataset(inherit=False) for node in tree.subtree}
    arrays = {name: ([f"{name}_{k}" for k in range(a.ndim)], a) for name, a in codec.arrays.items()}
    groups["/specification"] = xr.Dataset(
        arrays, attrs={"specification": json.dumps(specification)}
    )
    return groups


def save(fit: Fit, path: str | os.PathLike) -> None:
    groups = _groups(fit, fit.idata)
    for i, (weight, member) in enumerate(fit.stack):
        own = {"/": xr.Dataset()} if member is fit else _groups(member, member.tree)
        own["/"] = own["/"].assign_attrs(weight=weight, is_root=int(member is fit))
        groups |= {f"/stack/member_{i}{name}".rstrip("/"): group for name, group in own.items()}
    tree = xr.DataTree.from_dict(groups)
    tree.attrs |= {
        "circopula_format": FORMAT_VERSION,
        "circopula_version": version("circopula"),
        "checksum": "",
    }
    write_atomically(path, integrity.sealed(netcdf_bytes(tree)))


def _require_sane_orders(arguments: dict[str, Any]) -> None:
    for choice in (arguments.get("kernel"), arguments.get("time_kernel")):
        if (Dependence(choice).order or 0) > max(arguments["angles"].size, 1000):
            raise ValueError(f"kernel={choice!r} has more lags than there are angles.")


def _require_parameters(model: CopulaModel, posterior: xr.DataTree) -> None:
    built = model.graph.model
    for name in (variable.name for variable in built.free_RVs):
        sizes = tuple(len(built.coords[dim]) for dim in built.named_vars_to_dims.get(name, ()))
        if name not in posterior or (sizes and posterior[name].shape[2:] != sizes):
            raise ValueError(f"Its estimates of {name} do not suit its model. Fit again.")


def _restore(node: xr.DataTree, file_format: int) -> Fit:
    stored = node["specification"]
    specification = json.loads(stored.attrs["specification"])
    codec = Codec({str(name): array.to_numpy() for name, array in stored.data_vars.items()})
    arguments = codec.decode(specification["arguments"])
    _require_sane_orders(arguments)
    if file_format == 1:
        arguments = format1.migrated(specification["model"], arguments)
        for name, family in dict(_named_families(arguments)).items():
            format1.warn_of_namesake(name, family)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        model = MODELS[specification["model"]](**arguments)
    _require_parameters(model, node.children["posterior"])
    kept = {
        name: child.to_dataset() for name, child in node.children.items() if name not in OWN_GROUPS
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=node.attrs)} | kept)
    fit = (PosteriorFit if node.attrs["method"] == "nuts" else PointFit)(model, tree)
    fit.metadata, fit.comparison = (
        specification["metadata"],
        codec.decode(specification["comparison"]),
    )
    for member in node["stack"].children.values() if "stack" in node.children else []:
        weight = float(member.attrs["weight"])
        fit.stack.append(
            (weight, fit if member.attrs["is_root"] else _restore(member, file_format))
        )
    return fit


def _damaged(path: Path) -> ValueError:
    return ValueError(f"{path} is damaged, or is not a saved fit. Restore it, or fit again.")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # HDF5 reports damage under many types
        raise _damaged(path) from error


def _read(path: Path) -> tuple[xr.DataTree, int]:
    """The contents and the format of a file that is self-contained and whole."""
    with _reading(path):
        reference = integrity.outside_reference(path)
    if reference:
        raise ValueError(f"{path} is refused: a saved fit stands alone, but {reference}.")
    with _reading(path), xr.open_datatree(path, engine="h5netcdf") as tree:
        found = tree.attrs.get("circopula_format")
        if isinstance(found, int | np.integer) and 1 <= found <= FORMAT_VERSION:
            tree.load()
            actual = format1.checksum(tree) if found == 1 else integrity.checksum(path)
            if tree.attrs["checksum"] == actual:
                return tree, int(found)
    if not isinstance(found, int | np.integer):
        raise ValueError(f"{path} is a NetCDF file, but not a fit that circopula saved.")
    if found > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format {found}, from circopula {tree.attrs.get('circopula_version')}; "
            f"this version reads up to format {FORMAT_VERSION}. Upgrade circopula."
        )
    raise _damaged(path)


def load(path: str | os.PathLike) -> Fit:
    """A fit that `Fit.save` or `circopula fit --out` wrote. Nothing in the file is run as code."""
    if not (file := Path(path).expanduser()).is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    tree, file_format = _read(file)
    try:
        return _restore(tree, file_format)
    except (MemoryError, Warning):
        raise
    except ValueError as error:
        raise ValueError(f"Cannot restore the fit in {path}. {error}") from error
    except Exception as error:  # a specification that no model wrote can fail in any way
        raise _damaged(file) from error
