"""CF's ragged arrays, in which the samples of all stations or tracks share one dimension.

A station, profile or track is an instance. One variable links the two dimensions: either it counts
each instance's samples (a contiguous array), or it gives each sample's instance (an indexed one).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from circopula.reading import limits
from circopula.reading.errors import ReadError, quote
from circopula.reading.grids.arrays import Arrays, Positions, Samples
from circopula.reading.grids.contents import attribute

_NO_INSTANCE = -1


class _Link(NamedTuple):
    variable: str
    instance_dim: str
    sample_dim: str


def link_instances(arrays: Arrays, dims: Sequence[str]) -> None:
    """Let the variables of the stations, profiles or tracks vary along their samples in `dims`."""
    links = _find_links(arrays)
    with_samples_in_dims = {link.instance_dim for link in links if link.sample_dim in dims}
    reached = [dim for dim in dims if dim not in with_samples_in_dims]
    for dim in reached:  # it grows: samples may belong to profiles, and those to stations
        for link in links:
            is_new = link.instance_dim in arrays.sizes and link.instance_dim not in reached
            if link.sample_dim == dim and is_new:
                arrays.samples[link.instance_dim] = Samples(dim, _instance_of_samples(arrays, link))
                reached.append(link.instance_dim)
    for instance_dim in arrays.samples:
        _drop_unused_samples(arrays, instance_dim)


def _find_links(arrays: Arrays) -> list[_Link]:
    links = []
    for name, variable in arrays.variables.items():
        if len(arrays.own_dims(name)) != 1:
            continue
        (dim,) = arrays.own_dims(name)
        if sample_dim := attribute(variable, "sample_dimension"):
            links.append(_Link(name, instance_dim=dim, sample_dim=sample_dim))
        elif instance_dim := attribute(variable, "instance_dimension"):
            links.append(_Link(name, instance_dim=instance_dim, sample_dim=dim))
    return links


def _instance_of_samples(arrays: Arrays, link: _Link) -> Positions:
    """Return the position of each sample's instance, or `_NO_INSTANCE`."""
    n_samples = arrays.sizes[link.sample_dim]
    limits.check_shape(0, n_samples)
    numbers = np.asarray(arrays.whole(link.variable), float)
    known = numbers[~np.isnan(numbers)]
    is_indexed = arrays.own_dims(link.variable) == (link.sample_dim,)
    if is_indexed:
        fits = (known < arrays.sizes[link.instance_dim]).all()
    else:
        fits = known.sum() <= n_samples
    if not fits or (known < 0).any() or (known % 1).any():
        raise ReadError(
            f"{quote(link.variable)} does not share out {quote(link.sample_dim)} "
            f"among {quote(link.instance_dim)}. "
            "Read the whole ragged array, and pick from it with --where."
        )
    if is_indexed:
        return np.nan_to_num(numbers, nan=_NO_INSTANCE).astype(np.intp)
    counts = np.nan_to_num(numbers).astype(np.intp)
    instances = np.repeat(np.arange(len(counts)), counts)
    return np.pad(instances, (0, n_samples - len(instances)), constant_values=_NO_INSTANCE)


def _drop_unused_samples(arrays: Arrays, instance_dim: str) -> None:
    """Drop the samples that belong to no instance: they are room kept for later ones."""
    dim, instances = arrays.samples[instance_dim]
    is_unused = instances == _NO_INSTANCE
    while dim in arrays.samples:
        dim, instances = arrays.samples[dim]
        is_unused = is_unused[instances]
    if is_unused.any():
        still_picked = arrays.picks.get(dim, slice(None))
        arrays.keep(dim, ~is_unused[still_picked])
