"""The verbs that take a saved fit, and `study`."""

import os
import sys
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

import circopula as cc

SavedFit = Annotated[Path, Argument(metavar="FIT", help="A file that `fit --out` wrote.")]
DayFirst = Annotated[
    bool | None,
    Option("--dayfirst/--monthfirst", help="How to read 01/02/2024.", show_default=False),
]
Decimal = Annotated[Literal["point", "comma"] | None, Option(help="How to read 1,234.")]
Encoding = Annotated[str | None, Option(help="Of a text file, such as cp1252.")]
Sheet = Annotated[str | None, Option(help="A workbook's (name or number), or a JSON's table.")]
Units = Annotated[
    Literal[
        "degrees", "radians", "hours", "tens", "tenths", "gon", "points8", "points16", "points32"
    ]
    | None,
    Option(metavar="UNIT", help="degrees, radians, hours; tens, tenths, gon; points8, 16 or 32."),
]
Missing = Annotated[list[str] | None, Option(metavar="CODE", help="Also means missing.")]
Where = Annotated[
    list[str] | None, Option(metavar="COL=VALUE", help="Read only these rows: depth=10.")
]
Conflicts = Annotated[
    Literal["first", "last", "drop"] | None, Option(help="Of rows that disagree at one time.")
]


def check_output(out: Path | None, *inputs: Path | None) -> None:
    """Refuse an --out that cannot be written or is an input, before any work is done."""
    if out is None:
        return
    folder = out.resolve().parent
    if out.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise OSError(
            f"Cannot write {out}: give a file name in a folder that exists and is writable."
        )
    if out.exists() and any(path and path.exists() and out.samefile(path) for path in inputs):
        raise OSError(f"--out {out} would overwrite an input. Choose another name.")


def predict(
    saved: SavedFit,
    at: Annotated[
        Path | None,
        Option(metavar="FILE", help="Sites, times or covariates, as the fit names them."),
    ] = None,
    grid: Annotated[int | None, Option(metavar="N", help="An N × N grid over the sites.")] = None,
    ahead: Annotated[int | None, Option(metavar="N", help="Forecast N steps.")] = None,
    prob: Annotated[float, Option(help="The probability of the arc.")] = 0.95,
    out: Annotated[
        Path | None, Option(metavar="FILE", help=".csv, .nc or .geojson; else CSV is printed.")
    ] = None,
    draws: Annotated[int | None, Option(min=0, help="Draws to keep in a .nc file.")] = None,
    joint: Annotated[bool, Option("--joint", help="Draw whole fields or paths.")] = False,
    seed: Annotated[
        int | None, Option(min=0, help="Of the draws; by default derived from the fit.")
    ] = None,
    dayfirst: DayFirst = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Krige, forecast or, with none of --at, --grid and --ahead, fill in the gaps."""
    check_output(out, saved, at)
    if at is not None and grid is not None:
        raise ValueError("Give either --at or --grid.")
    from circopula import exporting, targets

    keeps_draws = out is not None and exporting.check_format(out) == ".nc"
    fit = cc.load(saved)
    options = {}
    if at is not None:
        options = targets.from_file(fit, at, dayfirst, decimal, encoding, sheet)
    elif grid is not None:
        options["at"] = targets.grid(fit, grid)
    if seed is not None:
        options["random_seed"] = seed
    if not keeps_draws:
        draws = 0
    prediction = fit.predict(**options, prob=prob, ahead=ahead, draws=draws, joint=joint)
    if out is None:
        sys.stdout.write(exporting.as_csv(prediction))
    else:
        cc.export(prediction, out)
        print(f"Wrote {out}", file=sys.stderr)


def backtest(
    saved: SavedFit,
    file: Annotated[
        Path, Argument(metavar="FILE", help="Later readings, under the fit's column names.")
    ],
    ahead: Annotated[
        str, Option(metavar="TIME|N", help="A duration such as 6h, or a number of steps.")
    ] = "1",
    prob: Annotated[float, Option(help="The probability of the arc.")] = 0.95,
    json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Every forecast, as .csv, .nc or .geojson.")
    ] = None,
    dayfirst: DayFirst = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    units: Units = None,
    missing: Missing = None,
    where: Where = None,
    conflicts: Conflicts = None,
) -> None:
    """Forecast later readings with the parameters held, and score that beside persistence."""
    check_output(out, saved, file)
    from circopula import describing, exporting, later

    keeps_draws = out is not None and exporting.check_format(out) == ".nc"
    fit = cc.load(saved)
    reading = {
        "dayfirst": dayfirst,
        "decimal": decimal,
        "encoding": encoding,
        "sheet": sheet,
        "units": units,
        "missing": missing,
        "where": where,
        "conflicts": conflicts,
    }
    readings, data = later.from_table(fit, file, reading)
    result = fit.backtest(readings, ahead, prob, data=data, draws=None if keeps_draws else 0)
    if out is not None:
        cc.export(result, out)
        print(f"Wrote {out}", file=sys.stderr)
    print(describing.backtest_as_json(result) if json else describing.backtest_in_words(result))


def report(
    saved: SavedFit,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="By default FIT with the ending .html.")
    ] = None,
) -> None:
    """Write one HTML page with the estimates, findings, checks and a forecast or map."""
    out = out or saved.with_suffix(".html")
    check_output(out, saved)
    cc.report(cc.load(saved), out)
    print(out)


def study(
    name: Annotated[Literal["sandhoppers", "adriatic", "wind", "maze"], Argument()],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="For the figures; by default results/NAME.")
    ] = None,
    data: Annotated[
        Path | None,
        Option(metavar="FILE", help="For wind an NDBC file or mast.csv; for maze a CSV."),
    ] = None,
) -> None:
    """Run a case study: print its tables and write its figures."""
    if data is not None and name not in ("wind", "maze"):
        raise ValueError("--data is for the wind study and the maze. Otherwise set CIRCOPULA_DATA.")
    os.environ.setdefault("MPLBACKEND", "Agg")
    folder = out or Path("results", name)
    folder.mkdir(parents=True, exist_ok=True)
    from circopula.case_studies import adriatic, maze, sandhoppers, wind

    match name:
        case "sandhoppers":
            sandhoppers.run(folder)
        case "adriatic":
            adriatic.run(folder)
        case "wind":
            wind.run(folder, data)
        case "maze":
            maze.run(folder, data)
