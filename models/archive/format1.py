"""Files of format 1 keep the meaning that they had when they were written."""

from hashlib import sha256

import numpy as np
import pandas as pd
import xarray as xr

from circopula.models.data.design import Design
from circopula.models.data.formulas.expressions import Format1Formula
from circopula.models.data.units import Units
from circopula.models.data.values import Arguments, Arrays
from circopula.models.findings import warn
from circopula.models.specification.families import Family, is_ours, users_classes

TIMED_MODELS = ("TimeSeriesModel", "SpaceTimeModel")
# Chosen, not measured: two readings of a formula that differ by less differ only by rounding.
TERM_TOLERANCE = 1e-6


def checksum(tree: xr.DataTree) -> str:
    """Return format 1's checksum, which covers only the numbers and the specification."""
    digest = sha256()
    for node in sorted(tree.subtree, key=lambda node: node.path):
        digest.update(str(node.attrs.get("specification", "")).encode())
        for name in sorted(map(str, node.data_vars)):
            if node[name].dtype.kind in "iufb":
                numbers = node[name].to_numpy().astype("<f8")
                digest.update(np.nan_to_num(numbers, nan=0.5).tobytes())  # a NaN's bytes can vary
    return digest.hexdigest()


def _reads_the_same(name: str, formula: str, data: pd.DataFrame, units: Units) -> bool:
    """Whether a formula gives the same terms and values today as it did in format 1."""

    def read(text: str) -> tuple[list[str], Arrays]:
        design = Design.learn(data, {name: text}, False, units)
        arrays, _ = design.arrays(data, np.arange(len(data)))
        return design.predictors[0].terms, arrays

    old_terms, old_arrays = read(Format1Formula(formula))
    try:
        terms, arrays = read(formula)
    except ValueError:
        return False
    return terms == old_terms and all(
        np.allclose(arrays[key], old_arrays[key], rtol=TERM_TOLERANCE, atol=TERM_TOLERANCE)
        for key in old_arrays
    )


def migrated(model: str, arguments: Arguments) -> Arguments:
    """Return arguments that build today the model that these built when the file was written."""
    changes: Arguments = {"exact": True}  # no copula integrated its latent values out
    if model in TIMED_MODELS:
        changes["spacing"] = "exact"  # no calendar or rounding made times even
    units = Units(arguments["units"])
    for name in ("mean", "concentration"):
        formula = arguments.get(name)
        if formula and not _reads_the_same(name, formula, arguments["data"], units):
            changes[name] = Format1Formula(formula)
            warn(
                f"This fit was made when {name}={formula!r} was misread: ^ was exclusive or, not "
                "a power; whole numbers overflowed; a name in backticks was new at each mention. "
                "It keeps that reading, and predicts what it did. Fit again for the usual meaning."
            )
    return arguments | changes


def warn_of_namesake(choice: object, family: Family) -> None:
    """Warn if a user's class has the name of ours: format 1 kept only a class's bare name."""
    if is_ours(family) and choice in [theirs.__name__ for theirs in users_classes(str(choice))]:
        warn(
            f"The file names {choice}, and is too old to say whether yours or circopula's. "
            "It is read as circopula's; if you fitted your own, fit again."
        )
