"""A fit as one NetCDF file, without pickle. docs/saving.md describes the format."""

import json
import os
import tempfile
import warnings
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path

import numpy as np
import xarray as xr

from circopula.models.findings import FitWarning
from circopula.models.fit import Fit
from circopula.models.multivariate import MultivariateModel
from circopula.models.point_fit import PointFit
from circopula.models.posterior_fit import PosteriorFit
from circopula.models.serial import Codec
from circopula.models.series import TimeSeriesModel
from circopula.models.spacetime import SpaceTimeModel
from circopula.models.spatial import SpatialModel

FORMAT_VERSION = 1
MODELS = {m.__name__: m for m in (TimeSeriesModel, SpatialModel, MultivariateModel, SpaceTimeModel)}
OWN_GROUPS = ("specification", "stack")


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


def _checksum(tree: xr.DataTree) -> str:
    """Of every number and of the specification, so that damage cannot pass for data."""
    digest = sha256()
    for node in sorted(tree.subtree, key=lambda node: node.path):
        digest.update(str(node.attrs.get("specification", "")).encode())
        for name in sorted(map(str, node.data_vars)):
            if node[name].dtype.kind in "iufb":
                digest.update(np.nan_to_num(node[name].to_numpy().astype("<f8"), nan=0.5).tobytes())
    return digest.hexdigest()


def _groups(fit: Fit, tree: xr.DataTree) -> dict[str, xr.Dataset]:
    model, codec = fit.model, Codec()
    if MODELS.get(type(model).__name__) is not type(model):
        raise ValueError(f"Only the ready models can be saved, not {type(model).__name__}.")
    specification = {
        "model": type(model).__name__,
        "arguments": codec.encode({"angles": model.labelled(model.table)} | model.arguments),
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
        "checksum": _checksum(tree),
    }
    write_atomically(path, netcdf_bytes(tree))


def _restore(node: xr.DataTree) -> Fit:
    stored = node["specification"]
    specification = json.loads(stored.attrs["specification"])
    codec = Codec({str(name): array.to_numpy() for name, array in stored.data_vars.items()})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        model = MODELS[specification["model"]](**codec.decode(specification["arguments"]))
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
        fit.stack.append((weight, fit if member.attrs["is_root"] else _restore(member)))
    return fit


def load(path: str | os.PathLike) -> Fit:
    """A fit that `Fit.save` or `circopula fit --out` wrote. Nothing in the file is run as code."""
    if not Path(path).expanduser().is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    damaged = ValueError(f"{path} is damaged, or is not a saved fit. Restore it, or fit again.")
    try:
        with xr.open_datatree(Path(path).expanduser(), engine="h5netcdf") as opened:
            found = opened.attrs.get("circopula_format")
            tree = opened.load() if found == FORMAT_VERSION else opened
    except MemoryError:
        raise
    except Exception as error:  # HDF5 reports damage under many types
        raise damaged from error
    if not isinstance(found, int | np.integer):
        raise ValueError(f"{path} is a NetCDF file, but not a fit that circopula saved.")
    if found > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format {found}, from circopula {tree.attrs.get('circopula_version')}; "
            f"this version reads up to format {FORMAT_VERSION}. Upgrade circopula."
        )
    if found < 1 or tree.attrs.get("checksum") != _checksum(tree):
        raise damaged
    try:
        return _restore(tree)
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise damaged from error
