"""A posterior in two stages: the marginal, and then the dependence given each draw of it.

It is a cut posterior (Smith, Yu, Nott and Frazier 2023): the copula cannot bend the marginal.
"""

import math
import time
from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import chdtri

from circopula.models.data.values import Arguments, Arrays
from circopula.models.estimation import seams
from circopula.models.estimation.adjusted_likelihood import MarginalPosterior
from circopula.models.estimation.identification import require_proper, require_separable
from circopula.models.estimation.posterior import Posterior, finished, with_seed
from circopula.models.estimation.sandwich import sandwich
from circopula.models.estimation.summary import Summary
from circopula.models.estimation.two_stage_point import allowance
from circopula.models.estimation.two_stages import (
    COLLAPSED,
    Draft,
    draft,
    few_effective,
    first_stage,
    two_stage_work,
)
from circopula.models.findings import Finding
from circopula.models.inference.conditional import STATS, Conditionals, fidelity_of
from circopula.models.inference.diagnostics import Fidelity, fidelity_findings, mixing_findings
from circopula.models.inference.population import Population, draw_population
from circopula.models.inference.posterior import Settings, posterior_tree, run_chains
from circopula.models.runtime.parallel import blas_threads, generator
from circopula.models.runtime.progress import track
from circopula.models.specification.specification import Specification

DRAWS = 1000  # in all the chains, which is enough as they are nearly independent
LEAST_POPULATION, FOR_EACH_COORDINATE = 400, 40
MOST_R_HAT = 1.05  # so few draws pass 1.01 by chance
CONFLICT = 1e-3  # the likelihood's p-value of the best draw, below which the priors are at odds


def stage_settings(options: Arguments) -> Settings:
    settings = Settings(**options)
    settings.check()
    return settings._replace(draws=options.get("draws", math.ceil(DRAWS / settings.chains)))


class TwoStagePosterior(Posterior):
    in_stages = True

    @property
    def _stages(self) -> xr.Dataset:
        return self.tree["stages"].to_dataset()

    @property
    def is_cut(self) -> bool:
        return bool(self._stages.attrs["adjusted"])

    def _fidelities(self) -> dict[str, Fidelity]:
        table = self._stages.to_dataframe()[list(Fidelity._fields)]
        return {str(stage): Fidelity(*row) for stage, row in table.iterrows()}

    def findings(self) -> list[Finding]:
        found = []
        for stage, fidelity in self._fidelities().items():
            found += fidelity_findings(stage, fidelity)
        found += mixing_findings(self.tree, [name for name, *_ in self.reported()], MOST_R_HAT)
        if self._stages.attrs["conflict"]:
            text = "The priors hold the marginal where the angles alone would rule it out."
            found.append(Finding("prior", text))
        consequence = (
            "Its posterior leans on its priors, and predictions that average over it may be "
            "less sharp than those of the point fit."
        )
        return found + few_effective(self.spec, self._stages.attrs["effective_size"], consequence)

    def summary(self, prob: float) -> Summary:
        summary = super().summary(prob)
        if self.is_cut and not self.spec.angles.periods.ndim:
            summary.notes.append(allowance(self.spec, self._stages.attrs["effective_size"]))
        return summary


def _with_own_origin(rough: Draft) -> tuple[Specification, np.ndarray]:
    """The model and its estimate, with a seam that does not follow each draw of the mean.

    It would cut through the steps. So it is fixed or, if angles lie there, free within its `room`.
    """
    spec, x = rough.spec, rough.x
    if not (spec.graph.joint.has_seam and seams.can_anchor(spec)):
        return spec, x
    if (ends := seams.room(spec, x)) is None:
        return seams.with_origin(spec, seams.implied_origin(spec, x)), x
    priors = spec.parts.priors if isinstance(spec.parts.priors, Mapping) else {}
    freed = spec.changed({"origin": "auto", "priors": {**priors, "origin": pm.Uniform.dist(*ends)}})
    origin = seams.implied_origin(spec, x) if rough.origin is None else rough.origin
    density = freed.graph.density
    is_origin = density.mask(lambda rv: rv.name == "origin")
    start = np.empty(is_origin.size)
    start[~is_origin], start[is_origin] = x, origin[~np.isnan(spec.angles.periods)]
    return freed, start


def _draw_marginal(
    marginal: MarginalPosterior, settings: Settings, rng: np.random.Generator
) -> Population:
    wanted = settings.chains * settings.draws
    count = max(wanted, LEAST_POPULATION, FOR_EACH_COORDINATE * int(marginal.own.sum()))
    with track("Drawing the marginal", None, settings.progressbar) as bar:
        drawn = draw_population(marginal, marginal.guide(), count, rng, bar)
    return Population(drawn.points[:wanted], drawn.log_densities[:wanted], drawn.fidelity)


def _draw_dependence(
    spec: Specification, x: np.ndarray, xs: np.ndarray, settings: Settings, rng: np.random.Generator
) -> tuple[np.ndarray, Arrays]:
    """The xs (chain, draw, coordinate), completed, and their statistics. x is the estimate."""
    free, periods = ~spec.graph.density.of_marginal, spec.graph.periods
    # A nugget's estimate may be zero, where its prior has no mass.
    start = np.where(free & np.isinf(periods), x.clip(-COLLAPSED, COLLAPSED), x)
    xs = np.where(free, start, xs)
    with track("Surveying the dependence", None, settings.progressbar):
        sampler = Conditionals(spec.objective("posterior"), free, periods, np.vstack([start, *xs]))
    each = zip(xs, rng.spawn(settings.chains), strict=True)
    chains = [partial(sampler.run_chain, given, own_rng) for given, own_rng in each]
    xs, stats = run_chains(chains, settings.chains * settings.draws, settings, sampler.is_costly)
    return xs, dict(zip(STATS, np.moveaxis(stats, -1, 0), strict=True))


def _stages_group(
    marginal: MarginalPosterior, first: Population, fidelities: Mapping[str, Fidelity]
) -> xr.Dataset:
    errors, best = marginal.errors, first.points[first.log_densities.argmax()]
    table = pd.DataFrame(list(fidelities.values()), pd.Index(list(fidelities), name="stage"))
    return table.to_xarray().assign_attrs(
        adjusted=int(errors is not None),
        effective_size=errors.effective_size if errors else marginal.spec.angles.n_used,
        conflict=int(2 * marginal.prior_and_fall(best)[1] > chdtri(best.size, CONFLICT)),
    )


def draw_in_stages(rough: Draft, settings: Settings, adjusted: bool) -> TwoStagePosterior:
    """Unless `adjusted`, the angles are taken as independent, and this is the usual posterior."""
    began, settings = time.perf_counter(), with_seed(settings)
    require_separable(rough.spec)
    require_proper(rough.spec)
    rng, shape = generator(settings.random_seed), (settings.chains, settings.draws)
    with blas_threads(1):
        spec, x = _with_own_origin(rough)
        density, own = spec.graph.density, spec.graph.density.of_marginal
        marginal = MarginalPosterior(spec, x, sandwich(spec, x) if adjusted else None)
        first = _draw_marginal(marginal, settings, rng)
        xs, fidelities = np.tile(x, (*shape, 1)), {"marginal": first.fidelity}
        xs[..., own] = first.points.reshape(*shape, -1)
        stats = {"lp": first.log_densities.reshape(shape)}
        if not own.all():
            xs, stats = _draw_dependence(spec, x, xs, settings, rng)
            fidelities["dependence"] = fidelity_of(stats)
            stats["lp"] += np.apply_along_axis(marginal, -1, xs[..., own])
        stats["diverging"] = np.zeros(xs.shape[:2], bool)  # ArviZ's plots look for it
        tree = posterior_tree(density, spec.data, xs, stats, spec.graph.period_by_name)
    tree["stages"] = _stages_group(marginal, first, fidelities)
    tree["posterior"].attrs["sampling_time"] = time.perf_counter() - began
    return TwoStagePosterior(spec, finished(spec, tree, "bayes", settings))


def sample_in_stages(spec: Specification, settings: Settings) -> TwoStagePosterior:
    require_separable(spec)
    with two_stage_work(spec) as bar:
        rough = draft(spec, first_stage(spec), bar)
    return draw_in_stages(rough, settings, adjusted=not spec.structure.independent)
