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


def _irregularity(member: h5py.HLObject) -> str | None:
    """Say what a group or dataset does that a saved fit never would, if anything."""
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
    """Say what in the file points beyond it, if anything. No link is followed and no value read.

    A file whose values would not fit in memory is refused here too.
    """
    with h5py.File(path, "r") as file:
        links: dict[bytes, int] = {}
        file.id.links.visit(lambda name, link: links.update({name: link.type}), info=True)
        size = 0
        for name, kind in links.items():
            shown = repr(name.decode(errors="replace"))
            if kind != h5py.h5l.TYPE_HARD:
                return f"{shown} is a link"
            member = file[name]
            if fault := _irregularity(member):
                return f"{shown} {fault}"
            if isinstance(member, h5py.Dataset):
                size += member.nbytes
    require_memory(size, f"Opening {path}", "Use a larger machine.")
    return None


def _digest_of(values: object) -> str:
    """Return a digest of numbers or text that is the same on every machine."""
    array = np.asarray(values)
    if array.dtype.kind in "iufb":
        content = array.dtype.name.encode() + array.astype(array.dtype.newbyteorder("<")).tobytes()
    else:
        content = json.dumps([str(item) for item in array.ravel().tolist()]).encode()
    return sha256(content).hexdigest()


def checksum(source: Path | io.BytesIO) -> str:
    """Return a digest of the names, shapes, values and attributes, all but the stored checksum.

    The values are taken undecoded, so that it does not depend on how xarray reads dates.
    """
    digest = sha256()

    def add(*parts: object) -> None:
        digest.update(json.dumps(parts).encode())

    def add_attributes(attributes: Mapping[str, object]) -> None:
        for name in sorted(attributes):
            add("attribute", name, _digest_of(attributes[name]))

    with xr.open_datatree(source, engine="h5netcdf", decode_cf=False, cache=False) as tree:
        for node in sorted(tree.subtree, key=lambda node: node.path):
            add("group", node.path)
            group = node.to_dataset(inherit=False)
            attributes = dict(group.attrs)
            if node.path == "/":
                attributes.pop("checksum", None)
            add_attributes(attributes)
            for name in sorted(map(str, group.variables)):
                array = group.variables[name]
                add("variable", name, array.dims, array.shape, _digest_of(array))
                add_attributes(array.attrs)
    return digest.hexdigest()


def sealed(content: bytes) -> bytes:
    """Return a NetCDF file with its checksum written in."""
    digest = checksum(io.BytesIO(content))
    buffer = io.BytesIO(content)
    with h5py.File(buffer, "r+") as file:
        file.attrs.modify("checksum", digest)
    return buffer.getvalue()
