"""Reading beside pandas, and the refusal of each kind of file that is over a limit."""

import gzip
import io
import tempfile
import time
import timeit
import zipfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
from memory import cap_memory

from circopula.reading import ReadError, limits, read

CASES = Path(__file__).parents[1] / "tests" / "reference" / "cases"
MEMORY = 3_000_000_000
ROWS, CELL = limits.MAX_ROWS + 100_000, 150_000_000


def repeated(name: str, n_header_lines: int, n_rows: int = ROWS) -> bytes:
    *header, row = (CASES / name).read_bytes().splitlines(True)[: n_header_lines + 1]
    return b"".join(header) + row * n_rows


def workbook(rows: bytes) -> bytes:
    content = io.BytesIO()
    with (
        zipfile.ZipFile(CASES / "merged.xlsx") as model,
        zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        sheet = b"<worksheet><sheetData>" + rows + b"</sheetData></worksheet>"
        for name in model.namelist():
            archive.writestr(name, sheet if "sheet1.xml" in name else model.read(name))
    return content.getvalue()


def netcdf(n_rows: int) -> bytes:
    with h5netcdf.File(content := io.BytesIO(), "w") as file:
        file.dimensions = {"row": n_rows}
        file.create_variable("dir", ("row",), "f4", chunks=(100_000,), compression="gzip")
    return content.getvalue()


TOO_LARGE = {
    "text, size": lambda: b"dir\n" + b"100.000000\n" * 20_000_000,
    "gzip, size": lambda: gzip.compress(b"dir\n" + b"1\n" * 110_000_000, 1),
    "text, rows": lambda: b"dir\n" + b"100\n" * ROWS,
    "text, cells": lambda: (b"100" + b",1" * 29 + b"\n") * 1_000_000,
    "text, cells far down": lambda: b"100 1\n" * 1000 + (b"10 " * 60_000 + b"\n") * 1000,
    "text, one cell": lambda: b"n,dir\n1,100\n2," + b"x" * CELL,
    "text, one line": lambda: b"n,dir\n1,100\n2," + b"x " * (CELL // 2),
    "ISD, rows": lambda: repeated("packed_wind.csv", 1),
    "NDBC, rows": lambda: repeated("buoy_2000.txt", 1),
    "PVGIS, rows": lambda: repeated("typical_year.csv", 4),
    "EPW, cells": lambda: repeated("building.epw", 8, 1_000_000),
    "xvg, rows": lambda: repeated("dihedral.xvg", 5),
    "CODAR, rows": lambda: repeated("radar.ruv", 9),
    "JSON, rows": lambda: b"[" + b'{"dir":100},' * ROWS + b"{}]",
    "JSON, one cell": lambda: b'[{"dir":"' + b"x" * CELL + b'"}]',
    "Parquet, rows": lambda: pd.DataFrame({"dir": np.zeros(ROWS)}).to_parquet(),
    "Parquet, one cell": lambda: pd.DataFrame({"dir": ["x" * CELL]}).to_parquet(),
    "NetCDF, rows": lambda: netcdf(10**10),
    "xlsx, rows": lambda: workbook(b"<row><c><v>100</v></c></row>" * ROWS),
    "xlsx, one cell": lambda: workbook(b'<row><c t="str"><v>' + b"x" * CELL + b"</v></c></row>"),
    "xlsx, unpacked": lambda: workbook(b" " * (limits.MAX_UNPACKED_BYTES + 1)),
}


def refusal(path: Path) -> tuple[float, str]:
    cap_memory(MEMORY)
    start = time.perf_counter()
    try:
        read(path, angle="dir")
    except ReadError as error:
        return time.perf_counter() - start, str(error).partition(". ")[0]
    raise AssertionError("The file was read.")


def plain_csv(path: Path, n_rows: int = 300_000) -> None:
    rng = np.random.default_rng(0)
    columns = {"time": pd.date_range("2000", periods=n_rows, freq="10min")}
    columns |= {"dir": rng.uniform(0, 360, n_rows), "speed": rng.gamma(2, 2, n_rows)}
    pd.DataFrame(columns).to_csv(path, index=False, float_format="%.1f")
    ours, theirs = (
        min(timeit.repeat(work, number=1, repeat=3))
        for work in (
            lambda: read(path, angle="dir", time="time"),
            lambda: pd.read_csv(path, parse_dates=["time"]),
        )
    )
    print(f"CSV of {n_rows:,} rows: {ours:.2f} s, {ours / theirs:.1f} times pandas' {theirs:.2f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        plain_csv(path := Path(folder, "data"))
        for kind, content in TOO_LARGE.items():
            path.write_bytes(content())
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                print("{:22}{:5.1f} s  {}".format(kind, *fresh.submit(refusal, path).result()))
