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


def checksum(tree: xr.DataTree) -> str:
    """Of the numbers and the specification alone."""
    digest = sha256()
    for node in sorted(tree.subtree, key=lambda node: node.path):
        digest.update(str(node.attrs.get("specification", "")).encode())
        for name in sorted(map(str, node.data_vars)):
            if node[name].dtype.kind in "iufb":
                digest.update(np.nan_to_num(node[name].to_numpy().astype("<f8"), nan=0.5).tobytes())
    return digest.hexdigest()


def _reads_the_same(name: str, formula: str, data: pd.DataFrame, units: Units) -> bool:
    def read(text: str) -> tuple[list[str], Arrays]:
        design = Design.learn(data, {name: text}, False, units)
        arrays, _ = design.arrays(data, np.arange(len(data)))
        return design.predictors[0].terms, arrays

    terms_then, then = read(Format1Formula(formula))
    try:
        terms, now = read(formula)
    except ValueError:
        return False
    return terms == terms_then and all(np.allclose(now[key], then[key], 1e-6, 1e-6) for key in then)


def migrated(model: str, arguments: Arguments) -> Arguments:
    """The arguments that build today the model that these built then."""
    changes: Arguments = {"exact": True}  # no copula integrated its latent values out
    if model in TIMED_MODELS:
        changes["spacing"] = "exact"  # no calendar or rounding made times even
    for name in ("mean", "concentration"):
        formula, units = arguments.get(name), Units(arguments["units"])
        if formula and not _reads_the_same(name, formula, arguments["data"], units):
            changes[name] = Format1Formula(formula)
            warn(
                f"This fit was made when {name}={formula!r} was misread: ^ was exclusive or, not "
                "a power; whole numbers overflowed; a name in backticks was new at each mention. "
                "It keeps that reading, and predicts what it did. Fit again for the usual meaning."
            )
    return arguments | changes


def warn_of_namesake(choice: object, family: Family) -> None:
    """Format 1 kept a class's bare name, which does not tell a user's from ours."""
    if is_ours(family) and choice in [own.__name__ for own in users_classes(str(choice))]:
        warn(
            f"The file names {choice}, and is too old to say whether yours or circopula's. "
            "It is read as circopula's; if you fitted your own, fit again."
        )
