"""A linked fit as one file: each part is stored as an ordinary fit is, under `parts`."""

import os

import numpy as np
import xarray as xr

from circopula.models.archive import fits
from circopula.models.archive.files import FORMAT_VERSION, groups_by_path
from circopula.models.archive.serial import Codec
from circopula.models.data.values import Arguments
from circopula.models.estimation.result import Result
from circopula.models.linked.links import Leader, Link
from circopula.models.linked.partners import Partner, Trend
from circopula.models.linked.parts import Linked
from circopula.models.linked.recipe import Recipe
from circopula.models.linked.speeds import Speed


def _parts_of(linked: Linked) -> list[tuple[Arguments, Result]]:
    """List each fit once, with an entry that says what it is of.

    The variables' own fits come first, then the speeds' laws, and then the other links.
    """
    parts: list[tuple[Arguments, Result]] = [
        ({"variable": name}, result) for name, result in linked.own.items()
    ]
    for name, link in [*linked.speeds.items(), *linked.links.items()]:
        if any(link.result is result for _, result in parts):
            continue
        entry: Arguments = {"variable": name, "leader": link.leader.name}
        if isinstance(link, Partner):
            entry["trend"] = list(link.trend)
        parts.append((entry, link.result))
    return parts


def write(linked: Linked, shown: xr.DataTree, metadata: dict, path: str | os.PathLike) -> None:
    """Save a linked fit. The tree `shown` stands at the file's root, for ArviZ to read."""
    groups = groups_by_path(shown)
    parts = _parts_of(linked)
    for i, (_, result) in enumerate(parts):
        part = fits.Saved(result, metadata={}, comparison=None, stack=[])
        groups |= fits.nested(fits.groups_of(part), f"/parts/part_{i}")

    recipe = dict(vars(linked.recipe))
    recipe["marginals"] = {
        name: fits.pinned("marginal", choice) for name, choice in recipe["marginals"].items()
    }
    codec = Codec()
    specification = {
        "recipe": codec.encode(recipe),
        "parts": codec.encode([entry for entry, _ in parts]),
        "metadata": metadata,
    }
    groups["/specification"] = fits.specification_group(specification, codec)
    fits.write_groups(groups, FORMAT_VERSION, path)


def restore(tree: xr.DataTree, file_format: int) -> tuple[Linked, dict]:
    """Rebuild a linked fit, and return it with its metadata."""
    specification, codec = fits.read_specification(tree)
    own_fits: dict[str, Result] = {}
    speeds: dict[str, Speed] = {}
    links: dict[str, Link] = {}
    parts = tree.children["parts"].children
    for i, entry in enumerate(codec.decode(specification["parts"])):
        name = entry["variable"]
        result = fits.restore(parts[f"part_{i}"], file_format).result
        if "leader" not in entry:
            own_fits[name] = result
            continue
        leader = Leader(entry["leader"], own_fits[entry["leader"]].spec.angles)
        if "trend" in entry:
            winding, coefficients, error = entry["trend"]
            links[name] = Partner(leader, result, Trend(winding, np.array(coefficients), error))
        else:
            # A speed's first part is its law. That is also its link, unless another follows.
            speed = Speed(leader, result)
            speeds.setdefault(name, speed)
            links[name] = speed
    recipe = Recipe(**codec.decode(specification["recipe"]))
    return Linked(recipe, own_fits, speeds, links), specification["metadata"]
