"""The default fit's intervals cover, and its tests keep their size. Each prints its figures."""

from functools import partial

import designs
import pytest
from default_trials import coverage, coverage_of_the_papers_model, measured, size
from scipy import stats

UNLIKELY = 0.001  # the chance that a short form fails a sound method


@pytest.mark.calibration
@pytest.mark.parametrize("posterior", [False, True])
def test_intervals_cover(posterior):
    table = measured(partial(coverage, posterior=posterior), designs.MARGINALS, 200)
    shares = table[["mu", "kappa"]]
    assert shares.mean().between(0.92, 0.97).all() and shares.min(axis=None) >= 0.87
    assert table["width"].max() <= 1.3


@pytest.mark.calibration
def test_the_posterior_in_two_stages_covers_the_papers_model():
    table = measured(coverage_of_the_papers_model, designs.SERIES, 100)
    assert table.mean().min() >= 0.92 and table.min(axis=None) >= 0.87


@pytest.mark.calibration
def test_true_nulls_are_rejected_as_often_as_stated():
    assert measured(size, designs.NULLS, 200)["rejected"].between(0.02, 0.08).all()


@pytest.mark.short_calibration
def test_intervals_cover_in_a_few_samples():
    table, repeats = measured(coverage, designs.MARGINALS, 12), 12
    hits = (table[["mu", "kappa"]] * repeats).round()
    assert hits.min(axis=None) >= stats.binom.ppf(UNLIKELY, repeats, 0.87)
    assert hits.sum().min() >= stats.binom.ppf(UNLIKELY, repeats * len(table), 0.92)


@pytest.mark.short_calibration
def test_true_nulls_are_seldom_rejected_in_a_few_samples():
    table, repeats = measured(size, designs.NULLS, 12), 12
    assert round(table["rejected"].sum() * repeats) <= stats.binom.isf(
        UNLIKELY, repeats * len(table), 0.08
    )
