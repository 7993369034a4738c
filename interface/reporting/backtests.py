"""The report's backtest: forecasts of the end of a series, scored beside persistence."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from circopula import plots
from circopula.describing import backtest_in_words
from circopula.models.findings import FitWarning
from circopula.models.fit import Fit
from circopula.models.linked_fit import LinkedFit
from circopula.models.validation import fit_by
from circopula.reporting.pictures import PAGE_WIDTH, picture
from circopula.reporting.predictions import of_first_series

# Counts of readings, chosen so that the section takes seconds.
MOST_TO_REFIT = {"ifm": 30_000, "mle": 2000, "map": 2000}  # by method; a posterior never is
MOST_FORECAST = 3000
MOST_FORECAST_IN_SAMPLE = 500
LONG_HORIZON = 6  # hours or steps, as in the benchmarks; only for a series ten times as long


def _refitted(fit: Fit, cut: int) -> Fit | None:
    """The same model and method on the times before `cut`, if that is cheap and possible."""
    angles = fit.result.spec.angles
    if len(fit.stack) > 1 or isinstance(fit, LinkedFit):
        return None
    if angles.n_used > MOST_TO_REFIT.get(fit.method, 0):
        return None
    early = np.where(np.arange(angles.table.shape[1]) < cut, angles.table, np.nan)
    try:
        refitted = fit_by(fit.model.replace(angles=angles.labelled(early)), fit.method, 0, {})
    except (ValueError, ArithmeticError):  # the early readings alone may be too few
        return None
    return refitted if refitted.result.converged else None


def _horizons(times: pd.Index) -> list[int | str]:
    """In hours for readings that are at least hourly, and otherwise in steps."""
    if isinstance(times, pd.DatetimeIndex):
        hour = pd.Timedelta(hours=1)
        is_frequent = (times[1:] - times[:-1]).median() <= hour
        if is_frequent and times[-1] - times[0] >= 10 * LONG_HORIZON * hour:
            return ["1h", f"{LONG_HORIZON}h"]
    if len(times) >= 10 * LONG_HORIZON:
        return [1, LONG_HORIZON]
    return [1]


def _readings(fit: Fit) -> xr.DataArray:
    if isinstance(fit, LinkedFit):
        return xr.Dataset(fit.linked.recipe.table).to_dataarray("variable")
    return fit.result.spec.angles.labelled()


def backtest_section(fit: Fit) -> dict[str, object] | None:
    """The `method` in words, a verdict for each horizon and a picture; None but for a series."""
    angles = fit.result.spec.angles
    if angles.layout.sites is not None or "time" not in angles.layout.axes:
        return None
    n_series, n_times = angles.table.shape
    is_linear = np.isnan(angles.periods)
    if n_times < 3 or is_linear:
        return None

    def first_time_forecast(most_readings: int) -> int:
        """That of the last third, or a later one if that would be too many readings."""
        return max(2 * n_times // 3, n_times - max(most_readings // n_series, 1))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the page says what applies
        cut = first_time_forecast(MOST_FORECAST)
        if refitted := _refitted(fit, cut):
            method = (
                f"The model was fitted again to the first {cut:,} times, to forecast the last "
                f"{n_times - cut:,} with its parameters held."
            )
        else:
            cut = first_time_forecast(MOST_FORECAST_IN_SAMPLE)
            method = (
                f"Forecasts of the last {n_times - cut:,} times. The parameters were fitted to "
                "these readings too, so the scores may flatter the model."
            )
        held_out = _readings(fit).isel(time=slice(cut, None))
        backtests = [
            (refitted or fit).backtest(held_out, ahead, draws=0)
            for ahead in _horizons(angles.layout.axes["time"])
        ]
    caption = f"The last forecasts{of_first_series(fit)}, with the readings that followed."
    return {
        "method": f"{method} Persistence repeats the last reading. A lower CRPS is better.",
        "verdicts": [backtest_in_words(backtest) for backtest in backtests],
        "pictures": [picture(partial(plots.backtest, backtests[0]), caption, (PAGE_WIDTH, 3.6))],
    }
