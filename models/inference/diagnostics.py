"""Whether the chains can be trusted."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from circopula.models.findings import Finding

DIAGNOSTICS = ("mcse", "ess_bulk", "ess_tail", "r_hat")

MOST_R_HAT = 1.01  # Vehtari and others (2021, arXiv:1903.08008)
MOST_SATURATED = 0.05  # of a chain's trees at full depth; PyMC's threshold
LEAST_BFMI = 0.3  # ArviZ's threshold, after Betancourt (arXiv:1604.00695)
MOST_PARETO_K = 0.7  # Vehtari and others (2024); above it the tail is heavy

# The rest are chosen, not measured.
FEWEST_DRAWS = 8  # in a chain: a lone chain is halved, and ArviZ needs four draws in each
FEWEST_WEIGHTS = 100  # for a Pareto k, which is fitted to their upper tail alone
CONSTANT_RANGE = 1e-12  # draws that differ by no more are one value but for rounding
SERIOUS_R_HAT = 1.03  # from `MOST_R_HAT` up to this, a few more draws will do
LEAST_ESS = 100  # with fewer, a mean's Monte Carlo error is over a tenth of the posterior's sd
# Beyond these, a guided sampler's draws owe too much to where they started.
LEAST_ACCEPTANCE, LEAST_ACCEPTANCE_IF_HEAVY = 0.15, 0.35
MOST_MEMORY = 0.6


class Fidelity(NamedTuple):
    """How well the guide of a Metropolis sampler served."""

    acceptance: float
    pareto_k: float
    """Of the target over the guide, at independent draws of the guide."""
    memory: float
    """The share of a draw's starting point that its moves are expected to leave."""


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the weights' upper tail; NaN if they are too few to tell."""
    from arviz_stats.base import array_stats

    finite = log_weights[np.isfinite(log_weights)]
    if finite.size < FEWEST_WEIGHTS:
        return np.nan
    with np.errstate(all="ignore"):
        weights = np.exp(finite - finite.max())[None]
        try:
            return float(array_stats.pareto_khat(weights, r_eff=1, tail="right"))
        except ValueError:  # the largest weights are all equal
            return np.nan


def fidelity_findings(stage: str, fidelity: Fidelity) -> list[Finding]:
    """A finding if the guide of this stage served badly.

    The moves mend a heavy tail for the most part, unless they are seldom accepted.
    """
    is_heavy = fidelity.pareto_k > MOST_PARETO_K
    least_acceptance = LEAST_ACCEPTANCE_IF_HEAVY if is_heavy else LEAST_ACCEPTANCE
    figures = f"({fidelity.acceptance:.0%} of moves accepted, Pareto k {fidelity.pareto_k:.2f})"
    if fidelity.memory > MOST_MEMORY or fidelity.acceptance < least_acceptance:
        text = (
            f"The posterior of the {stage} is far from the approximation that guides its sampler "
            f"{figures}, so a tail or a second mode may be missed. Take a simpler model or firmer "
            "priors."
        )
        return [Finding("convergence", text, serious=True)]
    if is_heavy:
        text = (
            f"The posterior of the {stage} has a longer tail than the approximation that guides "
            f"its sampler {figures}, so its intervals may be a little short."
        )
        return [Finding("method", text)]
    return []


def chain_diagnostics(draws: np.ndarray, *names: str) -> dict[str, np.ndarray]:
    """The named `DIAGNOSTICS`, or all, for draws (chain, draw, element)."""
    from arviz_stats.base import array_stats  # slow to import, and a point fit has no need of it

    names = names or DIAGNOSTICS
    chains, length, elements = draws.shape
    if length < FEWEST_DRAWS:
        return dict.fromkeys(names, np.full(elements, np.nan))
    several_chains = draws
    if chains == 1:  # R̂ then compares its halves
        several_chains = draws[0, : length // 2 * 2].reshape(2, -1, elements)
    functions: dict[str, Callable] = {
        "mcse": partial(array_stats.mcse, draws, method="mean"),
        "ess_bulk": partial(array_stats.ess, draws, method="bulk"),
        "ess_tail": partial(array_stats.ess, draws, method="tail", prob=(0.05, 0.95)),
        "r_hat": partial(array_stats.rhat, several_chains),
    }
    with np.errstate(all="ignore"):
        return {name: functions[name](chain_axis=0, draw_axis=1) for name in names}


class _Extreme(NamedTuple):
    """A diagnostic's worst value so far, and the element that has it."""

    value: float
    element: str


def _element_name(name: str, shape: tuple[int, ...], flat_index: int) -> str:
    if not shape:
        return name
    return f"{name}{[int(i) for i in np.unravel_index(flat_index, shape)]}"


def mixing_findings(
    idata: xr.DataTree, names: Sequence[str], most_r_hat: float = MOST_R_HAT
) -> list[Finding]:
    """A finding if any element of these variables has a high R̂ or few effective draws."""
    r_hat, ess = _Extreme(1.0, ""), _Extreme(np.inf, "")
    for name in names:
        draws = idata["posterior"][name].to_numpy()
        shape = draws.shape[2:]
        draws = draws.reshape(*draws.shape[:2], -1)
        is_constant = np.ptp(draws, axis=(0, 1)) <= CONSTANT_RANGE
        varying = np.flatnonzero(~is_constant)
        if not varying.size:
            continue
        table = chain_diagnostics(draws[..., varying], "r_hat", "ess_bulk")
        r_hats = np.nan_to_num(table["r_hat"], nan=np.inf)
        sizes = np.nan_to_num(table["ess_bulk"])
        highest = _Extreme(r_hats.max(), _element_name(name, shape, varying[r_hats.argmax()]))
        lowest = _Extreme(sizes.min(), _element_name(name, shape, varying[sizes.argmin()]))
        r_hat, ess = max(r_hat, highest), min(ess, lowest)
    if r_hat.value <= most_r_hat and ess.value >= LEAST_ESS:
        return []
    text = (
        f"The chains have not fully converged: R̂ is {r_hat.value:.3f} for {r_hat.element}, "
        f"and {ess.element} has {ess.value:.0f} effective draws. Take more draws."
    )
    serious = r_hat.value > SERIOUS_R_HAT or ess.value < LEAST_ESS
    return [Finding("convergence", text, serious)]


def _nuts_findings(stats: xr.DataTree) -> list[Finding]:
    """Findings for divergences, trees that were cut short, and energies that move too slowly."""
    texts = []
    if divergences := int(stats["diverging"].sum()):
        texts.append(
            f"{divergences} of the transitions diverged, so a tail may be missed. "
            "Raise target_accept."
        )
    if "reached_max_treedepth" in stats:  # older fits lack it
        saturated = float(stats["reached_max_treedepth"].mean("draw").max())
        if saturated > MOST_SATURATED:
            texts.append(
                f"A chain reached the maximum tree depth in {saturated:.0%} of its transitions. "
                "Raise max_treedepth, or reparameterise."
            )
    energy = stats["energy"].to_numpy()
    if energy.shape[1] >= FEWEST_DRAWS and stats["n_steps"].any():
        with np.errstate(all="ignore"):
            bfmi = ((np.diff(energy) ** 2).mean(axis=1) / energy.var(axis=1)).min()
        if bfmi < LEAST_BFMI:
            texts.append(
                f"A chain's BFMI is {bfmi:.2f}, below {LEAST_BFMI}, so it may miss the tails. "
                "Reparameterise: a hierarchy may need its non-centred form."
            )
    return [Finding("convergence", text, serious=True) for text in texts]


def sampler_findings(idata: xr.DataTree, names: Sequence[str]) -> list[Finding]:
    """Chains that disagree or mix slowly in the named variables, and faults of NUTS itself."""
    return mixing_findings(idata, names) + _nuts_findings(idata.children["sample_stats"])
