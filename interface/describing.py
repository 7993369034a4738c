"""A fit and its backtests, in words and as JSON."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from circopula.models.briefing import METHODS
from circopula.models.data.spreads import spreads
from circopula.models.estimation.brief import Brief
from circopula.models.fit import Fit
from circopula.models.linked_fit import LinkedFit
from circopula.models.point_fit import PointFit
from circopula.reading.roles.conventions import SENSES

# The attributes of a backtest that are printed: of every one, and of a direction with its speed.
BACKTEST_SCORES = ("ahead", "scored", "crps", "persistence_crps", "coverage", "prob")
VECTOR_SCORES = ("energy", "speed_coverage")
PERFECT_CRPS = 1e-12  # zero but for rounding error, so that no ratio can be taken to it


def _from_metadata(fit: Fit, *keys: str) -> dict[str, object]:
    """The entries with these keys that the fit has. A fit of arrays lacks those about a file."""
    return {key: fit.metadata[key] for key in keys if key in fit.metadata}


def _counts(fit: Fit) -> dict[str, object]:
    """How many rows of the file were used and missing; or, without a file, how many angles."""
    angles = fit.result.spec.angles
    of_angles = {"n_used": angles.n_used, "n_missing": int(np.isnan(angles.table).sum())}
    return of_angles | _from_metadata(fit, "n_used", "n_missing", "n_rows", "left_out")


def _rows_used(fit: Fit) -> str:
    metadata = fit.metadata
    used = f"{metadata['source']}: {metadata['n_used']:,} of {metadata['n_rows']:,} rows were used"
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in metadata["left_out"].items())
    return f"{used}; left out: {reasons}." if reasons else f"{used}."


def what_was_read(fit: Fit) -> list[str]:
    """Sentences on the rows that were used, how the angles are measured, and all assumptions."""
    metadata = fit.metadata
    units = fit.model.units.name
    if "n_rows" not in metadata:
        counts = _counts(fit)
        used, missing = counts["n_used"], counts["n_missing"]
        return [f"{used:,} angles in {units} were used; {missing:,} were missing."]
    sentences = [_rows_used(fit)]
    if not metadata.get("assumptions_describe_angles"):
        sentences.append(
            f"Angles ({metadata['label']}) are in {units}, {SENSES[metadata['convention']]}, "
            f"and give the direction {metadata['direction']}."
        )
    return [*sentences, *metadata["assumptions"]]


def at_a_glance(fit: Fit) -> Brief:
    """The fit's own brief, and two lines on what was read."""
    brief = fit._brief(fit.summary())
    angles = (
        f"Angles: {fit.model.units.name}, {SENSES[fit.metadata['convention']]}, "
        f"direction {fit.metadata['direction']} (--units, --convention, --direction)."
    )
    rows = f"{_rows_used(fit)} For more give --verbose."
    return brief._replace(about=[*brief.about, angles, rows])


def what_was_fitted(fit: Fit) -> str:
    return f"{fit.model!r}, by {METHODS[fit.method].after_by}."


def _jsonable(value: object) -> object:
    """The value with lists for arrays, text for keys, and None for NaN and infinity."""
    if isinstance(value, dict):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _jsonable(value.tolist())
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None
    return value


def _sample_spreads(fit: Fit) -> dict[str, dict[str, object]]:
    """The resultant length and circular sd of the readings themselves, by variable."""
    angles = fit.result.spec.angles
    lone_name = fit.metadata.get("label", "angles")
    return {
        name or lone_name: {"resultant_length": length, "circular_sd": angles.units.length(sd)}
        for name, (length, sd) in spreads(angles).items()
    }


def _axis_labels(fit: Fit) -> dict[str, list[str]]:
    """The labels along each axis of the estimates that are arrays."""
    posterior = fit.tree["posterior"]
    if isinstance(fit, LinkedFit):
        dims = set(posterior.dims)
    else:
        dims = {dim for *_, variable in fit.result.reported() for dim in variable.dims}
    names = sorted(str(dim) for dim in dims - {"chain", "draw"})
    return {name: [str(label) for label in posterior[name].to_numpy()] for name in names}


def as_json(fit: Fit) -> str:
    """What `circopula fit --json` prints."""
    spec = fit.result.spec
    entries: dict[str, object] = {
        "model": type(fit.model).__name__,
        "description": spec.describe(),
        "method": fit.method,
        "units": spec.angles.units.name,
        "estimates": fit.estimates,
        "summary": fit.summary().to_dict("index"),
        "sample": _sample_spreads(fit),
    }
    if isinstance(fit, PointFit):
        for name in ("std_errors", "loglik", "aic", "bic", "converged"):
            entries[name] = getattr(fit, name)
    else:
        entries["random_seed"] = int(fit.tree.attrs["random_seed"])
    if isinstance(fit, LinkedFit) and fit.linked.speeds:
        entries["sectors"] = fit.sectors().to_dict("index")
    entries["labels"] = _axis_labels(fit)
    entries |= _counts(fit)
    entries |= _from_metadata(fit, "convention", "direction", "assumptions", "choice")
    entries["findings"] = [finding._asdict() for finding in fit.findings]
    if fit.comparison is not None:
        entries["comparison"] = fit.comparison.to_dict("index")
    return json.dumps(_jsonable(entries), indent=2, allow_nan=False)


def backtest_as_json(backtest: xr.Dataset) -> str:
    """What `circopula backtest --json` prints."""
    entries = {}
    for name in (*BACKTEST_SCORES, *VECTOR_SCORES):
        if name in backtest.attrs:
            value = backtest.attrs[name]
            entries[name] = None if pd.isna(value) else value
    entries["in_sample"] = bool(backtest.attrs["in_sample"])
    return json.dumps(entries)


def _horizon_in_words(ahead: str | int) -> str:
    if isinstance(ahead, str):
        return ahead
    return "1 step" if ahead == 1 else f"{ahead} steps"


def _gain_in_words(crps: float, baseline: float) -> str:
    """Such as " (3.1% better)"; nothing if the baseline is perfect."""
    if baseline <= PERFECT_CRPS:
        return ""
    change = crps / baseline - 1
    return f" ({abs(change):.1%} {'worse' if change > 0 else 'better'})"


def backtest_in_words(backtest: xr.Dataset) -> str:
    """A backtest's scores beside those of persistence, in a sentence or two."""
    scores = backtest.attrs
    opening = f"{_horizon_in_words(scores['ahead'])} ahead"
    if not scores["scored"]:
        return f"{opening}, no reading has another at its forecast's origin to be scored beside."
    crps, baseline = scores["crps"], scores["persistence_crps"]
    text = (
        f"{opening}, the CRPS is {crps:.4g} against persistence's {baseline:.4g}"
        f"{_gain_in_words(crps, baseline)}, and {scores['prob']:.0%} arcs cover "
        f"{scores['coverage']:.1%} of {scores['scored']:,} readings."
    )
    if "energy" in scores:
        text += (
            f" The speed's intervals cover {scores['speed_coverage']:.1%}, "
            f"and the energy score is {scores['energy']:.4g}."
        )
    return text
