"""A fit as one self-contained HTML page."""

from importlib.resources import files
from os import PathLike

import jinja2
import pandas as pd

from circopula.describing import what_was_fitted, what_was_read
from circopula.distributions.kernels.independent import Independent
from circopula.models.archive.files import write_atomically
from circopula.models.findings import Finding
from circopula.models.fit import Fit
from circopula.models.linked_fit import LinkedFit
from circopula.models.runtime.progress import track
from circopula.reporting.backtests import backtest_section
from circopula.reporting.checks import check_pictures
from circopula.reporting.effects import effect_sections
from circopula.reporting.predictions import prediction_pictures
from circopula.reporting.tables import as_text
from circopula.version import __version__

# What the page says on each of these topics if the fit has no finding on it.
ALL_CLEAR = {
    "convergence": "The fit converged.",
    "wall": "The estimate is clear of the likelihood's walls, if it has any.",
    "seam": "No seam affects this fit: no strongly correlated neighbours are split by one.",
}


def _findings(fit: Fit) -> list[Finding]:
    """The fit's findings, the serious ones first, and then the topics on which all is well."""
    settled = {finding.topic for finding in fit.findings}
    if fit.result.spec.structure.independent:  # such angles have neither
        settled |= {"wall", "seam"}
    clear = [Finding(topic, text) for topic, text in ALL_CLEAR.items() if topic not in settled]
    return sorted(fit.findings + clear, key=lambda finding: not finding.serious)


def _sectors(fit: Fit) -> dict[str, list] | None:
    """The table of the wind rose, if there is a speed."""
    if not (isinstance(fit, LinkedFit) and fit.linked.speeds):
        return None
    table = fit.sectors()
    return as_text(table.set_axis([f"{centre:.4g}" for centre in table.index]))


def _are_trials(fit: Fit) -> bool:
    """Whether the rows are independent and undated, and so have no future to forecast."""
    if isinstance(fit, LinkedFit) and fit.linked.recipe.in_rows:
        return True
    times = fit.result.spec.angles.layout.axes.get("time")
    undated = times is not None and pd.api.types.is_numeric_dtype(times)
    return undated and isinstance(fit.result.spec.graph.joint.kernel, Independent)


def _page(fit: Fit) -> str:
    summary = fit.summary()
    findings = _findings(fit)
    said_as_findings = {finding.text for finding in findings}
    are_trials = _are_trials(fit)
    source = files("circopula").joinpath("report.html").read_text("utf-8")
    return jinja2.Template(source, autoescape=True).render(
        title=fit.metadata.get("source", type(fit.model).__name__),
        answer=" ".join(fit._brief(summary).answer),
        fitted=what_was_fitted(fit),
        read=what_was_read(fit),
        units=fit.model.units.name,
        estimates=as_text(summary.drop(columns=["wald_lower", "wald_upper"], errors="ignore")),
        notes=[note for note in summary.notes if note not in said_as_findings],
        sectors=_sectors(fit),
        comparison=None if fit.comparison is None else as_text(fit.comparison),
        findings=findings,
        effects=list(effect_sections(fit)),
        checks=check_pictures(fit),
        predictions=[] if are_trials else prediction_pictures(fit),
        backtest=None if are_trials else backtest_section(fit),
        version=__version__,
    )


def report(fit: Fit, path: str | PathLike) -> None:
    """Write one HTML page: what was read, the estimates, findings, checks, and a forecast or map.

    The page holds its own figures and no script, so it can be sent as it is.

    Args:
        fit: Any fit.
        path: Of the page. A file that is there is replaced.

    Examples:
        >>> import pathlib, tempfile
        >>> headings = np.random.default_rng(0).normal(200, 15, 60)
        >>> fit = cc.fit(headings, units="degrees", kernel="independent")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     cc.report(fit, pathlib.Path(folder, "headings.html"))
    """
    with track("Writing the report", None):
        page = _page(fit)
    write_atomically(path, page.encode())
