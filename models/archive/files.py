"""NetCDF files that are written whole, and read only if they are."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from circopula.models.archive import format1, integrity

FORMAT_VERSION = 3  # the newest, which a linked fit needs
PLAIN_FORMAT = 2  # still written for a fit without parts, so that earlier releases open it

type Groups = dict[str, xr.Dataset]
"""A tree's groups by their paths, such as "/posterior"."""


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


def storable(text: object) -> str:
    """Return text that HDF5 can hold, which is UTF-8 without a NUL. Anything else is escaped."""
    return str(text).replace("\0", r"\0").encode(errors="backslashreplace").decode()


def _with_plain_labels(group: xr.Dataset) -> xr.Dataset:
    """Turn labels that are no numbers or times into text. The specification keeps the originals."""
    texts = {}
    for name, coord in group.coords.items():
        if not isinstance(coord.dtype, np.dtype) or coord.dtype.kind not in "iufbMm":
            labels = np.array([storable(label) for label in coord.to_numpy().ravel()], str)
            texts[name] = coord.dims, labels.reshape(coord.shape), coord.attrs
    return group.assign_coords(texts)


def groups_by_path(tree: xr.DataTree) -> Groups:
    return {node.path: node.to_dataset(inherit=False) for node in tree.subtree}


def netcdf_bytes(tree: xr.DataTree) -> bytes:
    """Build the file in memory: HDF5 handles a full disk badly, and a plain write does not."""
    groups = {path: _with_plain_labels(group) for path, group in groups_by_path(tree).items()}
    return bytes(xr.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf"))


def damaged(path: Path) -> ValueError:
    return ValueError(f"{path} is damaged, or is not a saved fit. Restore it, or fit again.")


@contextmanager
def _failure_as_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # HDF5 reports damage under many types
        raise damaged(path) from error


def read_tree(path: Path) -> tuple[xr.DataTree, int]:
    """Return the contents and the format of a file, if it is self-contained and whole."""
    with _failure_as_damage(path):
        reference = integrity.outside_reference(path)
    if reference:
        raise ValueError(f"{path} is refused: a saved fit stands alone, but {reference}.")

    with _failure_as_damage(path), xr.open_datatree(path, engine="h5netcdf") as tree:
        file_format = tree.attrs.get("circopula_format")
        if isinstance(file_format, int | np.integer) and 1 <= file_format <= FORMAT_VERSION:
            tree.load()
            checksum = format1.checksum(tree) if file_format == 1 else integrity.checksum(path)
            if tree.attrs["checksum"] == checksum:
                return tree, int(file_format)

    # These are raised outside the block, which would report them as damage.
    if not isinstance(file_format, int | np.integer):
        raise ValueError(f"{path} is a NetCDF file, but not a fit that circopula saved.")
    if file_format > FORMAT_VERSION:
        writer = tree.attrs.get("circopula_version")
        raise ValueError(
            f"{path} has format {file_format}, from circopula {writer}; "
            f"this version reads up to format {FORMAT_VERSION}. Upgrade circopula."
        )
    raise damaged(path)
