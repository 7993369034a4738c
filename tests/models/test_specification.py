"""From a ready model's arguments to its parameters."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit

import circopula as cc


def test_a_formula_acts_on_a_parameter_that_is_itself_called_concentration():
    treated = np.repeat([0.0, 1.0], 200)
    angles = stats.wrapcauchy.rvs(np.where(treated, 0.8, 0.4), random_state=1)
    model = cc.TimeSeriesModel(
        angles,
        marginal="wrappedcauchy",
        kernel="independent",
        concentration="treated",
        data={"treated": treated},
    )
    estimates = model.fit_mle().estimates
    log_odds = (
        logit(estimates["concentration"]) + np.array([0, 1]) * estimates["concentration_coef"]
    )
    np.testing.assert_allclose(expit(log_odds), [0.4, 0.8], atol=0.1)


def test_the_paced_kernel_is_not_offered_by_name():
    with pytest.raises(ValueError, match="Unknown kernel 'paced'"):
        cc.TimeSeriesModel([0.1, 0.4, 0.2], kernel="paced")
