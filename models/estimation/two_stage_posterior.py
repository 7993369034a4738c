"""A posterior in two stages: the marginal, and then the dependence given each draw of it.

It is a cut posterior (Smith, Yu, Nott and Frazier 2023): the copula cannot distort the marginal.
See docs/two-stages.md, "The cut posterior".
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
from circopula.models.estimation.coordinates import origin_mask
from circopula.models.estimation.identification import require_proper, require_separable
from circopula.models.estimation.posterior import Posterior, finish_tree, with_seed
from circopula.models.estimation.sandwich import sandwich
from circopula.models.estimation.summary import Summary
from circopula.models.estimation.two_stage_point import dependence_note
from circopula.models.estimation.two_stages import (
    COORDINATE_LIMIT,
    Draft,
    draft,
    effective_size_findings,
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

# In all the chains. It is enough, as they are nearly independent: the mean's error is 3% of the sd.
DEFAULT_DRAWS = 1000

# The rest are chosen, not measured.
# The sequential Monte Carlo needs enough points to estimate a covariance, however few are wanted.
LEAST_POPULATION = 400
POPULATION_PER_COORDINATE = 40
MOST_R_HAT = 1.05  # so few draws exceed the usual 1.01 by chance
# The priors are at odds with the data if the likelihood ratio's p is below this at the best draw.
CONFLICT_P_VALUE = 1e-3


def stage_settings(options: Arguments) -> Settings:
    """The sampler's settings, checked, with the default number of draws of two stages."""
    settings = Settings(**options)
    settings.check()
    if "draws" in options:
        return settings
    return settings._replace(draws=math.ceil(DEFAULT_DRAWS / settings.chains))


class TwoStagePosterior(Posterior):
    in_stages = True

    @property
    def _stages(self) -> xr.Dataset:
        return self.tree["stages"].to_dataset()

    @property
    def is_cut(self) -> bool:
        return bool(self._stages.attrs["adjusted"])

    def findings(self) -> list[Finding]:
        stages = self._stages
        findings = []
        for stage, row in stages.to_dataframe()[list(Fidelity._fields)].iterrows():
            findings += fidelity_findings(str(stage), Fidelity(*row))
        findings += mixing_findings(self.tree, [name for name, *_ in self.reported()], MOST_R_HAT)
        if stages.attrs["conflict"]:
            text = "The priors hold the marginal where the angles alone would rule it out."
            findings.append(Finding("prior", text))
        consequence = (
            "Its posterior leans on its priors, and predictions that average over it may be "
            "less sharp than those of the point fit."
        )
        findings += effective_size_findings(self.spec, stages.attrs["effective_size"], consequence)
        return findings

    def summary(self, prob: float) -> Summary:
        summary = super().summary(prob)
        if self.is_cut and not self.spec.angles.periods.ndim:
            summary.notes.append(dependence_note(self.spec, self._stages.attrs["effective_size"]))
        return summary


def _with_seam_detached(rough: Draft) -> tuple[Specification, np.ndarray]:
    """The model and its estimate, with a seam that does not follow each draw of the mean.

    One that did would cut through the steps. So it is fixed or, if angles lie near it, it is a
    parameter with a uniform prior on `seams.allowed_arcs`.
    """
    spec, x = rough.spec, rough.x
    if not (spec.graph.joint.has_seam and seams.can_anchor(spec)):
        return spec, x
    arcs = seams.allowed_arcs(spec, x)
    if arcs is None:
        return seams.with_origin(spec, seams.implied_origin(spec, x)), x
    priors = spec.parts.priors if isinstance(spec.parts.priors, Mapping) else {}
    freed = spec.changed({"origin": "auto", "priors": {**priors, "origin": pm.Uniform.dist(*arcs)}})
    origin = seams.implied_origin(spec, x) if rough.origin is None else rough.origin
    is_origin = origin_mask(freed)
    estimate = np.empty(is_origin.size)
    estimate[~is_origin] = x
    estimate[is_origin] = origin[~np.isnan(spec.angles.periods)]
    return freed, estimate


def _draw_marginal(
    marginal: MarginalPosterior, settings: Settings, rng: np.random.Generator
) -> Population:
    """The first stage: one draw of the marginal's coordinates for each draw of each chain."""
    wanted = settings.chains * settings.draws
    n_coordinates = int(marginal.of_marginal.sum())
    size = max(wanted, LEAST_POPULATION, POPULATION_PER_COORDINATE * n_coordinates)
    with track("Drawing the marginal", None, settings.progressbar) as bar:
        drawn = draw_population(marginal, marginal.proposal(), size, rng, bar)
    return Population(drawn.points[:wanted], drawn.log_densities[:wanted], drawn.fidelity)


def _draw_dependence(
    spec: Specification,
    estimate: np.ndarray,
    xs: np.ndarray,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Arrays]:
    """The second stage: draws of the dependence, given the marginal's in xs.

    Returns the completed xs (chain, draw, coordinate), and the sampler's statistics by name.
    """
    free = ~spec.graph.density.of_marginal
    periods = spec.graph.periods
    # A nugget's estimate may be zero, where its prior has no mass.
    inside_range = estimate.clip(-COORDINATE_LIMIT, COORDINATE_LIMIT)
    start = np.where(free & np.isinf(periods), inside_range, estimate)
    xs = np.where(free, start, xs)
    with track("Surveying the dependence", None, settings.progressbar):
        sampler = Conditionals(spec.objective("posterior"), free, periods, np.vstack([start, *xs]))
    chains = [
        partial(sampler.run_chain, chain_xs, chain_rng)
        for chain_xs, chain_rng in zip(xs, rng.spawn(settings.chains), strict=True)
    ]
    xs, stats = run_chains(chains, settings.chains * settings.draws, settings, sampler.is_costly)
    return xs, dict(zip(STATS, np.moveaxis(stats, -1, 0), strict=True))


def _stages_group(
    marginal: MarginalPosterior, population: Population, fidelities: Mapping[str, Fidelity]
) -> xr.Dataset:
    """The tree's group "stages": how well each stage was sampled, and how ℓ was adjusted."""
    errors = marginal.errors
    best = population.points[population.log_densities.argmax()]
    _, fall = marginal.prior_and_fall(best)
    table = pd.DataFrame(list(fidelities.values()), pd.Index(list(fidelities), name="stage"))
    return table.to_xarray().assign_attrs(
        adjusted=int(errors is not None),
        effective_size=errors.effective_size if errors else marginal.spec.angles.n_used,
        conflict=int(2 * fall > chdtri(best.size, CONFLICT_P_VALUE)),
    )


def draw_in_stages(rough: Draft, settings: Settings, adjusted: bool) -> TwoStagePosterior:
    """The posterior of a drafted model.

    Unless `adjusted`, the first stage takes the angles as independent, and is the usual posterior.
    """
    began = time.perf_counter()
    settings = with_seed(settings)
    require_separable(rough.spec)
    require_proper(rough.spec)
    rng = generator(settings.random_seed)
    shape = (settings.chains, settings.draws)
    with blas_threads(1):
        spec, estimate = _with_seam_detached(rough)
        density = spec.graph.density
        of_marginal = density.of_marginal
        marginal = MarginalPosterior(spec, estimate, sandwich(spec, estimate) if adjusted else None)
        population = _draw_marginal(marginal, settings, rng)
        fidelities = {"marginal": population.fidelity}
        xs = np.tile(estimate, (*shape, 1))
        xs[..., of_marginal] = population.points.reshape(*shape, -1)
        if of_marginal.all():
            stats = {"lp": population.log_densities.reshape(shape)}
        else:
            xs, stats = _draw_dependence(spec, estimate, xs, settings, rng)
            fidelities["dependence"] = fidelity_of(stats)
            stats["lp"] += np.apply_along_axis(marginal, -1, xs[..., of_marginal])
        stats["diverging"] = np.zeros(xs.shape[:2], bool)  # ArviZ's plots look for it
        tree = posterior_tree(density, spec.data, xs, stats, spec.graph.period_by_name)
    tree["stages"] = _stages_group(marginal, population, fidelities)
    tree["posterior"].attrs["sampling_time"] = time.perf_counter() - began
    finish_tree(spec, tree, "bayes", settings)
    return TwoStagePosterior(spec, tree)


def sample_in_stages(spec: Specification, settings: Settings) -> TwoStagePosterior:
    """The posterior in two stages of the model as it is specified."""
    require_separable(spec)
    with two_stage_work(spec) as bar:
        rough = draft(spec, first_stage(spec), bar)
    return draw_in_stages(rough, settings, adjusted=not spec.structure.independent)
