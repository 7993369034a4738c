"""Whether the chains can be trusted."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from circopula.models.findings import Finding

DIAGNOSTICS = ("mcse", "ess_bulk", "ess_tail", "r_hat")
FEWEST_DRAWS = 8  # in a chain, for any diagnostic
MOST_SATURATED = 0.05  # of a chain's trees at full depth; PyMC's threshold
LEAST_BFMI = 0.3  # ArviZ's threshold, after Betancourt (arXiv:1604.00695)
HEAVY_TAIL = 0.7  # Pareto k (Vehtari and others 2024)
LEAST_ACCEPTANCE, LEAST_IF_HEAVY, MOST_MEMORY = 0.15, 0.35, 0.6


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
    if finite.size < 100:
        return np.nan
    with np.errstate(all="ignore"):
        weights = np.exp(finite - finite.max())[None]
        try:
            return float(array_stats.pareto_khat(weights, r_eff=1, tail="right"))
        except ValueError:  # the largest weights are all equal
            return np.nan


def fidelity_findings(stage: str, fidelity: Fidelity) -> list[Finding]:
    """The moves mend a heavy tail for the most part, unless they are seldom accepted."""
    heavy = fidelity.pareto_k > HEAVY_TAIL
    least = LEAST_IF_HEAVY if heavy else LEAST_ACCEPTANCE
    serious = fidelity.memory > MOST_MEMORY or fidelity.acceptance < least
    seen = f"({fidelity.acceptance:.0%} of moves accepted, Pareto k {fidelity.pareto_k:.2f})"
    if serious:
        text = (
            f"The posterior of the {stage} is far from the approximation that guides its sampler "
            f"{seen}, so a tail or a second mode may be missed. Take a simpler model or firmer "
            "priors."
        )
        return [Finding("convergence", text, serious=True)]
    text = (
        f"The posterior of the {stage} has a longer tail than the approximation that guides its "
        f"sampler {seen}, so its intervals may be a little short."
    )
    return [Finding("method", text)] if heavy else []


def chain_diagnostics(draws: np.ndarray, *names: str) -> dict[str, np.ndarray]:
    """The named `DIAGNOSTICS`, or all, for draws (chain, draw, element)."""
    from arviz_stats.base import array_stats  # slow to import, and a point fit has no need of it

    if draws.shape[1] < FEWEST_DRAWS:
        return dict.fromkeys(names or DIAGNOSTICS, np.full(draws.shape[2], np.nan))
    chains = draws
    if len(draws) == 1:
        chains = draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1, draws.shape[2])
    ways: dict[str, Callable] = {
        "mcse": partial(array_stats.mcse, draws, method="mean"),
        "ess_bulk": partial(array_stats.ess, draws, method="bulk"),
        "ess_tail": partial(array_stats.ess, draws, method="tail", prob=(0.05, 0.95)),
        "r_hat": partial(array_stats.rhat, chains),
    }
    with np.errstate(all="ignore"):
        return {name: ways[name](chain_axis=0, draw_axis=1) for name in names or DIAGNOSTICS}


def _element(name: str, shape: tuple[int, ...], flat: int) -> str:
    return f"{name}{[int(i) for i in np.unravel_index(flat, shape)]}" if shape else name


def mixing_findings(
    idata: xr.DataTree, names: Sequence[str], most_r_hat: float = 1.01
) -> list[Finding]:
    """The worst R̂ and the fewest effective draws, over every element of these variables."""
    worst_r_hat, least_ess = (1.0, ""), (np.inf, "")
    for name in names:
        draws = idata["posterior"][name].to_numpy()
        shape, draws = draws.shape[2:], draws.reshape(*draws.shape[:2], -1)
        moving = np.flatnonzero(~(np.ptp(draws, axis=(0, 1)) <= 1e-12))
        if not moving.size:
            continue
        table = chain_diagnostics(draws[..., moving], "r_hat", "ess_bulk")
        r_hat, ess = np.nan_to_num(table["r_hat"], nan=np.inf), np.nan_to_num(table["ess_bulk"])
        worst_r_hat = max(worst_r_hat, (r_hat.max(), _element(name, shape, moving[r_hat.argmax()])))
        least_ess = min(least_ess, (ess.min(), _element(name, shape, moving[ess.argmin()])))
    if worst_r_hat[0] <= most_r_hat and least_ess[0] >= 100:
        return []
    text = (
        f"The chains have not fully converged: R̂ is {worst_r_hat[0]:.3f} for {worst_r_hat[1]}, "
        f"and {least_ess[1]} has {least_ess[0]:.0f} effective draws. Take more draws."
    )
    return [Finding("convergence", text, worst_r_hat[0] > 1.03 or least_ess[0] < 100)]


def _trajectories(stats: xr.DataTree) -> list[Finding]:
    """Divergences, trees that were cut short, and energies that move too slowly."""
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
    return mixing_findings(idata, names) + _trajectories(idata.children["sample_stats"])
