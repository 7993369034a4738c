"""What `pm.sample`'s arguments mean to our sampler. Each is honoured or refused, never dropped."""

import inspect
from collections.abc import Mapping, Sequence
from typing import NamedTuple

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
    """The one positional argument may be either."""
    if first is not None:
        name, keyword = ("model", model) if isinstance(first, pm.Model) else ("draws", draws)
        if keyword is not None:
            raise TypeError(f"{name} was given twice, by position and by name.")
        if isinstance(first, pm.Model):
            model = first
        elif isinstance(first, int | np.integer):
            draws = int(first)
        else:
            raise TypeError(
                "The first argument is a whole number of draws or a pm.Model, "
                f"not a {type(first).__name__}."
            )
    return draws, pm.modelcontext(model)


def refuse_others(options: Mapping[str, object]) -> None:
    """Raise for any of `pm.sample`'s remaining options that would change something."""
    defaults = {name: p.default for name, p in inspect.signature(pm.sample).parameters.items()}
    for name, value in options.items():
        usual = [table[name] for table in (defaults, ALREADY_SO) if name in table]
        if not usual:
            raise TypeError(f"circopula.sample has no argument {name!r}.")
        if value not in usual:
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
    """For each chain, which has one of the `seeds`, its point if the caller chose one."""
    each = initvals if isinstance(initvals, Sequence) else [initvals] * len(seeds)
    if len(each) != len(seeds):
        raise ValueError(f"initvals has {len(each)} entries, but there are {len(seeds)} chains.")
    return [
        _point(model, density, given, seed) if given else None
        for given, seed in zip(each, seeds, strict=True)
    ]


def _point(model: pm.Model, density: Density, given: StartDict, seed: int) -> np.ndarray:
    free = [rv.name for rv in model.free_RVs]
    for name in map(str, given):
        if untransformed_name(name) not in free:
            raise ValueError(f"initvals names {name!r}; the free variables are {', '.join(free)}.")
    try:
        with np.errstate(all="ignore"):
            parts = initial_values(density.model, given, seed)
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
        given = dict(idata_kwargs or {})
        for name in ("include_transformed", "save_warmup"):
            if not given.get(name):
                given.pop(name, None)
        if refused := sorted(given.keys() - cls._fields):
            raise ValueError(
                f"idata_kwargs may hold {', '.join(cls._fields)}, but not {', '.join(refused)}."
            )
        return cls(**given)

    def add_to(self, idata: xr.DataTree, model: pm.Model, compile: bool) -> None:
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
        if not (self.coords or self.dims):
            return
        with extra("The labels of idata_kwargs"):
            for group in idata.children.keys() - {"cells"}:
                idata[group] = self._labelled(idata[group].to_dataset())

    def _labelled(self, group: xr.Dataset) -> xr.Dataset:
        arrays, coords = {}, self.coords or {}
        for name, array in group.items():
            own = [dim for dim in array.dims if dim not in ("chain", "draw")]
            # A log-density has fewer axes than its variable.
            renamed = zip(own, (self.dims or {}).get(str(name), ()), strict=False)
            arrays[name] = array.rename({old: new for old, new in renamed if new and new != old})
        group = xr.Dataset(arrays, attrs=group.attrs)
        return group.assign_coords({dim: list(coords[dim]) for dim in coords if dim in group.dims})
