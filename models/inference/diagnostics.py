"""Whether the chains can be trusted."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats

from circopula.models.findings import Finding


def chain_diagnostics(draws: np.ndarray) -> dict[str, np.ndarray]:
    """R̂, effective sizes and the mean's Monte Carlo error, for draws (chain, draw, element)."""
    axes = {"chain_axis": 0, "draw_axis": 1}
    if draws.shape[1] < 8:
        return dict.fromkeys(
            ("mcse", "ess_bulk", "ess_tail", "r_hat"), np.full(draws.shape[2], np.nan)
        )
    halves = (
        draws
        if len(draws) > 1
        else draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1, draws.shape[2])
    )
    with np.errstate(all="ignore"):
        return {
            "mcse": array_stats.mcse(draws, method="mean", **axes),
            "ess_bulk": array_stats.ess(draws, method="bulk", **axes),
            "ess_tail": array_stats.ess(draws, method="tail", prob=(0.05, 0.95), **axes),
            "r_hat": array_stats.rhat(halves, **axes),
        }


def sampler_findings(idata: xr.DataTree, names: Sequence[str]) -> list[Finding]:
    """Divergences, chains that disagree, and too few effective draws."""
    found, worst_r_hat, least_ess = [], (1.0, ""), (np.inf, "")
    for name in names:
        draws = idata["posterior"][name].to_numpy()
        draws = draws.reshape(*draws.shape[:2], -1)
        draws = draws[..., np.ptp(draws, axis=(0, 1)) > 1e-12]
        if draws.size:
            table = chain_diagnostics(draws[..., :: max(draws.shape[2] // 50, 1)])
            worst_r_hat = max(worst_r_hat, (np.nan_to_num(table["r_hat"], nan=np.inf).max(), name))
            least_ess = min(least_ess, (np.nan_to_num(table["ess_bulk"]).min(), name))
    if worst_r_hat[0] > 1.01 or least_ess[0] < 100:
        text = (
            f"The chains have not fully converged: R̂ is {worst_r_hat[0]:.3f} for {worst_r_hat[1]}, "
            f"and {least_ess[1]} has {least_ess[0]:.0f} effective draws. Take more draws and tune."
        )
        found.append(Finding("convergence", text, worst_r_hat[0] > 1.03 or least_ess[0] < 100))
    if divergences := int(idata["sample_stats"]["diverging"].sum()):
        text = (
            f"{divergences} of the transitions diverged, so a tail may be missed. "
            "Raise target_accept."
        )
        found.append(Finding("convergence", text, serious=True))
    return found
