"""A fit as one NetCDF file, without pickle. docs/saving.md describes the format."""

import json
import os
import warnings
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import xarray as xr

from circopula.models.archive import format1, integrity, repairs
from circopula.models.archive.files import (
    PLAIN_FORMAT,
    Groups,
    damaged,
    groups_by_path,
    netcdf_bytes,
    read_tree,
    write_atomically,
)
from circopula.models.archive.serial import Codec
from circopula.models.data.values import Arguments
from circopula.models.estimation.methods import result_of
from circopula.models.estimation.result import Result
from circopula.models.findings import FitWarning
from circopula.models.specification.families import Family, is_ours
from circopula.models.specification.margins import marginal_family
from circopula.models.specification.specification import Specification
from circopula.models.specification.structures import KINDS
from circopula.models.specification.terms import terms_of

ARCHIVE_GROUPS = ("specification", "stack")  # in the file, but not in a fit's tree
FAMILY_ARGUMENTS = ("marginal", "kernel", "time_kernel")  # those that name a class


class Saved(NamedTuple):
    """All that a file keeps of a fit."""

    result: Result
    metadata: dict
    comparison: pd.DataFrame | None
    stack: list[tuple[float, "Saved | None"]]
    """The weight and the fit of each member of a stack. None stands for this fit itself."""


def _family(argument: str, name: str) -> Family:
    return marginal_family(name) if argument == "marginal" else terms_of(name)[0].family


def _families_by_name(arguments: Arguments) -> dict[str, Family]:
    """Return the class of each marginal and kernel that the arguments give as text."""
    families = {}
    for argument in FAMILY_ARGUMENTS:
        value = arguments.get(argument)
        choices = value if isinstance(value, list) else [value]
        for choice in choices:
            if isinstance(choice, str):
                families[choice] = _family(argument, choice)
    return families


def pinned(argument: str, choice: object) -> object:
    """Replace the name of a user's class by the class: by the time of loading it may be ours."""
    if isinstance(choice, list):
        return [pinned(argument, item) for item in choice]
    if not isinstance(choice, str) or "+" in choice:  # a sum has no class to stand for it
        return choice
    family = _family(argument, choice)
    return choice if is_ours(family) else family


def groups_of(fit: Saved) -> Groups:
    """Return the groups of one fit, without its stack."""
    spec = fit.result.spec
    arguments: Arguments = {"angles": spec.angles.labelled()}
    for name, value in spec.arguments.items():
        if name != "utc":  # the metadata keep it
            arguments[name] = pinned(name, value) if name in FAMILY_ARGUMENTS else value
    codec = Codec()
    specification = {
        "model": spec.structure.name,
        "arguments": codec.encode(arguments),
        "metadata": fit.metadata,
        "comparison": codec.encode(fit.comparison),
    }
    groups = groups_by_path(fit.result.tree)
    return groups | {"/specification": specification_group(specification, codec)}


def nested(groups: Groups, parent: str) -> Groups:
    """Move a tree's groups so that its root is at the path `parent`."""
    return {f"{parent}{path}".rstrip("/"): group for path, group in groups.items()}


def specification_group(specification: Arguments, codec: Codec) -> xr.Dataset:
    """Return a group with the specification as JSON, and the arrays that it names."""
    variables = {}
    for name, array in codec.arrays.items():
        dims = [f"{name}_{axis}" for axis in range(array.ndim)]
        variables[name] = (dims, array)
    return xr.Dataset(variables, attrs={"specification": json.dumps(specification)})


def read_specification(node: xr.DataTree) -> tuple[Arguments, Codec]:
    """Return a node's specification, still encoded, and the codec that holds its arrays."""
    stored = node["specification"]
    codec = Codec({str(name): array.to_numpy() for name, array in stored.data_vars.items()})
    return json.loads(stored.attrs["specification"]), codec


def write(fit: Saved, path: str | os.PathLike) -> None:
    groups = groups_of(fit)
    for i, (weight, member) in enumerate(fit.stack):
        of_member = {"/": xr.Dataset()} if member is None else groups_of(member)
        of_member["/"] = of_member["/"].assign_attrs(weight=weight, is_root=int(member is None))
        groups |= nested(of_member, f"/stack/member_{i}")
    write_groups(groups, PLAIN_FORMAT, path)


def write_groups(groups: Groups, file_format: int, path: str | os.PathLike) -> None:
    tree = xr.DataTree.from_dict(groups)
    tree.attrs |= {
        "circopula_format": file_format,
        "circopula_version": version("circopula"),
        "checksum": "",
    }
    write_atomically(path, integrity.sealed(netcdf_bytes(tree)))


def _require_parameters(spec: Specification, posterior: xr.DataTree) -> None:
    """Refuse a posterior that lacks one of the model's parameters, or has it in another shape."""
    model = spec.graph.model
    for variable in model.free_RVs:
        name = variable.name
        shape = tuple(len(model.coords[dim]) for dim in model.named_vars_to_dims.get(name, ()))
        # The posterior's first two axes are the chain and the draw.
        if name not in posterior or (shape and posterior[name].shape[2:] != shape):
            raise ValueError(f"Its estimates of {name} do not suit its model. Fit again.")


def _restore_tree(node: xr.DataTree, spec: Specification) -> xr.DataTree:
    groups = {
        name: child.to_dataset()
        for name, child in node.children.items()
        if name not in ARCHIVE_GROUPS
    }
    if "modes" in groups:
        groups["modes"] = repairs.modes_as_angles(spec, groups["modes"], groups["posterior"])
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=node.attrs)} | groups)


def _restore_stack(node: xr.DataTree, file_format: int) -> list[tuple[float, Saved | None]]:
    if "stack" not in node.children:
        return []
    stack = []
    for member in node["stack"].children.values():
        fit = None if member.attrs["is_root"] else restore(member, file_format)
        stack.append((float(member.attrs["weight"]), fit))
    return stack


def restore(node: xr.DataTree, file_format: int) -> Saved:
    """Rebuild the fit that is stored at this node of a file."""
    specification, codec = read_specification(node)
    arguments = codec.decode(specification["arguments"])
    if file_format == 1:
        arguments = format1.migrated(specification["model"], arguments)
        for name, family in _families_by_name(arguments).items():
            format1.warn_of_namesake(name, family)
    arguments = repairs.with_implied_origin(arguments, node.children["posterior"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # these were given when the model was made
        spec = Specification.of(KINDS[specification["model"]], arguments)
    _require_parameters(spec, node.children["posterior"])

    tree = _restore_tree(node, spec)
    stack = _restore_stack(node, file_format)
    comparison = codec.decode(specification["comparison"])
    return Saved(result_of(spec, tree), specification["metadata"], comparison, stack)


def read[T](path: str | os.PathLike, restore: Callable[[xr.DataTree, int], T]) -> T:
    """Check a file, and return `restore(tree, file_format)`. Any error names the file."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    tree, file_format = read_tree(file)
    try:
        return restore(tree, file_format)
    except (MemoryError, Warning):
        raise
    except ValueError as error:
        raise ValueError(f"Cannot restore the fit in {path}. {error}") from error
    except Exception as error:  # a specification that no model wrote can fail in any way
        raise damaged(file) from error
