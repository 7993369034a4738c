"""Whether there is a preferred direction, and whether each term matters.

Each statistic is that of independent angles, divided by the factor by which the dependence inflates
the variance of what it tests (Rao and Scott 1981). That factor is estimated, so p is from an F law.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.special import chdtrc, fdtrc

from circopula.distributions.numerics.angles import TURN, rayleigh_log_p, resultant
from circopula.models.data.design import GROUP
from circopula.models.estimation import sandwich, starts
from circopula.models.estimation.assembly import inverse_information
from circopula.models.estimation.result import Result
from circopula.models.estimation.two_stage_point import TwoStagePoint
from circopula.models.estimation.two_stages import draft, first_stage
from circopula.models.inference.optimise import maximise
from circopula.models.runtime.parallel import blas_threads
from circopula.models.specification.specification import Specification

type Row = tuple[float, int, float]
"""The statistic, its degrees of freedom, and p."""


class Term(NamedTuple):
    """Rows of linear constraints on the coordinates."""

    label: str
    own: np.ndarray
    """They are zero if the term has no effect."""
    higher: np.ndarray
    """Those of the interactions that hold it, which both models go without."""


def _uniformity(spec: Specification, x: np.ndarray, angles: np.ndarray, period: float) -> Row:
    """Rayleigh's test of one variable."""
    count, length = int(np.isfinite(angles).sum()), float(abs(resultant(angles, period)))
    factor, freedom = sandwich.inflation(spec, x)
    statistic = 2 * count * length**2 / factor
    if np.isinf(freedom):
        return statistic, 2, float(np.exp(rayleigh_log_p(count, length)))
    return statistic, 2, fdtrc(2, freedom, statistic / 2)


def _terms(spec: Specification) -> Iterator[Term]:
    density, design = spec.graph.density, spec.covariates.design
    unit = np.eye(density.start.size)
    if design.groups and len(design.groups) > 1:
        means = unit[density.mask(lambda rv: rv.name.split("_")[-1] == "mu")]
        steps = np.diff(means.reshape(-1, len(design.groups), len(unit)), axis=1)
        yield Term(GROUP, steps.reshape(-1, len(unit)), unit[:0])
    for predictor in design.predictors:
        if not (owners := predictor.owners):
            continue
        theirs = {rv for rv in density.variables if rv.name.endswith(f"{predictor.name}_coef")}
        rows, lead = unit[density.mask(theirs.__contains__)], f"{predictor.name}: "
        owners = owners * (len(rows) // len(owners))  # each variable has its own coefficients
        for term in dict.fromkeys(owners):
            label = (lead + ":".join(term)).removeprefix("mean: ")
            own = [each == term for each in owners]
            yield Term(label, rows[own], rows[[set(each) > set(term) for each in owners]])


def _highest(spec: Specification, x: np.ndarray, constraints: np.ndarray) -> float:
    """The likelihood of independent angles, at its maximum under the constraints."""
    margins, own = spec.objective("margins"), spec.graph.density.of_marginal
    basis = null_space(np.concatenate([constraints, np.eye(x.size)[~own]]))

    def within(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = margins(basis @ position)
        return value, gradient @ basis

    guess, means = starts.by_moments(spec), starts.turning(spec)
    trials = [x, *(np.where(means, turn, guess) for turn in TURN * np.arange(3) / 3)]
    return max(maximise(within, trial @ basis, tolerance=1e-7).value for trial in trials)


def _effects(spec: Specification, x: np.ndarray) -> Iterator[tuple[str, Row]]:
    """Likelihood-ratio tests of type II."""
    if not (terms := list(_terms(spec))):
        return
    naive, _ = inverse_information(sandwich.information(spec, x), spec.graph.density.of_marginal)
    errors = None if spec.structure.independent else sandwich.sandwich(spec, x)
    for label, own, higher in terms:
        without = _highest(spec, x, np.concatenate([own, higher]))
        statistic, df = max(2 * (_highest(spec, x, higher) - without), 0.0), len(own)
        if errors is None:
            yield label, (statistic, df, chdtrc(df, statistic))
            continue
        ratios = np.linalg.pinv(own @ naive @ own.T) @ own @ errors.covariance @ own.T
        statistic /= np.trace(ratios) / df or np.nan
        freedom = min(errors.freedom[own.any(axis=0)].min(), 1e9)
        yield label, (statistic, df, fdtrc(df, freedom, statistic / df))


def tests(result: Result) -> pd.DataFrame:
    """See `Fit.tests`."""
    spec, rows = result.spec, {}
    if any(predictor.levels for predictor in spec.covariates.design.predictors):
        raise ValueError(
            "These tests do not allow for random effects. Use means() and contrasts()."
        )
    if spec.parts.copula.latent:
        spec = spec.changed({"exact": False})
    angles = spec.angles
    with blas_threads(1):
        if isinstance(result, TwoStagePoint):
            x = result.tree["modes"]["x"].to_numpy()[0]
        else:  # a joint fit that bends the marginal bends the dependence too
            x = draft(spec, first_stage(spec)).x
        for column in map(tuple, np.argwhere(~np.isnan(angles.periods))):
            label = f"uniform[{angles.layout.axes['variable'][column[0]]}]" if column else "uniform"
            rows[label] = _uniformity(spec, x, angles.radians[:, *column], angles.periods[column])
        for label, row in _effects(spec, x):
            rows[f"`{label}`" if label in rows else label] = row
    return pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "df", "p"])
