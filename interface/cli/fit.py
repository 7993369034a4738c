"""The verb `fit`."""

import sys
import warnings
from collections.abc import Container
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option
from typer.models import OptionInfo

import circopula as cc
from circopula.cli.verbs import (
    Conflicts,
    DayFirst,
    Decimal,
    Encoding,
    Missing,
    Sheet,
    Units,
    Where,
    check_output,
)
from circopula.spelling import as_flags


def _column(text: str) -> OptionInfo:
    return Option(metavar="COL", help=text, show_default=False)


def _number_or(word: str, text: str | None, flag: str) -> str | float | None:
    """The value of a flag that takes either a number or one word."""
    if text is None or text == word:
        return text
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{flag} takes a number or {word}, not {text!r}.") from None


def _in_brief(result: "cc.Fit", warned: Container[str]) -> str:
    """The default output, less the sentences in `warned`, which follow as warnings."""
    from circopula import describing

    brief = describing.at_a_glance(result)
    cautions = [as_flags(text) for text in brief.cautions if text not in warned]
    return brief._replace(cautions=cautions).text()


def _in_full(result: "cc.Fit", warned: Container[str]) -> str:
    """The output of --verbose, less the sentences in `warned`."""
    from circopula import describing

    summary = result.summary()
    answer = result._brief(summary).answer
    summary.notes = [as_flags(note) for note in summary.notes if note not in warned]
    blocks = ["\n".join(answer), str(summary)]
    if result.comparison is not None:
        blocks.append(result.comparison.to_string(float_format="{:.4g}".format))
    blocks.append(
        "\n".join([describing.what_was_fitted(result), *describing.what_was_read(result)])
    )
    return "\n\n".join(blocks)


def fit(
    file: Annotated[Path, Argument(metavar="FILE", help="CSV, xlsx, NetCDF, JSON, EPW, …")],
    angle: Annotated[
        list[str] | None, _column("The angles. Repeat it for several variables.")
    ] = None,
    u: Annotated[
        str | None, _column("With --v, the eastward component, in place of --angle.")
    ] = None,
    v: Annotated[str | None, _column("The northward component.")] = None,
    linear: Annotated[
        list[str] | None, _column("A speed or height to model beside the angle.")
    ] = None,
    track: Annotated[
        Literal["heading", "turn"] | None,
        Option(help="Make the angle from positions, with the columns step and speed."),
    ] = None,
    time: Annotated[list[str] | None, _column("The time. Repeat it if it spans columns.")] = None,
    group: Annotated[str | None, _column("What tells series or fields apart.")] = None,
    x: Annotated[str | None, _column("With --y, planar coordinates.")] = None,
    y: Annotated[str | None, _column("The second planar coordinate.")] = None,
    lon: Annotated[str | None, _column("With --lat, coordinates in degrees.")] = None,
    lat: Annotated[str | None, _column("The latitude.")] = None,
    wide: Annotated[bool, Option("--wide", help="The --angle columns hold one variable.")] = False,
    series_length: Annotated[
        int | None, Option(metavar="N", help="Cut the rows into series of N.")
    ] = None,
    units: Units = None,
    convention: Annotated[
        Literal["compass", "math"] | None, Option(help="From north or east.")
    ] = None,
    direction: Annotated[Literal["from", "towards"] | None, Option(help="Winds come from.")] = None,
    calm: Annotated[Literal["zero", "none"] | None, Option(help="Whether 0 means calm.")] = None,
    speed: Annotated[str | None, _column("Rows where it is 0 are calm.")] = None,
    missing: Missing = None,
    dayfirst: DayFirst = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    where: Where = None,
    conflicts: Conflicts = None,
    flagged: Annotated[
        Literal["drop", "keep"] | None, Option(help="Readings that the file marks as bad.")
    ] = None,
    marginal: Annotated[
        list[str] | None, Option(metavar="NAME", help="vonmises, mixture, fourier, axial, …")
    ] = None,
    components: Annotated[int | None, Option(metavar="N", help="Lobes or harmonics (2).")] = None,
    harmonics: Annotated[
        int | None, Option(min=0, metavar="N", help="Of the direction, in a speed's law.")
    ] = None,
    kernel: Annotated[
        str | None, Option(metavar="NAME", help="ar1, ar2, car1, exponential, matern32, …")
    ] = None,
    time_kernel: Annotated[
        str | None, Option(metavar="NAME", help="In time, when there are sites too.")
    ] = None,
    nugget: Annotated[
        bool, Option("--nugget", help="Add noise that no other site or time explains.")
    ] = False,
    anisotropic: Annotated[
        bool, Option("--anisotropic", help="Let the range depend on direction.")
    ] = False,
    neighbours: Annotated[
        int | None, Option(min=0, metavar="N", help="Vecchia neighbours; 0 is exact.")
    ] = None,
    copula: Annotated[
        str | None,
        Option(metavar="NAME", help="gaussian, wrapped or projected; by default chosen."),
    ] = None,
    offset: Annotated[
        bool, Option("--offset", help="Let projected steps be shorter on one side.")
    ] = False,
    origin: Annotated[
        str | None, Option(metavar="ANGLE|auto", help="Where the cdf starts.")
    ] = None,
    resolution: Annotated[
        float | None, Option(min=0, metavar="STEP", help="Of rounding; 0 for none.")
    ] = None,
    covariate: Annotated[list[str] | None, _column("A covariate of the mean direction.")] = None,
    mean: Annotated[
        str | None, Option(metavar="FORMULA", help="Such as 'depth + (1|animal)'.")
    ] = None,
    concentration: Annotated[
        str | None, Option(metavar="FORMULA", help="For the concentration.")
    ] = None,
    mean_by_group: Annotated[
        bool, Option("--mean-by-group", help="A mean for each --group.")
    ] = False,
    select: Annotated[
        bool, Option("--select", help="Choose the model by cross-validation.")
    ] = False,
    method: Annotated[
        Literal["ifm", "bayes", "mle", "map", "nuts"] | None,
        Option(help="By default, two stages; bayes gives their posterior."),
    ] = None,
    draws: Annotated[int | None, Option(metavar="N", help="For each chain.")] = None,
    tune: Annotated[int | None, Option(metavar="N", help="Warm-up iterations (500).")] = None,
    chains: Annotated[int | None, Option(metavar="N", help="How many (4).")] = None,
    target_accept: Annotated[float | None, Option(metavar="P", help="Of NUTS.")] = None,
    seed: Annotated[int | None, Option(min=0, metavar="N", help="For a repeatable result.")] = None,
    verbose: Annotated[
        bool, Option("--verbose", help="Print every parameter, note and assumption.")
    ] = False,
    json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    out: Annotated[Path | None, Option(metavar="FILE", help="Save the fit as NetCDF.")] = None,
) -> None:
    """Fit a model to the angles in a file."""
    # The flags are `circopula.fit`'s arguments. A switch that is off was not given, but for
    # --monthfirst, which is dayfirst=False.
    options = {
        name: value for name, value in locals().items() if value is not False or name == "dayfirst"
    }
    check_output(out, file)
    for name in ("file", "covariate", "seed", "verbose", "json", "out"):
        options.pop(name, None)
    options["origin"] = _number_or("auto", origin, "--origin")
    if neighbours == 0:
        options["neighbours"] = "exact"
    with warnings.catch_warnings(record=True) as raised:  # they follow the answer
        result = cc.fit(file, covariates=covariate or (), random_seed=seed, **options)
    if "choice" in result.metadata:
        result.metadata["choice"] = as_flags(result.metadata["choice"])
    if out is not None:
        result.save(out)
    from circopula import describing

    warned = {str(warning.message): warning.category for warning in raised}
    if json:
        print(describing.as_json(result), flush=True)
    elif verbose:
        print(_in_full(result, warned), flush=True)
    else:
        print(_in_brief(result, warned), flush=True)
    for text, category in warned.items():
        warnings.showwarning(text, category, __file__, 0)
    if out is not None:
        print(f"Saved {out}", file=sys.stderr)
