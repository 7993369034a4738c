"""Which of the variables in a NetCDF 4 file's groups to read."""

import posixpath
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import h5py

from circopula.reading.cells.text import name_key
from circopula.reading.errors import ReadError, quote, quote_all
from circopula.reading.grids.contents import check_part_count

type Groups = dict[str, dict[str, h5py.Dataset]]  # by the group's path, and then by name

ROOT = "/"

# The limits in docs/formats.md. Chosen, not measured: they balance room for large products against
# the time that a small file could make the reader spend on opening its objects.
_MAX_OBJECTS = 5_000
_MAX_DEPTH = 32

_HIDDEN_PREFIX = "_nc4_non_coord_"  # of a variable that only shares its name with a dimension


class Place(NamedTuple):
    """Where the file holds a variable."""

    group: str
    name: str


def list_groups(file: h5py.File) -> Groups:
    """Return each group's variables, nearest groups first. Nothing may lead out of the file."""
    groups: Groups = {}
    queue = deque([(ROOT, file[ROOT])])
    seen = {file[ROOT].id}
    n_objects = 0
    while queue:
        path, group = queue.popleft()
        n_objects += len(group)
        check_part_count(n_objects, _MAX_OBJECTS)
        if path.count("/") > _MAX_DEPTH:
            raise ReadError(
                f"The file's groups are over the limit of {_MAX_DEPTH} levels. "
                "Save the variables that you need without groups."
            )
        groups[path] = {}
        for name in group:
            member = _open_member(group, name)
            if isinstance(member, h5py.Group) and member.id not in seen:
                seen.add(member.id)
                queue.append((posixpath.join(path, name), member))
            elif isinstance(member, h5py.Dataset) and not _is_bare_dimension(member):
                groups[path][name.removeprefix(_HIDDEN_PREFIX)] = member
    return groups


def _open_member(group: h5py.Group, name: str) -> h5py.HLObject | None:
    """Return a member, or None for a soft link. One that is kept in another file is refused."""
    link = group.get(name, getlink=True)
    if isinstance(link, h5py.SoftLink):
        return None
    if isinstance(link, h5py.HardLink):
        member = group[name]
        is_elsewhere = isinstance(member, h5py.Dataset) and (member.is_virtual or member.external)
        if not is_elsewhere:
            return member
    raise ReadError(
        f"{quote(name)} is kept in another file, which is not opened. "
        "Save a copy that holds the data itself."
    )


def _is_bare_dimension(dataset: h5py.Dataset) -> bool:
    return "not a netCDF variable" in str(dataset.attrs.get("NAME", ""))


def _is_data(dataset: h5py.Dataset) -> bool:
    """Tell whether it is an array, and not the coordinate of a dimension."""
    return bool(dataset.shape) and not dataset.is_scale


def choose_variables(groups: Groups, wanted: Sequence[str]) -> tuple[str, dict[str, Place]]:
    """Return the main group, and the places of the variables to read under the names they get.

    Those are the variables of that group and of the groups above it, and any other that is wanted.
    """
    places = {
        posixpath.join(group, name): Place(group, name)
        for group, variables in groups.items()
        for name in variables
    }
    wanted_by_path = {}
    for name in wanted:
        path = ROOT + name.lstrip("/")
        if "/" in name and path in places:
            wanted_by_path[name] = places[path]
    sought_keys = {name_key(name) for name in wanted if name not in wanted_by_path}
    sought_keys -= set(map(name_key, groups[ROOT]))
    wanted_in_group = {
        group: [name for name in variables if name_key(name) in sought_keys]
        for group, variables in groups.items()
    }

    if wanted_by_path:
        main_group = next(iter(wanted_by_path.values())).group
    elif any(wanted_in_group.values()):
        main_group = _group_with_most_wanted(groups, wanted_in_group)
    else:
        main_group = _only_group_with_data(groups, list(places))

    chosen: dict[str, Place] = {}
    for group, variables in groups.items():  # from the root down, so the nearest namesake stays
        if group == ROOT or f"{main_group}/".startswith(f"{group}/"):
            chosen |= {name: Place(group, name) for name in variables}
    for group, names in wanted_in_group.items():  # such as the positions, in a group of their own
        for name in names:
            chosen.setdefault(name, Place(group, name))
    others = {name: place for name, place in chosen.items() if place not in wanted_by_path.values()}
    return main_group, others | wanted_by_path


def _group_with_most_wanted(groups: Groups, wanted_in_group: dict[str, list[str]]) -> str:
    """Return the first such group, unless another is as good and has the same variable."""
    most = max(map(len, wanted_in_group.values()))
    best, *rivals = (group for group, names in wanted_in_group.items() if len(names) == most)
    names = wanted_in_group[best]
    rivals = [group for group in rivals if names[0] in wanted_in_group[group]]
    if rivals:
        variables = groups[best]
        example = max(names, key=lambda name: (variables[name].ndim, _is_data(variables[name])))
        paths = (f"{group.removeprefix(ROOT)}/{example}" for group in [best, *rivals])
        raise ReadError(f"Several groups hold {quote(example)}. Name one of {quote_all(paths, 6)}.")
    return best


def _only_group_with_data(groups: Groups, variable_paths: list[str]) -> str:
    """Return the root if it has data or no group has, and else the only group that has."""
    with_data = [group for group in groups if any(map(_is_data, groups[group].values()))]
    if not with_data or ROOT in with_data:
        return ROOT
    if len(with_data) > 1:
        listing = quote_all(path.removeprefix(ROOT) for path in variable_paths)
        raise ReadError(f"The variables are in groups. Name those you need among {listing}.")
    return with_data[0]
