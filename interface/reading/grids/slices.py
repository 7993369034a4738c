"""Components that lie along a dimension, as variables of their own: `vel[E]`, `vel[0]`."""

import re
from collections.abc import Sequence

import xarray as xr

from circopula.reading.cells.text import label, plain
from circopula.reading.errors import ReadError, quote, quote_all
from circopula.reading.grids.arrays import Arrays
from circopula.reading.grids.contents import Contents

# Chosen, not measured: room for an instrument's axes or beams. A longer dimension is for --where.
_MAX_COMPONENTS = 8
_SLICE = re.compile(r"(?P<variable>.+)\[(?:(?P<dim>.+)=)?(?P<label>.+)\]")
_EAST_AND_NORTH = (("e", "n"), ("east", "north"), ("eastward", "northward"), ("u", "v"))


def add_slices(contents: Contents, wanted: Sequence[str]) -> None:
    """Add the components that are labelled east and north, and any other that is wanted."""
    arrays = Arrays(contents)
    slices = _compass_slices(arrays)
    for name in map(label, wanted):
        if name in slices or name in contents.variables:
            continue
        match = _SLICE.fullmatch(name)
        if match and match["variable"] in contents.variables:
            slices[name] = _named_slice(arrays, match["variable"], match["dim"], match["label"])
    contents.variables |= slices


def _compass_slices(arrays: Arrays) -> dict[str, xr.Variable]:
    """Return the east and north of each variable along a dimension that has such labels."""
    slices = {}
    for dim in arrays.sizes:
        if dim not in arrays.variables or arrays.variables[dim].dtype.kind not in "OSU":
            continue
        labels = _component_labels(arrays, dim)
        positions = _compass_positions(labels)
        for name, variable in arrays.variables.items():
            if name == dim or dim not in arrays.own_dims(name):
                continue
            for way, position in positions.items():
                component = _slice(variable, dim, position)
                component.attrs["standard_name"] = f"{way}_{name}"
                slices[f"{name}[{labels[position]}]"] = component
    return slices


def _compass_positions(labels: list[str]) -> dict[str, int]:
    """Return the positions of "eastward" and "northward" among the labels, if both are there."""
    words = list(map(plain, labels))
    for east, north in _EAST_AND_NORTH:
        if east in words and north in words:
            return {"eastward": words.index(east), "northward": words.index(north)}
    return {}


def _named_slice(arrays: Arrays, name: str, named_dim: str | None, component: str) -> xr.Variable:
    """Return the part of a variable that has this label, along the named or the only such axis."""
    dims = [dim for dim in arrays.own_dims(name) if named_dim in (None, dim)]
    labels = {dim: _component_labels(arrays, dim) for dim in dims}
    matching_dims = [dim for dim in labels if component in labels[dim]]
    if len(matching_dims) != 1:
        choices = [f"{name}[{dim}={text}]" for dim in labels for text in labels[dim]]
        remedy = f"Give one of {quote_all(choices)}." if choices else "Name a whole variable."
        raise ReadError(f"Cannot tell which part of {quote(name)} is {quote(component)}. {remedy}")
    (dim,) = matching_dims
    return _slice(arrays.variables[name], dim, labels[dim].index(component))


def _component_labels(arrays: Arrays, dim: str) -> list[str]:
    """Return a short dimension's labels, or its positions from 0; and none for a long one."""
    if arrays.sizes[dim] > _MAX_COMPONENTS or arrays.own_dims(dim) != (dim,):
        return []
    return list(map(label, arrays.whole(dim)))


def _slice(variable: xr.Variable, dim: str, position: int) -> xr.Variable:
    """Return one position along a dimension, with attributes of its own."""
    component = variable.isel({dim: position})
    component.attrs = dict(variable.attrs)
    component.encoding = dict(variable.encoding)
    return component
