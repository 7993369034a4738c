"""What `pm.sample`'s arguments mean to our sampler. Each is honoured or refused, never dropped."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from circopula.distributions.backend.pymc_internals import (
    StartDict,
    initial_values,
    untransformed_name,
)
from circopula.models.findings import extra
from circopula.models.inference.density import Density, Objective

type InitialValues = StartDict | Sequence[StartDict | None] | None

# What our sampler does anyway, beside `pm.sample`'s defaults.
ALREADY_SO = {"backend": "numba", "blas_cores": 1}


def draws_and_model(
    first: int | pm.Model | None, draws: int | None, model: pm.Model | None
) -> tuple[int | None, pm.Model]:
    """The draws and the model, either of which may be the one positional argument, `first`."""
    if isinstance(first, pm.Model):
        if model is not None:
            raise TypeError("model was given twice, by position and by name.")
        model = first
    elif first is not None:
        if draws is not None:
            raise TypeError("draws was given twice, by position and by name.")
        if not isinstance(first, int | np.integer):
            raise TypeError(
                "The first argument is a whole number of draws or a pm.Model, "
                f"not a {type(first).__name__}."
            )
        draws = int(first)
    return draws, pm.modelcontext(model)


def split_nuts_options(
    nuts: Mapping[str, object] | None, **by_name: object
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of NUTS that may come by name or in `nuts`, if set; and the rest of `nuts`."""
    chosen, rest = {}, dict(nuts or {})
    for name, value in by_name.items():
        if name in rest:
            if value is not None:
                raise TypeError(f"{name} was given twice, by name and in nuts=.")
            value = rest.pop(name)
        if value is not None:
            chosen[name] = value
    return chosen, rest


def refuse_others(options: Mapping[str, object]) -> None:
    """Raise for any of `pm.sample`'s remaining options that would change something."""
    parameters = inspect.signature(pm.sample).parameters
    defaults = {name: parameter.default for name, parameter in parameters.items()}
    for name, value in options.items():
        harmless = [table[name] for table in (defaults, ALREADY_SO) if name in table]
        if not harmless:
            raise TypeError(f"circopula.sample has no argument {name!r}.")
        if value not in harmless:
            raise ValueError(
                f"The sampler that crosses walls cannot honour {name}=, so drop it or, on a model "
                'without walls, add nuts_sampler="pymc".'
            )


def reported_names(model: pm.Model, var_names: Sequence[str] | None) -> list[str]:
    known = [rv.name for rv in model.free_RVs + model.deterministics]
    if var_names is None:
        return known
    names = [var_names] if isinstance(var_names, str) else list(var_names)
    if not names or any(name not in known for name in names):
        raise ValueError(f"var_names must be some of {', '.join(known)}, not {names}.")
    return names


def chain_starts(
    model: pm.Model, density: Density, initvals: InitialValues, seeds: Sequence[int]
) -> list[np.ndarray | None]:
    """The starting x of each chain, or None if the caller chose none. Each has one of `seeds`."""
    by_chain = initvals if isinstance(initvals, Sequence) else [initvals] * len(seeds)
    if len(by_chain) != len(seeds):
        raise ValueError(
            f"initvals has {len(by_chain)} entries, but there are {len(seeds)} chains."
        )
    return [
        _starting_point(model, density, values, seed) if values else None
        for values, seed in zip(by_chain, seeds, strict=True)
    ]


def _starting_point(model: pm.Model, density: Density, values: StartDict, seed: int) -> np.ndarray:
    free = [rv.name for rv in model.free_RVs]
    for name in map(str, values):
        if untransformed_name(name) not in free:
            raise ValueError(f"initvals names {name!r}; the free variables are {', '.join(free)}.")
    try:
        with np.errstate(all="ignore"):
            parts = initial_values(density.model, values, seed)
        if [part.shape for part in parts] != density.shapes:
            raise ValueError("The shapes differ.")
    except (TypeError, ValueError, AssertionError) as error:
        raise ValueError(
            'Each of initvals must be numbers of its variable\'s shape, "prior" or "support_point".'
        ) from error
    x = density.join(parts)
    if not np.isfinite(x).all() or not np.isfinite(Objective(density, "posterior", {})(x)[0]):
        raise ValueError("The density is zero at initvals; choose values inside the priors.")
    return x


class Extras(NamedTuple):
    """`idata_kwargs`: further groups, and labels."""

    log_likelihood: bool | Sequence[str] = False
    log_prior: bool | Sequence[str] = False
    coords: Mapping[str, Sequence] | None = None
    dims: Mapping[str, Sequence[str]] | None = None

    @classmethod
    def read(cls, idata_kwargs: Mapping | None) -> "Extras":
        options = dict(idata_kwargs or {})
        for name in ("include_transformed", "save_warmup"):  # harmless while they are off
            if not options.get(name):
                options.pop(name, None)
        if refused := sorted(options.keys() - cls._fields):
            raise ValueError(
                f"idata_kwargs may hold {', '.join(cls._fields)}, but not {', '.join(refused)}."
            )
        return cls(**options)

    def add_to(self, idata: xr.DataTree, model: pm.Model, compile: bool) -> None:
        """Compute the groups that were asked for."""
        for group, wanted, compute in (
            ("log_likelihood", self.log_likelihood, pm.stats.compute_log_likelihood),
            ("log_prior", self.log_prior, pm.stats.compute_log_prior),
        ):
            if not wanted:
                continue
            with extra(f"The group {group}"):
                compute(
                    idata,
                    var_names=None if wanted is True else wanted,
                    model=model,
                    progressbar=False,
                    compile_kwargs=None if compile else {"mode": "FAST_COMPILE"},
                )

    def label(self, idata: xr.DataTree) -> None:
        """Apply `coords` and `dims` to every group that has the model's variables."""
        if not (self.coords or self.dims):
            return
        with extra("The labels of idata_kwargs"):
            for group in idata.children.keys() - {"cells"}:
                idata[group] = self._labelled(idata[group].to_dataset())

    def _labelled(self, group: xr.Dataset) -> xr.Dataset:
        coords, dims = self.coords or {}, self.dims or {}
        arrays = {}
        for name, array in group.items():
            old_dims = [dim for dim in array.dims if dim not in ("chain", "draw")]
            # A log-density has fewer axes than its variable.
            pairs = zip(old_dims, dims.get(str(name), ()), strict=False)
            arrays[name] = array.rename({old: new for old, new in pairs if new and new != old})
        group = xr.Dataset(arrays, attrs=group.attrs)
        return group.assign_coords({dim: list(coords[dim]) for dim in coords if dim in group.dims})
