"""NetCDF 3 and 4, and the formats that are mistaken for them."""

import re
import warnings

from circopula.reading.errors import ReadError, quote
from circopula.reading.formats.netcdf.classic import SIGNATURES, read_classic
from circopula.reading.grids.rows import from_contents
from circopula.reading.tables.files import File
from circopula.reading.tables.table import Table

_HDF5 = b"\x89HDF"
_HDF5_IN_FULL = _HDF5 + b"\r\n\x1a\n"
_HDF4 = b"\x0e\x03\x13\x01"
_GRIB = re.compile(rb"GRIB...[\x01\x02]", re.DOTALL)
_GRIB_SEARCH_BYTES = 128  # chosen, not measured: room for a bulletin's heading to come first


def read(file: File) -> Table | None:
    if not (file.data.startswith(SIGNATURES) or _is_hdf5(file.data)):
        _refuse_grib_and_hdf4(file)
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            return _load(file)
    except ReadError:
        raise
    except MemoryError:
        raise ReadError(
            f"{quote(file.name)} does not fit in memory, or is damaged. Keep only what you need."
        ) from None
    except Exception as error:  # each layer has errors of its own
        raise ReadError(
            f"{quote(file.name)} is damaged, or is not NetCDF 3 or 4. Download or save it again."
        ) from error


def _load(file: File) -> Table:
    if file.data.startswith(SIGNATURES):
        return from_contents(read_classic(file.data), file.wanted, file.where)
    from circopula.reading.formats.netcdf.hdf5 import open_hdf5

    with open_hdf5(file.data, [*file.wanted, *file.where]) as contents:
        return from_contents(contents, file.wanted, file.where)


def _is_hdf5(data: bytes) -> bool:
    """Look for the signature at the start, or after a user block of 512, 1024, 2048... bytes."""
    if data.startswith(_HDF5):
        return True
    block_sizes = (512 * 2**power for power in range(len(data).bit_length()))
    return any(data.startswith(_HDF5_IN_FULL, size) for size in block_sizes)


def _refuse_grib_and_hdf4(file: File) -> None:
    if _GRIB.search(file.data[:_GRIB_SEARCH_BYTES]):
        raise ReadError(
            f"{quote(file.name)} is a GRIB file. Download it as NetCDF, or convert it with "
            "grib_to_netcdf or `cdo -f nc copy`."
        )
    if file.data.startswith(_HDF4):
        raise ReadError(f"{quote(file.name)} is an HDF4 file. Convert it to NetCDF with h4tonccf.")
