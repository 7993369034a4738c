"""What defines a linked model before anything is chosen: its variables and its arguments."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from inspect import signature

import numpy as np
import pandas as pd
import xarray as xr

from circopula.distributions.marginals import Fourier
from circopula.distributions.marginals.calms import WITH_CALMS
from circopula.models.checks.rounding_findings import rounding_that_matters
from circopula.models.data.design import covariate_frame, group_column, with_plain_cells
from circopula.models.data.labels import holds_tuples
from circopula.models.data.levels import with_plain_levels
from circopula.models.data.units import FULL_TURN
from circopula.models.data.values import Arguments, Values, given, owned
from circopula.models.linked.trends import HARMONIC_COUNTS, best_count
from circopula.models.specification.choices import Choices
from circopula.models.specification.families import Choice
from circopula.models.specification.margins import marginal_family, period_of
from circopula.models.specification.specification import Specification
from circopula.models.specification.structures import KINDS, Kind

LAYOUT_ARGUMENTS = ("coords", "lonlat", "spacing", "utc", "neighbours")
FOR_SPEEDS = ("speed_kernel", "harmonics")
SPEED_PRIORS = ("scale", "shape", "calm", "log_scale", "log_shape")
# A speed below this share of a strong one is a calm: it is the rounding error that arithmetic
# leaves in place of zero. Chosen, not measured: it is about the precision of a float32.
CALM_SHARE = 1e-7
STRONG_QUANTILE = 0.99  # not the maximum, which one wild value would set

type Table = dict[str, xr.DataArray]
"""By variable, on the same axes and in the caller's units."""


def _is_angle(marginal: Choice) -> bool:
    return period_of(marginal_family(marginal)) > 0


def is_speed(marginal: Choice) -> bool:
    return marginal_family(marginal) in WITH_CALMS


def _checked_speeds(name: str, speeds: xr.DataArray) -> xr.DataArray:
    """Refuse negative and infinite speeds, and set those that are all but zero to zero."""
    n_wrong = int(((speeds < 0) | np.isinf(speeds)).sum())
    if n_wrong:
        raise ValueError(
            f"{name} must be 0 or more, but {n_wrong:,} of its values are not. If they are codes, "
            "name them in missing=, or set them to NaN."
        )
    strong = speeds.quantile(STRONG_QUANTILE).item() if speeds.notnull().any() else 0.0
    return speeds.where(~(speeds <= CALM_SHARE * strong), 0.0)


def _rose_harmonics(radians: np.ndarray) -> int:
    """The number of harmonics, 1 or more, with which a Fourier marginal cross-validates best."""

    def loss(count: int, fitted: np.ndarray) -> float:
        marginal = Fourier(**Fourier.guess(radians[fitted], count))
        return -marginal.logpdf(radians[~fitted]).sum()

    return best_count(loss, radians.size, HARMONIC_COUNTS[1:]).harmonics


def _check_options(arguments: Arguments) -> None:
    harmonics, most = arguments.get("harmonics"), HARMONIC_COUNTS[-1]
    if harmonics is not None and harmonics not in range(most + 1):
        raise ValueError(f"harmonics must be from 0 to {most}, not {harmonics!r}.")
    if arguments.get("exact"):
        raise ValueError("exact=True is for one angle alone. Drop it, or the other variables.")


def _laid_out(
    kind: Kind, variables: Mapping[str, Values], arguments: Arguments
) -> tuple[Table, Arguments]:
    """The variables on common labelled axes, and the arguments that lay such a table out again."""
    for_others = (*Choices._fields, *FOR_SPEEDS)
    for_layout = {name: value for name, value in arguments.items() if name not in for_others}
    if unknown := for_layout.keys() - signature(kind.of).parameters.keys():
        raise ValueError(f"These data make a {kind.name}, which has no {', '.join(unknown)}.")
    table: Table = {}
    for name, values in variables.items():
        array, structure = kind.of(values, **for_layout)
        table[name] = structure.layout.labelled(array)
        lead = next(iter(table.values()))
        if not table[name].coords.equals(lead.coords):
            raise ValueError(f"{name} must have the shape and the labels of the angles.")
    return table, given(structure.arguments, *LAYOUT_ARGUMENTS)


def _without_tuples(arguments: Arguments, shape: tuple[int, ...]) -> Arguments:
    """`data` and `groups` in a form that can be saved, for those of them that have tuples."""
    plain: Arguments = {}
    data, groups = arguments.get("data"), arguments.get("groups")
    if isinstance(data, pd.DataFrame):
        labels = [data.index, data.columns, *(column for _, column in data.items())]
        if any(map(holds_tuples, labels)):
            plain["data"] = with_plain_cells(covariate_frame(data))
    if groups is not None and not isinstance(groups, str):
        column = group_column(groups, shape)
        if holds_tuples(column) or holds_tuples(column.index):
            plain["groups"] = with_plain_levels(column.reset_index(drop=True))
    return plain


@dataclass(frozen=True, eq=False)
class Recipe:
    kind: str
    """The name of the ready model that each variable gets."""
    table: Table
    """The first variable leads."""
    marginals: dict[str, Choice]
    arguments: Arguments
    """Those that the caller gave, and those that place the readings."""
    in_order: bool
    """False for rows with no time, which may be in any order."""

    @classmethod
    def of(
        cls,
        kind: Kind,
        variables: Mapping[str, Values],
        marginals: Mapping[str, Choice],
        arguments: Arguments,
        in_order: bool,
    ) -> "Recipe":
        _check_options(arguments)
        arguments = owned(arguments)
        table, layout_arguments = _laid_out(kind, variables, arguments)
        arguments.pop("times", None)  # the table's labels have them now
        arguments |= _without_tuples(arguments, next(iter(table.values())).shape)
        recipe = cls(kind.name, table, dict(marginals), arguments | layout_arguments, in_order)
        return recipe._with_checked_variables()

    def _with_checked_variables(self) -> "Recipe":
        for name in self.table:
            if name not in self.angles and name not in self.speeds:
                raise ValueError(
                    f'The marginal of {name} must be "weibull", "gamma" or "lognormal".'
                )
        table = self.checked(self.table)
        if self.lead not in self.angles:
            raise ValueError(f"{self.lead} needs a circular marginal, such as the von Mises.")
        return replace(self, table=table)

    def checked(self, table: Table) -> Table:
        """Readings of these variables, with their speeds checked, and no direction in a calm."""
        table = table | {name: _checked_speeds(name, table[name]) for name in self.speeds}
        if self.is_vector:
            table[self.lead] = table[self.lead].where(table[self.speeds[0]] != 0)
        return table

    @property
    def lead(self) -> str:
        return next(iter(self.table))

    @property
    def angles(self) -> list[str]:
        return [name for name, marginal in self.marginals.items() if _is_angle(marginal)]

    @property
    def speeds(self) -> list[str]:
        return [name for name, marginal in self.marginals.items() if is_speed(marginal)]

    @property
    def is_vector(self) -> bool:
        """Whether the variables are just one direction and its speed."""
        return len(self.table) == 2 and len(self.speeds) == 1

    @property
    def in_rows(self) -> bool:
        """Whether the readings are plain rows: without times, sites or groups."""
        return not self.in_order and self.table[self.lead].dims == ("time",)

    def priors(self, of_speed: bool) -> Arguments | str | None:
        """The caller's priors for the speeds, or else those for the angles."""
        priors = self.arguments.get("priors")
        if not isinstance(priors, Mapping):
            return priors
        chosen = {name: priors[name] for name in priors if (name in SPEED_PRIORS) == of_speed}
        return chosen or None

    def specification(self, name: str) -> Specification:
        """The model of one angle alone. Rounding and Fourier components are chosen if not given."""
        values, marginal = self.table[name], self.marginals[name]
        arguments = {key: value for key, value in self.arguments.items() if key not in FOR_SPEEDS}
        arguments |= {"angles": values, "marginal": marginal, "priors": self.priors(of_speed=False)}
        arguments["resolution"] = arguments.get("resolution") or None  # 0 means exact angles
        if marginal_family(marginal) is Fourier and "components" not in arguments:
            full_turn = FULL_TURN[arguments.get("units", "radians")]
            turns = values.to_numpy()[values.notnull()] / full_turn
            arguments["components"] = _rose_harmonics(2 * np.pi * turns)
        spec = Specification.of(KINDS[self.kind], arguments)
        if "resolution" in self.arguments:
            return spec
        step = rounding_that_matters(spec.angles)
        if not step:
            return spec
        return spec.changed({"resolution": float(np.round(spec.angles.units.length(step), 12))})

    def beside(self, values: xr.DataArray, arguments: Arguments) -> Specification:
        """A model of other values at the same times and sites."""
        shared = given(self.arguments, *LAYOUT_ARGUMENTS, "anisotropic")
        return Specification.of(KINDS[self.kind], shared | {"angles": values} | arguments)
