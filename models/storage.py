"""`load`: a saved fit as the classes that users hold."""

from os import PathLike

import xarray as xr

from circopula.models.archive import fits, linked
from circopula.models.base import CopulaModel
from circopula.models.fit import Fit
from circopula.models.multivariate import MultivariateModel
from circopula.models.series import TimeSeriesModel
from circopula.models.spacetime import SpaceTimeModel
from circopula.models.spatial import SpatialModel
from circopula.models.vector import LinkedModel

MODELS: dict[str, type[CopulaModel]] = {
    model.kind.name: model
    for model in (TimeSeriesModel, SpatialModel, MultivariateModel, SpaceTimeModel)
}


def _restored(saved: fits.Saved) -> Fit[CopulaModel]:
    fit = MODELS[saved.result.spec.structure.name].fit_of(saved.result)
    fit.metadata = saved.metadata
    fit.comparison = saved.comparison
    for weight, member in saved.stack:
        # A fit is a member of its own stack, where the file has None for it.
        fit.stack.append((weight, fit if member is None else _restored(member)))
    return fit


def _from_tree(tree: xr.DataTree, file_format: int) -> Fit[CopulaModel]:
    is_linked = "parts" in tree.children
    if not is_linked:
        return _restored(fits.restore(tree, file_format))
    parts, metadata = linked.restore(tree, file_format)
    fit = LinkedModel.holding_fit(parts)
    fit.metadata = metadata
    return fit


def load(path: str | PathLike) -> Fit[CopulaModel]:
    """Read a saved fit. Nothing in the file is run as code.

    If the fit has a marginal or a kernel of your own, import that class first.

    Args:
        path: A file that `Fit.save` or `circopula fit --out` wrote.

    Returns:
        The fit, with its model and data, ready to summarise and predict.

    Examples:
        >>> angles = [40, 48, 61, 57, 70, 66, 52, 45, 31, 36, 28, 41, 55, 63, 74, 68]
        >>> cc.TimeSeriesModel(angles, units="degrees").fit_ifm().save("fit.nc")
        >>> round(cc.load("fit.nc").estimates["mu"])
        52
    """
    return fits.read(path, _from_tree)
