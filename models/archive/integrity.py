"""What a file must satisfy before it is believed: it is self-contained, and it is whole."""

import io
import json
from collections.abc import Mapping
from hashlib import sha256
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

from circopula.models.runtime.limits import require_memory

# For any other filter HDF5 looks for a plug-in.
BUILT_IN_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}
SEAL = ("/", "checksum")


def _irregularity(member: h5py.HLObject) -> str | None:
    if isinstance(member, h5py.Group):  # groups linked twice can make a loop
        return "is linked twice" if h5py.h5o.get_info(member.id).rc > 1 else None
    if not isinstance(member, h5py.Dataset):
        return None
    layout = member.id.get_create_plist()
    if layout.get_external_count() or layout.get_layout() == h5py.h5d.VIRTUAL:
        return "keeps its values elsewhere"
    filters = {layout.get_filter(i)[0] for i in range(layout.get_nfilters())}
    return "needs a plug-in" if filters - BUILT_IN_FILTERS else None


def outside_reference(path: Path) -> str | None:
    """What in the file points beyond it, if anything. No link is followed and no value read."""
    with h5py.File(path, "r") as file:
        links: dict[bytes, int] = {}
        file.id.links.visit(lambda name, link: links.update({name: link.type}), info=True)
        size = 0
        for name, kind in links.items():
            found = _irregularity(file[name]) if kind == h5py.h5l.TYPE_HARD else "is a link"
            if found:
                return f"{name.decode(errors='replace')!r} {found}"
            size += file[name].nbytes if isinstance(file[name], h5py.Dataset) else 0
    require_memory(size, f"Opening {path}", "Use a larger machine.")
    return None


def _content(values: object) -> bytes:
    array = np.asarray(values)
    if array.dtype.kind in "iufb":
        return array.dtype.name.encode() + array.astype(array.dtype.newbyteorder("<")).tobytes()
    return json.dumps([str(item) for item in array.ravel().tolist()]).encode()


def checksum(source: Path | io.BytesIO) -> str:
    """Of all that is stored but itself: names, shapes, values, coordinates and attributes.

    The values are taken undecoded, so that it does not depend on how xarray reads dates.
    """
    digest = sha256()

    def add(*parts: object) -> None:
        digest.update(json.dumps(parts).encode())

    def add_attributes(attributes: Mapping[str, object]) -> None:
        for name in sorted(attributes):
            add("attribute", name, sha256(_content(attributes[name])).hexdigest())

    with xr.open_datatree(source, engine="h5netcdf", decode_cf=False, cache=False) as tree:
        for node in sorted(tree.subtree, key=lambda node: node.path):
            add("group", node.path)
            own = node.to_dataset(inherit=False)
            add_attributes({k: v for k, v in own.attrs.items() if (node.path, k) != SEAL})
            for name in sorted(map(str, own.variables)):
                array = own.variables[name]
                add("variable", name, array.dims, array.shape, sha256(_content(array)).hexdigest())
                add_attributes(array.attrs)
    return digest.hexdigest()


def sealed(content: bytes) -> bytes:
    """A NetCDF file with its checksum written in."""
    found, buffer = checksum(io.BytesIO(content)), io.BytesIO(content)
    with h5py.File(buffer, "r+") as file:
        file.attrs.modify("checksum", found)
    return buffer.getvalue()
